"""The one preview layer of a widget, which follows its controls, its inputs and the viewer."""

from collections.abc import Callable
from typing import Any

import numpy as np
from napari.layers import Image, Layer
from qtpy.QtCore import QObject, QTimer

from napari_gfc.layers.calls import Call
from napari_gfc.layers.placing import TEMPORARY
from napari_gfc.layers.previews import View
from napari_gfc.recipes.previewing import Previewer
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
        parent: QObject,
        viewer: Any,
        make_call: Callable[[], Call],
        say: Callable[[Any], None],
    ) -> None:
        super().__init__(parent)
        self._viewer, self._make_call, self._say = viewer, make_call, say
        self.worker = Worker(self)
        self.worker.failed.connect(self._fail)
        self.layer: Image | None = None
        self.on, self._before = False, False
        self._previewer, self._data_version = Previewer(), 0
        self._watched: list[Any] = []
        self._timer = QTimer(self)  # Changes that come in one burst make one request.
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._request)

    def turn(self, on: bool) -> None:
        self.on = on
        if on:
            self.refresh()
            return
        self.worker.cancel()
        self._watch([])
        self._previewer = Previewer()
        self._remove()

    def show_before(self, before: bool) -> None:
        self._before = before
        if self.layer is not None:
            self.layer.visible = not before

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
            lambda _: view.inheritance.on_grid(previewer.plane(view.request, view.at, version)),
            lambda data: self._show(view, data),
        )

    def _show(self, view: View, data: Any) -> None:
        # Opaque, or the input would add to it from underneath.
        keywords = view.inheritance.keywords | {"blending": "translucent", "opacity": 1.0}
        layer, layers = self.layer, self._viewer.layers
        kind = data.ndim, keywords.pop("rgb")
        if layer is not None and layer in layers and (layer.data.ndim, layer.rgb) == kind:
            for name, value in keywords.items():
                now = layer.affine.affine_matrix if name == "affine" else getattr(layer, name)
                if now is not value and not np.array_equal(now, value):
                    setattr(layer, name, value)
            layer.data = data
            if "contrast_limits" not in keywords:
                layer.reset_contrast_limits()
        else:
            self._remove()
            self.layer = Image(
                data, name="preview", rgb=kind[1], metadata={TEMPORARY: True}, **keywords
            )
            self.layer.visible = not self._before
            self._insert(self.layer)
        self._keep_above()
        self._say(view.caveat)

    def _insert(self, layer: Layer) -> None:
        """Add the layer, and leave the selection, and so the brush, as it is."""
        selection = self._viewer.layers.selection
        active, selected = selection.active, set(selection)
        self._viewer.layers.append(layer)
        if active is not None:
            selection.active = active
        else:
            selection.clear()
            selection.update(selected)

    def _keep_above(self) -> None:
        """Lie over every picture, and under what is drawn on top of them."""
        layers = self._viewer.layers
        pictures = [
            i for i, e in enumerate(layers) if isinstance(e, Image) and TEMPORARY not in e.metadata
        ]
        wanted = max(pictures, default=-1) + 1
        if layers.index(self.layer) != wanted:
            active = layers.selection.active
            layers.move(layers.index(self.layer), wanted)
            layers.selection.active = active or layers.selection.active

    def _fail(self, error: BaseException) -> None:
        self._remove()
        self._say(error)

    def _remove(self) -> None:
        layer, self.layer = self.layer, None
        if layer is not None and layer in self._viewer.layers:
            self._viewer.layers.remove(layer)
