import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtWidgets import QApplication
from scipy import ndimage
from skimage import data
from widgets.mouse import drag

import napari_gfc as gfc
from napari_gfc import layers
from napari_gfc.retouching import sources

PHOTO = data.coffee()[100:220, 200:360]
MASK = np.pad(np.ones((30, 40), np.uint8), ((20, 70), (25, 95)))
PLACE = {"scale": (2, 2), "translate": (5, -7), "rotate": 30, "units": ("um", "um")}


def picked_up(viewer, drive, image, mask, **place):
    layer = viewer.add_image(image, name="photo", **place)
    viewer.add_labels(mask, name="mask", **place)
    driver = drive("Blend")
    QApplication.processEvents()
    viewer.reset_view()
    driver.press("pick_up")
    driver.preview()
    return driver, layer


@pytest.mark.parametrize("place", [{}, PLACE], ids=["plain", "turned"])
def test_a_drag_lands_where_it_is_shown(place, own_viewer, drive):
    driver, photo = picked_up(own_viewer, drive, PHOTO, MASK, **place)
    assert driver["status"].startswith("Drag the cut-out")
    drag(own_viewer, [photo.data_to_world(point) for point in ((35, 45), (50, 70), (82, 108))])
    corner = photo.world_to_data(own_viewer.layers["cut-out"].data_to_world((0, 0)))
    assert_allclose(corner, (20 + 47, 25 + 63), atol=0.4)
    expected = gfc.blend(PHOTO, PHOTO, MASK, offset=(47, 63))
    assert_array_equal(driver.preview().data, expected)
    result = driver.apply()
    assert_array_equal(result.data, expected)
    assert [layer.name for layer in own_viewer.layers] == ["photo", "mask", "photo blended"]
    assert_array_equal(layers.replay(result.metadata["napari_gfc"], own_viewer).data, expected)


@pytest.mark.parametrize("turn", [0, 20])
def test_kept_colours_follow_a_drag_and_the_slider_with_one_matte(turn, viewer, drive):
    scene = np.full((120, 160, 3), (60, 130, 60), np.uint8)
    scene[27:43, 33:57], scene[:, 90:] = (220, 180, 120), (20, 30, 90)
    driver, _ = picked_up(viewer, drive, scene, MASK)
    handle = viewer.layers["cut-out"]
    handle.rotate = turn
    driver.set(keep_colour=1).preview()
    found = sources._last_found
    for corner, keep in (((50.3, 104.8), 1), ((61.6, 108.2), 0.5)):
        handle.translate = corner
        shown = driver.set(keep_colour=keep).preview().data
        centre = np.round(handle.data_to_world((15, 20))).astype(int)
        assert_allclose(
            shown[tuple(centre)], (180, 80, 150) + keep * np.array([40, 100, -30]), atol=2
        )
    assert sources._last_found is found


def test_a_handle_scales_the_cut_out(own_viewer, drive):
    spot = np.zeros((120, 160))
    spot[30:40, 35:55] = 100
    driver, _ = picked_up(own_viewer, drive, spot, MASK)
    drag(own_viewer, [(49.5, 64.5), (60, 80), (79.5, 104.5)])  # The far corner, to twice the size.
    drag(own_viewer, [(50, 60), (70, 80), (80, 100)])
    rows, columns = np.nonzero(driver.apply().data[55:] > 50)
    assert_allclose([rows.min() + 55, rows.max() + 55], [70, 89], atol=1)
    assert_allclose([columns.min(), columns.max()], [85, 124], atol=1)


def test_a_segmented_cell_moves_with_its_margin_in_a_volume(own_viewer, drive):
    volume = np.stack([PHOTO[..., 0], PHOTO[..., 1], PHOTO[..., 2]] * 2)[:5]
    labels = np.zeros(volume.shape, np.uint8)
    labels[1:4], labels[:, 100:, :20] = MASK * 4, 2
    own_viewer.add_image(volume, scale=(5, 1, 1))
    own_viewer.add_labels(labels, scale=(5, 1, 1))
    driver = drive("Blend").set(label=4, grow=1, volume=True)
    QApplication.processEvents()
    driver.press("pick_up")
    driver.preview()
    drag(own_viewer, [(35, 45), (50, 50), (65, 85)])
    inside = labels == 4
    inside[1:4, 19:51, 25:65] = inside[1:4, 20:50, 24:66] = True
    expected = gfc.blend(
        volume, volume, inside, offset=(0, 30, 40), axes=(0, 1, 2), spacing=(5, 1, 1)
    )
    assert_array_equal(driver.apply().data, expected)


def test_a_cut_out_dragged_off_the_target_changes_nothing(viewer, drive, notices):
    driver, _ = picked_up(viewer, drive, PHOTO, MASK)
    viewer.layers["cut-out"].translate = (900, 900)
    assert_array_equal(driver.preview().data, PHOTO)
    driver.press("apply")
    driver.finish()
    assert "wholly outside" in notices.pop()


def test_putting_back_deleting_or_closing_restores_the_layers(viewer, drive):
    viewer.add_image(PHOTO[::-1])
    driver, _ = picked_up(viewer, drive, PHOTO, MASK)
    for end in (
        lambda: driver.press("put_back"),
        lambda: viewer.layers.remove("cut-out"),
        driver.dock.destroyOnClose,
    ):
        driver.press("pick_up")
        assert [layer.visible for layer in viewer.layers if layer.name in ("photo", "mask")] == [
            False
        ] * 2
        end()
        assert all(layer.visible for layer in viewer.layers)
        assert "cut-out" not in viewer.layers
    assert len(viewer.layers) == 3


# An L, so that every flip and turn shows. Its box is 20 by 30 pixels.
SHAPE = np.zeros((120, 160), bool)
SHAPE[20:40, 30:40] = SHAPE[34:40, 30:60] = True
OBJECT = np.uint8(SHAPE[..., None] * [250, 120, 10, 255])
GROUND = np.full((120, 160, 3), (10, 60, 200), np.uint8)


def with_object(viewer, drive):
    viewer.add_image(GROUND, name="ground"), viewer.add_image(OBJECT, name="object")
    driver = drive("Blend")
    QApplication.processEvents()
    viewer.reset_view()
    return driver


def pasted(picture):
    """The object's box, and its shape in that."""
    inside = picture[..., 0] > 130
    (box,) = ndimage.find_objects(inside.view("u1"))
    return box, inside[box]


def test_an_object_with_transparency_starts_in_its_own_colours(viewer, drive):
    driver = with_object(viewer, drive)
    assert_array_equal(driver.preview().data, np.where(SHAPE[..., None], OBJECT[..., :3], GROUND))
    assert driver.set(source=viewer.add_image(PHOTO))["keep_colour"] == 0


def test_numbers_and_the_flip_place_it_about_its_centre_without_a_fringe(viewer, drive):
    driver, own = with_object(viewer, drive), SHAPE[20:40, 30:60]
    driver.press("flip")
    assert_array_equal(pasted(driver.preview().data)[1], own[:, ::-1])
    assert_array_equal(pasted(driver.preview(angle=90).data)[1], np.rot90(own[:, ::-1], -1))
    result = driver.set(scale=150, angle=-30).apply().data
    assert_allclose(pasted(result)[1].sum(), 1.5**2 * own.sum(), rtol=0.03)
    # Every pixel is a mixture of the two colours, with none of the black that was transparent.
    share = (result[..., :1] - 10) / 240
    assert ((share > 0.2) & (share < 0.8)).sum() > 50
    assert_allclose(result, GROUND + share * [240, 60, -190], atol=1.5)


def test_a_corner_keeps_the_proportions_and_a_side_does_not(own_viewer, drive):
    driver = with_object(own_viewer, drive)
    driver.press("pick_up")
    driver.preview()
    drag(own_viewer, [(39.5, 59.5), (40, 80), (39.5, 103)])  # Only sideways.
    box, shape = pasted(driver.preview().data)
    assert_allclose([box[0].start, box[1].start, *shape.shape], [20, 30, 40, 60], atol=1)
    assert driver["scale"] == pytest.approx(200, abs=3)
    drag(own_viewer, [(39.5, 89.5), (40, 100), (39.5, 119.5)])
    assert_allclose(pasted(driver.preview().data)[1].shape, [40, 90], atol=1)


def test_the_history_picks_a_placed_object_up_again(own_viewer, drive):
    driver = with_object(own_viewer, drive)
    driver.press("flip")
    result = driver.apply()
    own_viewer.add_layer(layers.scale_gradient(result, 0.9))
    history = drive("History")
    assert history.widget.controls["pick_up"].native.isHidden()
    history.widget.steps.setCurrentRow(0)
    history.press("pick_up")
    history.qtbot.waitUntil(lambda: history.widget.settled, timeout=60_000)
    own_viewer.reset_view()
    drag(own_viewer, [(30, 45), (50, 60), (80, 105)])
    expected = np.roll(result.data, (50, 60), (0, 1))
    assert_array_equal(history.preview().data, expected)
    history.press("apply")
    history.finish()
    assert "cut-out" not in own_viewer.layers
    assert_array_equal(history["layer"].data, gfc.scale_gradient(expected, 0.9))
