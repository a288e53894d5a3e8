"""The button "Try another": the last fill is undone, and made again with the next seed."""

import weakref
from collections.abc import Callable
from typing import Any, cast

from qtpy.QtCore import QObject

from napari_gfc.layers.changes import Change
from napari_gfc.layers.workspace import Action, Workspace
from napari_gfc.widgets.worker import Worker

LABEL, TOOLTIP = "Try another", "Replace the last fill by one with other texture."


class LastFill(QObject):
    """The step that a widget made last, which `worker` computed."""

    def __init__(self, workspace: Workspace, worker: Worker) -> None:
        super().__init__(cast(Any, worker))
        self._workspace, self._worker = workspace, worker
        self._changes: weakref.WeakSet[Change] = weakref.WeakSet()
        self._is_undone = False
        worker.busy_changed.connect(self._restore)

    def remember(self) -> None:
        """Take the workspace's latest step to be the fill."""
        self._changes = weakref.WeakSet(self._workspace.undoable[-1].changes)
        self._is_undone = False

    @property
    def is_latest(self) -> bool:
        """Whether undo would take back the fill, and nothing else."""
        return self._ends(self._workspace.undoable)

    def replace(self, start: Callable[[], Any]) -> None:
        """Undo the fill, and `start` another. If that fails or is cancelled, it is redone."""
        if self._workspace.is_busy:
            raise ValueError("Wait for the running edit to end, and then try another.")
        self._workspace.undo()
        self._is_undone = True
        try:
            start()
        finally:
            self._restore(self._worker.busy)

    def _restore(self, busy: bool) -> None:
        if self._is_undone and not busy:
            self._is_undone = False
            if self._ends(self._workspace.redoable):
                self._workspace.redo()

    def _ends(self, actions: list[Action]) -> bool:
        return bool(actions) and actions[-1].changes[0] in self._changes
