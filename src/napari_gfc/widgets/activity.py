"""Showing that work is going on, once it has lasted long enough to wonder about."""

import time
from typing import Any

from qtpy.QtCore import QObject, QTimer, Signal

from napari_gfc.widgets.status import Status
from napari_gfc.widgets.worker import Worker

_PATIENCE = 0.4  # Seconds. Shorter work shows no bar, which would only flicker.
_TICK_MS = 100


class Activity(QObject):
    """Shows the progress of some workers in a status."""

    changed = Signal(bool)
    """Whether the bar shows."""

    def __init__(self, parent: Any, status: Status) -> None:
        super().__init__(parent)
        self._status, self.shown = status, False
        self._workers: list[Worker] = []
        self._timer = QTimer(self)
        self._timer.setInterval(_TICK_MS)
        self._timer.timeout.connect(self._update)

    def watch(self, owner: QObject) -> None:
        """Follow the workers that `owner` has, at any depth, if they say what they are doing."""
        for worker in owner.findChildren(Worker):
            if worker.doing and worker not in self._workers:
                self._workers.append(worker)
                worker.busy_changed.connect(self._update)
                worker.progressed.connect(self._update)

    @property
    def busy(self) -> list[Worker]:
        """The workers whose result is still to come. Those that change layers are first."""
        return sorted((e for e in self._workers if e.busy), key=lambda each: not each.at_once)

    def _update(self, *_: object) -> None:
        busy, now = self.busy, time.monotonic()
        slow = [each for each in busy if each.at_once or now - each.started >= _PATIENCE]
        if not busy:
            self._timer.stop()
        elif not self._timer.isActive():
            self._timer.start()
        if slow:
            self._status.show_progress(slow[0].doing, *slow[0].progress, now - slow[0].started)
        if self.shown != bool(slow):
            self.shown = bool(slow)
            self._status.show_busy(self.shown)
            self.changed.emit(self.shown)
