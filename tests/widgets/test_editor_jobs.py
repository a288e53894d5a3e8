"""Whole jobs in the Editor alone, by mouse and keys, in a viewer on the screen."""

from pathlib import Path

import numpy as np
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from qtpy.QtCore import QPoint, QRect
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QFileDialog
from skimage import data
from widgets.mouse import circle, click, drag, hover, type_keys

import napari_gfc as gfc
from napari_gfc import files, layers, samples

LAPTOP = 1366, 690  # What a screen of 1366×768 leaves beside a title bar and a task bar.


def error(image, truth):
    return np.abs(image.astype(int) - truth).mean()


def test_retouching_and_saving_a_photograph(own_viewer, open_editor, save_to, monkeypatch):
    viewer, truth, damaged = own_viewer, data.coffee(), samples.scratched()[0][0]
    Image.fromarray(damaged).save("coffee.png")
    monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: (["coffee.png"], ""))
    user = open_editor()
    click(user.editor.tabs.welcome.open)
    assert user.choose("Healing brush").startswith("Paint over a blemish")
    viewer.reset_view()
    drag(viewer, [(42, 426), (100, 522), (132, 574)])
    user.done()
    # The brush's layer is selected now, and napari's own key would save that.
    type_keys(viewer, "Ctrl+S")
    assert user.done().startswith("Saved “coffee edited” to ")
    work = viewer.layers["coffee edited"]
    assert_array_equal(np.array(Image.open("coffee edited.png")), work.data)

    viewer.layers.selection.active = work  # That puts the brush down,
    user.done()
    hover(viewer, (60, 70))  # and this takes it up again.
    for speck in ((60, 70), (150, 285), (340, 40)):
        drag(viewer, [speck])
    user.choose("Patch")
    drag(viewer, circle((320, 540), 26))
    drag(viewer, [(320, 540), (290, 545), (255, 550)])
    user.done()
    patched = work.data.copy()
    assert error(patched, truth) < 0.4 * error(damaged, truth)
    type_keys(viewer, "Ctrl+Z")
    assert user.done() == "Undid: patch."
    click(user.editor.header.redo)
    assert_array_equal(work.data, patched)

    user.choose("Even out the light")
    click(user.editor.tabs.page.presets.buttons["Gentle"])
    user["amount"].value = 0.5
    user.done()
    expected = gfc.compress_gradient(patched, 0.2, amount=0.5)
    assert_array_equal(user.editor.tool.live.layer.data, expected)
    type_keys(viewer, "Ctrl+Return")
    assert user.done().startswith("Changed “coffee edited”.")
    assert user.names() == ["coffee", "coffee edited"]
    type_keys(viewer, "Ctrl+B")
    assert user.shown() == ["coffee"]
    click(user.editor.header.save)
    user.done()
    assert (user.shown(), len(save_to.suggested)) == (["coffee", "coffee edited"], 1)
    assert_array_equal(np.array(Image.open("coffee edited.png")), expected)
    assert_array_equal(np.array(Image.open("coffee.png")), damaged)
    assert_array_equal(layers.replay("coffee edited.png", viewer).data, expected)


def test_repairing_a_stack_and_changing_its_first_step_the_next_day(
    own_viewer, shared_viewer, open_editor, save_to
):
    random = np.random.default_rng(0)
    scene = np.stack([data.cell()[340:436, 380:476], data.camera()[100:196, 200:296]]) * 8.0 + 100
    raw = random.poisson(scene * random.uniform(0.7, 1, 96), (3, 2, 96, 96)).astype(np.uint16)
    notes = {"axes": "ZCYX", "Channel": {"Name": ["DAPI", "GFP"]}, "PhysicalSizeX": 0.5}
    for name, pixels in (("well 3", raw), ("well 4", raw[::-1])):
        tifffile.imwrite(f"{name}.ome.tif", pixels, metadata=notes | {"PhysicalSizeY": 0.5})

    def expected(amount):
        repaired = gfc.remove_stripes(raw, angle=90, channel_axis=1, amount=amount)
        options = {"threshold": 0.05, "method": "adaptive"}
        return [gfc.threshold_gradient(repaired[:, channel], **options) for channel in (0, 1)]

    own_viewer.open("well 3.ome.tif", plugin="napari-gfc")
    user = open_editor()
    user.choose("Remove stripes")
    user["angle"].native.selectAll()
    QTest.keyClicks(user["angle"].native, "90\t")
    assert user.click("apply").startswith("Added “GFP edited” and 1 more.")
    assert user.names() == ["DAPI", "DAPI edited", "GFP", "GFP edited"]
    user.choose("Threshold gradient")
    user["threshold"].value = 0.05
    user.click("apply")
    assert user.shown() == ["DAPI edited", "GFP edited"]
    save_to.name = "result.tif"
    type_keys(own_viewer, "Ctrl+S")
    assert user.done().startswith("Saved “DAPI edited” and 1 more to ")
    assert Path(save_to.suggested[0]).name == "well 3 edited.tif"
    assert_array_equal(files.read_image("result.tif").data, np.stack(expected(1), 1))
    user.close()
    own_viewer.close()

    opened = shared_viewer.open("result.tif", plugin="napari-gfc")
    user = open_editor(shared_viewer)
    assert user.choose("History") == "Found the original, “well 3.ome.tif”."
    steps = user.editor.tool.steps
    assert [steps.item(row).text() for row in (0, steps.count() - 1)] == [
        "1. Remove stripes",
        "2. Threshold gradient",
    ]
    click(steps.viewport(), steps.visualItemRect(steps.item(0)).center())
    user.editor.tool.settings["amount"].value = 0.5
    assert user.click("apply").startswith("Changed")
    assert user.shown() == ["DAPI edited", "GFP edited"]
    for layer, pixels in zip(opened, expected(0.5), strict=True):
        assert_array_equal(layer.data, pixels)
        assert_allclose(layer.scale[1:], 0.5)
    user.close()
    shared_viewer.layers.clear()


def test_every_tool_fits_a_laptop(own_viewer, open_editor, qtbot):
    viewer = own_viewer
    viewer.window.resize(*LAPTOP)
    stack = np.tile(data.camera()[::16, ::16], (2, 3, 1, 1))  # A stack shows the most controls.
    viewer.add_image(stack, channel_axis=0, name=["a very long name " * 9, "another"])
    user = open_editor()
    editor, widths = user.editor, set()

    def in_sight(widget):
        whole = QRect(widget.mapTo(editor, QPoint()), widget.size())
        return (
            editor.rect().contains(whole) and widget.visibleRegion().boundingRect() == widget.rect()
        )

    for title in editor.tabs.toolbox.tools:
        editor.choose(title)
        editor.tool.live.turn(False)  # The pictures are not needed.
        editor.tool.status.note("A note about the preview, which may take three lines. " * 2)
        qtbot.wait(5)
        shown = [e.native for e in editor.tool.controls.values() if e.native.isVisible()]
        header = editor.header
        always = [header.undo, header.redo, header.before, header.save]
        assert len(shown) > 1
        assert all(map(in_sight, [*shown, *always, *editor.tabs.toolbox.buttons.values()])), title
        assert "apply" not in editor.tool.controls or user["apply"].native in shown
        assert viewer.window.geometry()[2:] == LAPTOP, title
        widths.add(editor.width())
    assert len(widths) == 1
    assert widths.pop() < LAPTOP[0] / 3
