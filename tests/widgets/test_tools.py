import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from widgets.mouse import camera_of, circle, drag, type_keys

from napari_gfc import layers


def test_the_tools_follow_the_view_and_the_keys(own_viewer, drive, qtbot, notices):
    viewer, stack = own_viewer, np.full((3, 60, 80), 100, np.uint8)
    stack[:, 19:22, 29:32] = stack[1, 40, 60] = 0
    raw = viewer.add_image(stack, scale=(5, 2, 3), translate=(0, 7, -9), rotate=30)
    driver = drive("Healing brush and patch").set(planes=True)
    canvas = viewer.window._qt_viewer.canvas.native

    def gesture(*points):
        drag(viewer, [raw.data_to_world((1, *point)) for point in points])
        qtbot.waitUntil(lambda: driver.widget.settled, timeout=120_000)

    driver.press("brush")
    qtbot.wait(30)
    viewer.reset_view()
    gesture((20, 30))
    work = driver["image"]
    assert np.argwhere(work.data != 100).tolist() == [[1, 40, 60]]
    assert_array_equal(layers.replay(work.metadata["napari_gfc"], viewer).data, work.data)

    centre = camera_of(viewer).center
    QTest.keyPress(canvas, Qt.Key.Key_Space)
    gesture((40, 60), (38, 55), (35, 50))
    QTest.keyRelease(canvas, Qt.Key.Key_Space)
    assert (work.data[1, 40, 60], camera_of(viewer).center != centre) == (0, True)
    centre = camera_of(viewer).center

    driver.press("patch")
    gesture(*circle((40, 60), 6)[::3])
    type_keys(viewer, "Escape")
    gesture((40, 60), (30, 50))
    assert work.data[1, 40, 60] == 0
    assert_allclose(camera_of(viewer).center, centre)

    driver.set(planes=False).press("brush")
    viewer.dims.ndisplay = 3
    gesture((40, 60))
    assert "in the 2-D view" in notices.pop()
    viewer.dims.ndisplay = 2
    viewer.layers.selection.active = raw
    qtbot.waitUntil(lambda: list(viewer.layers) == [raw, work])
    assert not driver.widget.controls["brush"].native.isChecked()


def test_a_stroke_on_rolled_axes_heals_the_plane_on_screen(own_viewer, drive, qtbot):
    stack = np.full((40, 50, 6), 100, np.uint8)
    stack[20, 30] = 0
    own_viewer.add_image(stack)
    own_viewer.dims.order = (2, 0, 1)
    own_viewer.dims.set_point(2, 4)
    driver = drive("Healing brush and patch")
    driver.press("brush")
    qtbot.wait(30)
    own_viewer.reset_view()
    drag(own_viewer, [(20, 30)])
    qtbot.waitUntil(lambda: driver.widget.settled, timeout=120_000)
    assert driver["image"].data[20, 30].tolist() == [0, 0, 0, 0, 100, 0]
