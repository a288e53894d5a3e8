"""Cutting out with the two brushes, and pasting the result, in the Editor."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtWidgets import QApplication
from widgets.mouse import drag

from napari_gfc import layers
from napari_gfc.widgets import cut_out, drafts

ROWS, COLUMNS = np.indices((90, 140))
LEFT, RIGHT = (np.hypot(ROWS - 45, COLUMNS - x) < 18 for x in (42, 98))
PHOTO = np.where((LEFT | RIGHT)[..., None], np.uint8([220, 90, 40]), np.uint8([40, 130, 60]))
LOOSE = np.pad(np.ones((60, 116), np.uint8), [(15, 15), (12, 12)])
GROUND = np.full((90, 140, 3), (20, 40, 150), np.uint8)


def is_object(picture):
    return picture[..., 0].astype(int) - picture[..., 1] > 60


def test_strokes_correct_the_object_and_blend_takes_it(own_viewer, qtbot):
    def settled():
        qtbot.waitUntil(lambda: editor.settled, timeout=60_000)
        return editor.tool

    def stroke(button, points):
        tool.controls[button].native.click()
        drag(viewer, points)
        return settled().live.layer.data

    viewer = own_viewer
    photo = viewer.add_image(PHOTO, name="photo")
    viewer.add_image(GROUND, name="ground", visible=False), viewer.add_labels(LOOSE)
    viewer.layers.selection.active = photo
    _, editor = viewer.window.add_plugin_dock_widget("napari-gfc", "Editor")
    editor.choose("Cut out")
    QApplication.processEvents()
    viewer.reset_view()
    tool = settled()
    shown = tool.live.layer.data
    assert_array_equal(is_object(shown), LEFT | RIGHT)
    assert np.unique(shown[:10, :, :3]).tolist() == [140, 191]  # The chequerboard.

    across_right = [(45, 88), (45, 98), (45, 108)]
    assert_array_equal(is_object(stroke("drop_brush", across_right)), LEFT)
    viewer.layers["photo strokes"].brush_size += 2
    assert_array_equal(is_object(stroke("keep_brush", across_right)), LEFT | RIGHT)
    stroke("drop_brush", [(45, 32), (45, 42), (45, 52)])
    tool.controls["apply"].native.click()
    settled()
    result = viewer.layers["photo cut out"]
    assert_allclose(result.data, RIGHT[..., None] * [220, 90, 40, 255], atol=3)
    assert [layer for layer in viewer.layers if layer.visible] == [result]
    recipe = result.metadata["napari_gfc"]
    viewer.layers.remove("photo strokes")
    assert_array_equal(layers.replay(recipe, viewer).data, result.data)

    editor.choose("Blend")
    settled().controls["apply"].native.click()
    settled()
    assert_allclose(editor.image.data, np.where(RIGHT[..., None], PHOTO, GROUND), atol=3)


def test_a_large_image_shows_a_draft_and_then_its_full_size(viewer, drive, qtbot, monkeypatch):
    monkeypatch.setattr(cut_out, "DRAFT_PIXELS", 4000)
    monkeypatch.setattr(drafts, "_PAUSE", 20)
    viewer.add_image(PHOTO, scale=(3, 3)), viewer.add_labels(LOOSE, scale=(3, 3))
    driver, seen = drive("Cut out"), []
    live = driver.widget.live
    live.found.connect(lambda _: live.layer and seen.append((live.layer.data, live.layer.scale[0])))
    driver.set(preview=True)
    qtbot.waitUntil(lambda: len(seen) == 2, timeout=60_000)
    for (shown, scale), step in zip(seen, (2, 1), strict=True):
        assert scale == pytest.approx(3 * step)
        assert_array_equal(is_object(shown), (LEFT | RIGHT)[::step, ::step])
    live.found.disconnect()


def test_the_brushes_ask_for_a_mask_and_the_preview_waits_for_its_first_stroke(viewer, drive):
    viewer.add_image(PHOTO)
    driver = drive("Cut out")
    driver.press("keep_brush")
    assert "New mask" in driver["status"]
    assert len(viewer.layers) == 1
    driver.press("new_mask")
    assert driver.preview() is None
    driver["mask"].brush_size = 60
    driver["mask"].paint((45, 42), 1)
    assert_array_equal(is_object(driver.preview().data), LEFT)
