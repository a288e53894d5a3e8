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
def session(sample: str, tool: str) -> Iterator[tuple[napari.Viewer, Any]]:
    """A viewer with a sample open, and the Editor with a tool chosen."""
    viewer = napari.Viewer()
    viewer.window.resize(1366, 700)
    viewer.open_sample("napari-gfc", sample)
    _, editor = viewer.window.add_plugin_dock_widget("napari-gfc", "Editor")
    editor.choose(tool)
    settle(editor)
    viewer.reset_view()
    yield viewer, editor
    viewer.close()


def settle(editor: Any) -> None:
    """Wait for the preview, and for Apply."""
    QTest.qWait(50)
    while not editor.settled:
        QTest.qWait(20)


def _shoot(viewer: napari.Viewer, editor: Any, path: Path) -> None:
    settle(editor)
    QTest.qWait(300)
    window = viewer.screenshot(canvas_only=False, flash=False)[..., :3]
    Image.fromarray(window).save(path, quality=80, optimize=True)


def _tutorial(folder: Path) -> None:
    with session("scratched", "Healing brush") as (viewer, editor):
        for kind, point in (("Press", (42, 426)), ("Move", (100, 522))):
            send(viewer, kind, point)
        _shoot(viewer, editor, folder / "tutorial-brush.webp")
        send(viewer, "Release", (132, 574))
        for speck in ((60, 70), (150, 285), (340, 40)):
            drag(viewer, [speck])
        settle(editor)

        editor.choose("Patch")
        drag(viewer, circle((320, 540), 26))
        for kind, point in (("Press", (320, 540)), ("Move", (255, 550))):
            send(viewer, kind, point)
        _shoot(viewer, editor, folder / "tutorial-patch.webp")
        send(viewer, "Release", (255, 550))
        settle(editor)

        editor.choose("Tone")
        click(editor.tool.controls["apply"].native)
        settle(editor)

        editor.choose("History")
        editor.tool.steps.setCurrentRow(0)
        click(editor.tool.controls["preview"].native)
        _shoot(viewer, editor, folder / "tutorial-history.webp")


def make(folder: Path) -> None:
    """Write napari.jpg and tutorial-*.webp."""
    with session("blend", "Blend") as (viewer, editor):
        editor.tool.controls["mode"].value = "mixed"
        editor.tool.controls["pick_up"].native.click()
        viewer.layers["cut-out"].affine = [[1.6, -0.2, 113], [0.2, 1.6, -385], [0, 0, 1]]
        settle(editor)
        viewer.reset_view()
        _shoot(viewer, editor, folder / "napari.jpg")
    _tutorial(folder)
