import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtWidgets import QFileDialog
from skimage import data

import napari_gfc as gfc
from napari_gfc.layers import calls
from napari_gfc.requests import previewing

PHOTO = data.astronaut()[40:168:2, 150:310:2]


def thresholded():
    return gfc.threshold_gradient(PHOTO, method="adaptive")


@pytest.fixture
def running(viewer, drive, gate, qtbot):
    """A widget whose preview shows, and whose Apply is in mid-run."""
    viewer.add_image(PHOTO, name="photo", translate=(3, 4))
    driver = drive("Threshold gradient")
    driver.preview()
    driver.press("apply")
    qtbot.waitUntil(lambda: driver["progress"] == 1)
    return driver


def let_it_end(gate, qtbot):
    gate.opened.set()
    assert gate.ended.wait(60)
    qtbot.wait(50)


def names(viewer):
    return [layer.name for layer in viewer.layers]


def test_apply_twice_adds_one_layer(running, viewer, gate):
    running.press("apply")
    running.widget.apply()
    gate.opened.set()
    running.finish()
    assert (names(viewer), gate.runs) == (["photo", "photo thresholded"], 1)


def test_cancel_adds_nothing_and_apply_works_again(running, viewer, gate, qtbot):
    running.press("cancel")
    running.finish()
    let_it_end(gate, qtbot)
    assert names(viewer) == ["photo", "preview"]
    assert running["status"] == "Cancelled. Nothing was changed."
    assert_array_equal(running.apply().data, thresholded())


@pytest.mark.parametrize(
    ("meddle", "name"),
    [
        (lambda layers: layers.remove("photo"), "photo"),
        (lambda layers: setattr(layers["photo"], "name", "other"), "other"),
        (lambda layers: setattr(layers["photo"], "data", PHOTO[:40, :40] // 2), "photo"),
    ],
    ids=["delete", "rename", "replace"],
)
def test_an_input_may_change_in_mid_run(meddle, name, running, viewer, gate):
    meddle(viewer.layers)
    gate.opened.set()
    running.finish()
    result = viewer.layers[f"{name} thresholded"]
    assert_array_equal(result.data, thresholded())
    assert_array_equal(result.translate, (3, 4))
    assert result.metadata["napari_gfc"]["inputs"] == {"image": name}
    assert "preview" not in names(viewer)
    assert ("“photo” was deleted meanwhile." in running["status"]) == (name not in names(viewer))


def test_closing_the_dock_in_mid_run_leaves_nothing(running, viewer, gate, qtbot):
    running.dock.destroyOnClose()
    assert names(viewer) == ["photo"]
    let_it_end(gate, qtbot)
    assert names(viewer) == ["photo"]


def test_closing_the_viewer_in_mid_run_leaves_nothing(own_viewer, running, viewer, gate, qtbot):
    viewer.close()
    let_it_end(gate, qtbot)
    assert not viewer.layers


def test_hiding_the_dock_removes_the_preview_but_lets_apply_finish(
    own_viewer, running, viewer, gate
):
    running.dock.hide()
    assert names(viewer) == ["photo"]
    gate.opened.set()
    running.finish()
    assert names(viewer) == ["photo", "photo thresholded"]


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (RuntimeError("out of memory"), "RuntimeError: out of memory"),
        (ValueError("too odd"), "Too odd"),
    ],
)
def test_an_error_in_the_worker_is_a_message(error, words, viewer, drive, notices, monkeypatch):
    def fail(*_, **__):
        raise type(error)(*error.args)

    viewer.add_image(PHOTO, name="photo")
    driver = drive("Threshold gradient")
    with monkeypatch.context() as patch:
        patch.setattr(calls, "run", fail)
        patch.setattr(previewing, "run", fail)
        assert driver.preview() is None
        driver.press("apply")
        driver.finish()
    assert ([driver["status"]], driver["note"], names(viewer)) == (notices, words, ["photo"])
    assert_array_equal(driver.apply().data, thresholded())
    assert driver["status"].startswith("Added “photo thresholded”.")
    assert not driver["note"]


def test_a_lazy_volume_goes_to_the_store_that_the_user_picks(viewer, drive, monkeypatch, tmp_path):
    volume = np.moveaxis(PHOTO, -1, 0)
    viewer.add_image(da.from_array(volume, (1, 64, 80)), contrast_limits=(0, 255))
    driver, answers = drive("Threshold gradient").set(volume=True), [str(tmp_path / "out"), ""]
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (answers.pop(), ""))
    driver.press("apply")
    driver.finish()
    assert len(viewer.layers) == 1
    expected = gfc.threshold_gradient(volume, axes=(0, 1, 2), value_range=(0, 255))
    assert_allclose(driver.apply().data, expected, atol=1)
    assert [path.name for path in tmp_path.iterdir()] == ["out.zarr"]
