import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtCore import Qt
from skimage import data
from widgets.mouse import drag, send

import napari_gfc as gfc
from napari_gfc import layers

GRASS = data.grass()[:100, :160]
ROWS, COLUMNS = np.indices(GRASS.shape)


def test_the_brush_draws_lines_fades_and_tries_again(own_viewer, drive, qtbot, notices):
    viewer, image = own_viewer, np.where((ROWS == 30) & (abs(COLUMNS - 80) < 50), 0, GRASS | 1)
    viewer.add_image(image)
    driver = drive("Healing brush and patch").set(fill="smooth", size=7)
    driver.press("another")
    assert "Paint over something first" in notices.pop()
    driver.press("brush")
    qtbot.wait(30)
    viewer.reset_view()

    def pixels():
        qtbot.waitUntil(lambda: driver.widget.settled, timeout=120_000)
        return driver["image"].data.copy()

    drag(viewer, [(30, 30)])
    assert not pixels()[30, 40:130].any()
    for kind in "Press", "Release":
        send(viewer, kind, (30, 130), Qt.KeyboardModifier.ShiftModifier)
    before = pixels()
    assert before.all()
    assert_array_equal(before[abs(ROWS - 30) > 4], image[abs(ROWS - 30) > 4])

    driver.set(fill="texture", size=24)
    drag(viewer, [(70, 80)])
    hard = pixels()
    driver.widget.workspace.undo()
    driver.set(softness=0.5, amount=0.5)
    drag(viewer, [(70, 80)])
    soft, radii = pixels(), np.hypot(ROWS - 70, COLUMNS - 80)
    assert_allclose(soft[radii < 5], (before / 2 + hard / 2)[radii < 5], atol=1)
    assert (
        abs(1.0 * soft - before)[radii > 11].sum() < abs(1.0 * hard - before)[radii > 11].sum() / 8
    )

    driver.press("another")
    other = pixels()
    assert abs(1.0 * other - soft)[radii < 5].mean() > 3
    assert_array_equal(layers.replay(driver["image"].metadata["napari_gfc"], viewer).data, other)
    driver.press("another")
    driver.widget.cancel()
    assert_array_equal(pixels(), other)
    driver.widget.workspace.undo()
    assert_array_equal(pixels(), before)


def test_try_another_replaces_the_fill_and_keeps_to_the_painted_source(viewer, drive, notices):
    viewer.add_image(GRASS)
    driver = drive("Heal")
    driver.press("new_mask")
    driver["mask"].data[40:64, 30:54] = 1
    driver.press("new_source")
    driver.press("apply")
    driver.finish()
    assert "Source has nothing to copy" in notices.pop()

    driver["source"].data[:, 100:] = 2
    masks = {name: driver[name].data for name in ("mask", "source")}
    first = driver.apply()
    assert_array_equal(first.data, gfc.heal(GRASS, fill="texture", **masks))
    second = driver.apply("another")
    assert first not in viewer.layers
    assert_array_equal(second.data, gfc.heal(GRASS, fill="texture", seed=1, **masks))
    assert_array_equal(layers.replay(second.metadata["napari_gfc"], viewer).data, second.data)
