"""What napari 0.9 has no public way for. Only here are its private names used.

Each workaround is passed over where those names are absent, as in a viewer without a window.
"""

import contextlib
import functools
import weakref
from typing import Any

from napari.layers import Layer
from qtpy.QtCore import QObject

from napari_gfc.layers.placing import UNLISTED
from napari_gfc.layers.results import is_lazy_result


def work_around_faults(viewer: Any) -> None:
    """Apply them all. Doing so again changes nothing."""
    # napari frees a removed layer's buffers in whatever OpenGL context is current. If two layers
    # go at once, as channels do, and that is the window's context, the next drawing crashes.
    with contextlib.suppress(AttributeError):
        canvas = viewer.window._qt_viewer.canvas._scene_canvas
        viewer.layers.events.removing.connect(canvas.set_current)
    # Adding a layer leaves a dark square where the brush's circle was.
    with contextlib.suppress(AttributeError, ValueError):
        viewer.canvas.overlays._brush_circle.box = False
    with contextlib.suppress(AttributeError):
        window = viewer.window._qt_viewer
        if window.findChild(_HiddenHelpers) is None:
            _HiddenHelpers(window, viewer.layers)
            _BackgroundSlicing(window, viewer)


class _HiddenHelpers(QObject):
    """Keeps `UNLISTED` layers out of the layer list, and their controls out of sight."""

    def __init__(self, window: Any, layers: Any) -> None:
        super().__init__(window)
        self._list, self._controls, self._layers = window.layers, window.controls, layers
        self._listed: Any = weakref.ref(layers.selection.active or self)
        for emitter in (layers.events.inserted, layers.events.removed, layers.events.reordered):
            emitter.connect(self.hide_rows, position="last")
        layers.selection.events.changed.connect(self.keep_controls, position="last")
        layers.selection.events.active.connect(self.keep_controls, position="last")

    def hide_rows(self, _: Any) -> None:
        for row, layer in enumerate(reversed(self._layers)):
            if self._list.isRowHidden(row) != (UNLISTED in layer.metadata):
                self._list.setRowHidden(row, UNLISTED in layer.metadata)

    def keep_controls(self, _: Any) -> None:
        """While a brush's layer is selected, the picture's contrast can still be set."""
        if (active := self._layers.selection.active) is None:
            return
        if UNLISTED not in active.metadata:
            self._listed = weakref.ref(active)
        elif (controls := self._controls.widgets.get(self._listed())) is not None:
            self._controls.setCurrentWidget(controls)


class _BackgroundSlicing(QObject):
    """Has the planes of lazy results computed on napari's slicing thread.

    napari's setting "Render Images Asynchronously" does so for every layer, but it is the user's.
    """

    def __init__(self, window: Any, viewer: Any) -> None:
        super().__init__(window)
        self._slicer = slicer = viewer._layer_slicer
        self._submit, slicer.submit = slicer.submit, self.submit

    def submit(self, *, layers: Any, **how: Any) -> Any:
        lazy = [layer for layer in layers if is_lazy_result(layer)]
        if not (lazy and self._slicer._force_sync):
            return self._submit(layers=layers, **how)
        self._submit(layers=[layer for layer in layers if layer not in lazy], **how)
        for layer in lazy:  # Showing it again, or zooming, would compute its plane at once.
            layer.set_view_slice = functools.partial(_slice_later, weakref.ref(layer))
        self._slicer._force_sync = False
        try:
            return self._submit(layers=lazy, **how)
        finally:
            self._slicer._force_sync = True


def _slice_later(reference: "weakref.ref[Layer]") -> None:
    if (layer := reference()) is None:
        return
    if is_lazy_result(layer) and layer.events.reload.callbacks:
        layer.events.reload(layer=layer)
    else:  # It has left the viewer, or has been given data in memory.
        type(layer).set_view_slice(layer)
