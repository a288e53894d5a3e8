"""A widget's preview, which follows its controls, its inputs and the viewer."""

from collections.abc import Callable
from typing import Any

from napari.layers import Image
from qtpy.QtCore import QObject, QTimer

from napari_gfc.layers.calls import Call
from napari_gfc.layers.previews import View
from napari_gfc.requests.previewing import Previewer
from napari_gfc.widgets.overlay import Overlay
from napari_gfc.widgets.worker import Worker

# A Labels layer tells of a stroke by "paint" or "labels_update", and of an undo by "set_data".
_CHANGES = (
    *("data", "paint", "labels_update", "set_data", "contrast_limits", "edge_color", "face_color"),
    *("affine", "translate", "scale", "rotate", "shear", "colormap", "gamma"),
)


class Preview(QObject):
    """Shows what ``make_call()`` would give on the plane on screen."""

    def __init__(
        self,
        parent: Any,
        viewer: Any,
        make_call: Callable[[], Call],
        say: Callable[[Any], None],
    ) -> None:
        super().__init__(parent)
        self._viewer, self._make_call, self._say = viewer, make_call, say
        self.worker = Worker(self)
        self.worker.failed.connect(self._fail)
        self._overlay = Overlay(viewer)
        self._shown: tuple[View, Any, Any] | None = None
        self.on, self._before = False, False
        self._previewer, self._data_version = Previewer(), 0
        self._watched: list[Any] = []
        self._timer = QTimer(self)  # Changes that come in one burst make one request.
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._request)

    @property
    def layer(self) -> Image | None:
        return self._overlay.layer

    @property
    def settled(self) -> bool:
        """Whether what shows is up to date."""
        return not (self._timer.isActive() or self.worker.busy)

    def turn(self, on: bool) -> None:
        self.on = on
        if on:
            self.refresh()
            return
        self.worker.cancel()
        self._watch([])
        self._previewer = Previewer()
        self._fail("")

    def show_before(self, before: bool) -> None:
        self._before = before
        self._draw()

    def refresh(self, _: Any = None) -> None:
        if self.on:
            self._timer.start(0)

    def _data_replaced(self, _: Any = None) -> None:
        self._data_version += 1

    def _watch(self, emitters: list[Any]) -> None:
        for emitter in set(self._watched) - set(emitters):
            emitter.disconnect(self.refresh)
            emitter.disconnect(self._data_replaced)
        for emitter in set(emitters) - set(self._watched):
            emitter.connect(self.refresh)
        self._watched = emitters

    def _request(self) -> None:
        if not self.on:
            return
        try:
            call = self._make_call()
            dims = self._viewer.dims.events
            inputs = call.layers.values()
            changes = [
                each.events[name] for each in inputs for name in _CHANGES if name in each.events
            ]
            self._watch([dims.point, dims.order, dims.ndisplay, *changes])
            call.main.events.data.connect(self._data_replaced)
            view = View.of(call, self._viewer.dims)
        except (TypeError, ValueError) as error:
            self.worker.cancel()
            self._fail(error)
            return
        previewer, version = self._previewer, (call.main.unique_id, self._data_version)
        self.worker.submit(
            lambda _: previewer.plane(view.request, view.at, version),
            lambda planes: self._show(view, *planes),
        )

    def _show(self, view: View, before: Any, after: Any) -> None:
        self._shown = view, before, after
        self._draw()
        self._say(view.caveat)

    def _draw(self) -> None:
        if self._shown is None:
            return
        view, before, after = self._shown
        # The input itself may be hidden, or lie under earlier results, so it is shown from here.
        data = before if self._before and before is not None else after
        visible = not self._before or before is not None
        self._overlay.show(data, view.template.keywords | {"visible": visible})

    def _fail(self, error: BaseException | str) -> None:
        self._shown = None
        self._overlay.remove()
        self._say(error)
