"""Saving the picture that is being edited."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from napari.layers import Layer
from qtpy.QtWidgets import QFileDialog, QWidget

from napari_gfc.layers.destinations import suggested_path, writable_suffixes
from napari_gfc.layers.photographs import layer_data
from napari_gfc.layers.workspace import Workspace
from napari_gfc.widgets.status import Status, quoted
from napari_gfc.widgets.worker import Report, Worker


class Saver:
    """Writes layers to one file in the background, and remembers where each image went."""

    def __init__(self, parent: QWidget, workspace: Workspace, status: Status) -> None:
        self._parent, self._workspace, self._status = parent, workspace, status
        self.worker = Worker(parent, status.warn, doing="Saving", at_once=True)
        self.worker.busy_changed.connect(self._busy_changed)

    def save(self, layers: Sequence[Layer], *, ask: bool = True, remark: str = "") -> None:
        """Save the channels of an image, once the running work on them has ended.

        Unless it is to `ask`, the file is the one that they were last saved to, if there is one.
        """
        workspace = self._workspace
        latest = {layer: workspace.current(layer) is layer for layer in layers}
        path = None if ask else workspace.saved_path(layers)
        if (path := path or self._ask(layers)) is None:
            return

        def start() -> None:
            now = [workspace.current(each) if latest[each] else each for each in layers]
            self._write(now, path, remark)

        workspace.when_idle(start)

    def _ask(self, layers: Sequence[Layer]) -> Path | None:
        start = self._workspace.saved_path(layers) or suggested_path(layers, self._workspace)
        kinds = " ".join(f"*{suffix}" for suffix in writable_suffixes())
        name, _ = QFileDialog.getSaveFileName(self._parent, "Save", str(start), f"Images ({kinds})")
        if not name:
            return None
        path = Path(name)
        if path.suffix.lower() in writable_suffixes():
            return path
        if (path := path.with_name(path.name + start.suffix)).exists():  # The dialog did not ask.
            raise FileExistsError(f"{path} exists; choose it by its whole name to replace it.")
        return path

    def _write(self, layers: list[Layer], path: Path, remark: str) -> None:
        contents: list[Any] = [layer_data(layer) for layer in layers]

        def work(report: Report) -> None:
            from napari_gfc.layers.io import write_layers  # The formats take long to import.

            write_layers(str(path), contents, report)

        def done(_: None) -> None:
            self._workspace.remember_saved(layers, path)
            said = f"Saved {quoted(layers)} to {path}."
            self._status.say(" ".join(filter(None, [said, remark, *self.worker.messages])))

        self._status.say("")
        self.worker.submit(work, done)

    def _busy_changed(self, busy: bool) -> None:
        self._workspace.set_busy(self, busy, brief=True)  # No stroke may change what is written.
