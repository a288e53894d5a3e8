"""Screenshots of napari, for the README and the tutorial. They need a display."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import napari
from PIL import Image
from qtpy.QtTest import QTest

from tests.widgets.mouse import circle, click, drag, send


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
    while not widget.settled:
        QTest.qWait(20)


def _shoot(viewer: napari.Viewer, widget: Any, path: Path) -> None:
    settle(widget)
    QTest.qWait(300)
    window = viewer.screenshot(canvas_only=False, flash=False)[..., :3]
    Image.fromarray(window).save(path, quality=80, optimize=True)


def _open_instead(viewer: napari.Viewer, name: str) -> Any:
    viewer.window.remove_dock_widget("all")
    _, widget = viewer.window.add_plugin_dock_widget("napari-gfc", name)
    settle(widget)
    viewer.reset_view()
    return widget


def _tutorial(folder: Path) -> None:
    with session("scratched", "Healing brush and patch") as (viewer, widget):
        click(widget.controls["brush"].native)
        for kind, point in (("Press", (42, 426)), ("Move", (100, 522))):
            send(viewer, kind, point)
        _shoot(viewer, widget, folder / "tutorial-brush.webp")
        send(viewer, "Release", (132, 574))
        for speck in ((60, 70), (150, 285), (340, 40)):
            drag(viewer, [speck])
        settle(widget)

        click(widget.controls["patch"].native)
        drag(viewer, circle((320, 540), 26))
        for kind, point in (("Press", (320, 540)), ("Move", (255, 550))):
            send(viewer, kind, point)
        _shoot(viewer, widget, folder / "tutorial-patch.webp")
        send(viewer, "Release", (255, 550))
        settle(widget)

        widget = _open_instead(viewer, "Tone")
        widget.controls["strength"].value, widget.controls["in_place"].value = 0.15, True
        click(widget.controls["apply"].native)
        settle(widget)

        widget = _open_instead(viewer, "History")
        widget.steps.setCurrentRow(0)
        click(widget.controls["preview"].native)
        _shoot(viewer, widget, folder / "tutorial-history.webp")


def make(folder: Path) -> None:
    """Write napari.jpg and tutorial-*.webp."""
    with session("blend", "Blend") as (viewer, widget):
        viewer.window.resize(1400, 640)
        widget.controls["mode"].value = "mixed"
        widget.controls["pick_up"].native.click()
        viewer.layers["cut-out"].affine = [[1.6, -0.2, 113], [0.2, 1.6, -385], [0, 0, 1]]
        settle(widget)
        viewer.reset_view()
        _shoot(viewer, widget, folder / "napari.jpg")
    _tutorial(folder)
