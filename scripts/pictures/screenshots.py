"""Screenshots of napari, for the README and the tutorial. They need a display."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import napari
from PIL import Image
from qtpy.QtTest import QTest


@contextlib.contextmanager
def session(sample: str, name: str) -> Iterator[tuple[napari.Viewer, Any]]:
    """A viewer with a sample and a widget open."""
    viewer = napari.Viewer()
    viewer.window.resize(1280, 720)
    viewer.open_sample("napari-gfc", sample)
    _, widget = viewer.window.add_plugin_dock_widget("napari-gfc", name)
    while not widget.controls["device"].value.startswith("Runs"):
        QTest.qWait(50)
    settle(widget)
    viewer.reset_view()
    yield viewer, widget
    viewer.close()


def settle(widget: Any) -> None:
    """Wait for the preview, and for Apply."""
    QTest.qWait(50)
    while not widget.live.settled or widget.applier.worker.busy:
        QTest.qWait(20)


def _shoot(viewer: napari.Viewer, widget: Any, path: Path) -> None:
    settle(widget)
    QTest.qWait(300)
    window = viewer.screenshot(canvas_only=False, flash=False)[..., :3]
    Image.fromarray(window).save(path, quality=80, optimize=True)


def make(folder: Path) -> None:
    """Write napari.jpg and tutorial-*.webp."""
    with session("blend", "Blend") as (viewer, widget):
        _shoot(viewer, widget, folder / "tutorial-blend.webp")
        viewer.window.resize(1400, 640)
        widget.controls["mode"].value = "mixed"
        widget.controls["pick_up"].native.click()
        viewer.layers["cut-out"].affine = [[1.6, -0.2, 113], [0.2, 1.6, -385], [0, 0, 1]]
        settle(widget)
        viewer.reset_view()
        _shoot(viewer, widget, folder / "napari.jpg")
    with session("photograph", "Merge edges (GDM)") as (viewer, widget):
        widget.controls["preview"].value = widget.controls["paint"].value = True
        _shoot(viewer, widget, folder / "tutorial-merge.webp")
    with session("stack", "Heal") as (viewer, widget):
        widget.panel.more.click()
        settings = {"label": 5, "grow": 6, "volume": True, "preview": True}
        for name, value in settings.items():
            widget.controls[name].value = value
        viewer.layers["cell labels"].contour = 1
        viewer.layers["cell labels"].opacity = 1
        _shoot(viewer, widget, folder / "tutorial-heal.webp")
