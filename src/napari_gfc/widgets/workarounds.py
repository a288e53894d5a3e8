"""Faults of napari 0.9 that our widgets would run into. Only here are its private names used.

Each workaround is passed over where those names are absent, as in a viewer without a window.
"""

import contextlib
from typing import Any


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
