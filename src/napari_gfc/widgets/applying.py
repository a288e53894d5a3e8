"""Running a call in the background, and adding its layer."""

from collections.abc import Callable
from typing import Any

from napari.layers import Layer
from qtpy.QtWidgets import QFileDialog, QWidget

from napari_gfc.layers.calls import Call
from napari_gfc.layers.stores import needs_store
from napari_gfc.messages import listening
from napari_gfc.widgets.worker import Report, Worker

_WHERE = "This solves the whole layer at once. Where shall the result go?"


class Applier:
    """One call at a time. Another that comes meanwhile is a second click, and is ignored."""

    def __init__(self, parent: QWidget, viewer: Any, say: Callable[[str], None]) -> None:
        self._parent, self._viewer, self.worker = parent, viewer, Worker(parent)
        self._say = say

    def start(self, call: Call, then: Callable[[Layer], None]) -> None:
        if self.worker.busy:
            return
        store = None
        if needs_store(call.request):
            store, _ = QFileDialog.getSaveFileName(
                self._parent, _WHERE, "result.zarr", "OME-Zarr (*.zarr)"
            )
            if not store:
                return
            if not store.lower().endswith(".zarr"):  # Not every system's dialog adds it.
                store += ".zarr"

        def work(report: Report) -> Any:
            call.request.require_selection()
            with listening() as heard:
                return call.compute(progress=report, store=store), heard

        def done(outcome: tuple[Any, list[str]]) -> None:
            then(self._viewer.add_layer(call.layer(outcome[0])))
            self._say(" ".join(outcome[1]))

        self.worker.submit(work, done)
