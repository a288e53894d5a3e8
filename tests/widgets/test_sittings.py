"""Whole sittings, by mouse and keys. Set SCREENSHOTS to a folder for a picture of every step."""

import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from qtpy.QtWidgets import QFileDialog
from skimage import data
from typer.testing import CliRunner
from widgets.mouse import circle, click, drag, type_keys

import napari_gfc as gfc
from napari_gfc import files, layers, samples
from napari_gfc.cli.app import app


class Sitting:
    """A user at a viewer, with one widget open at a time."""

    def __init__(self, viewer, drive, qtbot, name):
        self.viewer, self._drive, self._qtbot, self._name = viewer, drive, qtbot, name
        self.driver, self._steps = None, 0

    def open(self, name):
        if self.driver:
            self.driver.dock.destroyOnClose()
        self.driver = self._drive(name)
        self._qtbot.wait(30)
        self.viewer.reset_view()
        return self.driver

    def click(self, name):
        click(self.driver.widget.controls[name].native)

    def select_step(self, row):
        steps = self.driver.widget.steps
        click(steps.viewport(), steps.visualItemRect(steps.item(row)).center())

    def done(self, step):
        """Wait until all work has ended, and return what the widget says."""
        widget = self.driver.widget
        self._qtbot.wait(5)
        self._qtbot.waitUntil(lambda: widget.settled, timeout=120_000)
        if folder := os.environ.get("SCREENSHOTS"):
            self._steps += 1
            self._qtbot.wait(100)
            window = self.viewer.screenshot(canvas_only=False, flash=False)[..., :3]
            Image.fromarray(window).save(Path(folder, f"{self._name}-{self._steps:02}-{step}.png"))
        return self.driver["status"]

    def shown(self):
        return [layer.name for layer in self.viewer.layers if layer.visible]

    def canvas(self):
        return self.viewer.screenshot(flash=False)[..., :3].astype(float)


@pytest.fixture
def user(own_viewer, drive, qtbot, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sitting = Sitting(own_viewer, drive, qtbot, request.node.name.split("_")[1])
    yield sitting
    vars(sitting).clear()


@pytest.fixture
def next_day(own_viewer, shared_viewer):
    """Closes the user's viewer, and gives another."""
    yield lambda: own_viewer.close() or shared_viewer
    shared_viewer.layers.clear()


def check_saved_and_replayed(results, raw, next_day):
    """Open edited.tif in another viewer, and replay it from the raw file, there and in a shell."""
    viewer = next_day()
    opened = viewer.open("edited.tif", plugin="napari-gfc")
    viewer.layers.clear()
    viewer.open(raw, plugin="napari-gfc")
    for result, again in zip(results, opened, strict=True):
        assert_array_equal(again.data, result.data)
        assert (again.units, again.colormap.name) == (result.units, result.colormap.name)
        assert_allclose(again.scale, result.scale)
        assert_array_equal(layers.replay(again.metadata["napari_gfc"], viewer).data, result.data)
    ended = CliRunner().invoke(app, f"replay edited.tif {raw} --output again --suffix tif")
    assert (ended.exit_code, "warning" in ended.stderr) == (0, False)
    (replayed,) = Path("again").iterdir()
    assert_array_equal(files.read_image(replayed).data, files.read_image("edited.tif").data)


@pytest.mark.slow
def test_retouching_a_photograph(user, next_day):
    viewer, truth = user.viewer, data.coffee()
    Image.fromarray(damaged := samples.scratched()[0][0]).save("coffee.png")
    (raw,) = viewer.open("coffee.png", plugin="napari")
    tools = user.open("Healing brush and patch")
    user.click("brush")
    assert user.done("brush").startswith("Paint over a blemish")

    drag(viewer, [(42, 426), (87, 500), (132, 574)])
    assert user.done("scratch").startswith("Changed “coffee edited”")
    work = viewer.layers["coffee edited"]
    scratch = (damaged == (245, 240, 230)).all(-1)
    assert np.abs(work.data[scratch].astype(int) - truth[scratch]).mean() < 15

    size = tools["size"]
    type_keys(viewer, "]")
    assert tools["size"] > size
    for speck in ((60, 70), (150, 285), (340, 40)):  # Faster than they can be healed.
        drag(viewer, [speck])
    user.done("specks")
    healed, speck = work.data.copy(), np.s_[335:346, 35:46]
    assert not (healed[:, :400] == (25, 25, 45)).all(-1).any()
    type_keys(viewer, "Ctrl+Z")
    assert user.done("undo") == "Undid: stroke."
    assert_array_equal(work.data[speck], damaged[speck])
    type_keys(viewer, "Ctrl+Shift+Z", focus=tools.widget.controls["brush"].native)
    assert_array_equal(work.data, healed)

    user.click("patch")
    drag(viewer, circle((320, 540), 26))
    assert user.done("lasso").startswith("Now drag it")
    drag(viewer, [(320, 540), (290, 545), (255, 550)])
    user.done("patch")
    placement = work.metadata["napari_gfc"]["parameters"]["placement"]
    shift = np.array(placement["source"], int)[:2, 2]
    assert_allclose(shift, (-65, 10), atol=2)
    blot, source = (e[309:331, 529:551, 0] for e in (work.data, np.roll(truth, -shift, (0, 1))))
    assert abs(blot.mean() - truth[309:331, 529:551, 0].mean()) < 15
    assert np.corrcoef(*(np.diff(e.astype(int)).ravel() for e in (blot, source)))[0, 1] > 0.9
    assert user.shown() == ["coffee", "coffee edited", "patch tool"]

    tone = user.open("Tone").set(effect="compress_gradient", strength=0.3)
    assert tone["image"] is work
    retouched = work.data.copy()
    user.click("in_place")
    user.click("preview")
    user.done("tone-preview")
    user.click("apply")
    assert user.done("tone").startswith("Changed “coffee edited”.")
    assert_array_equal(work.data, gfc.compress_gradient(retouched, 0.3))

    history = user.open("History")
    assert history.widget.steps.count() == 6
    user.select_step(4)
    user.click("preview")
    user.done("step")
    assert_array_equal(history.widget.live.layer.data, retouched)
    user.click("before")
    user.done("before")
    assert_array_equal(history.widget.live.layer.data, healed)
    toned = work.data.copy()
    user.select_step(0)
    history.widget.settings["fill"].value = "curved"
    user.click("apply")
    assert user.done("again").startswith("Changed “coffee edited”.")
    assert work.metadata["napari_gfc"]["history"][2]["parameters"]["fill"] == "curved"
    assert (work.data[scratch] != toned[scratch]).mean() > 0.5

    assert user.shown() == ["coffee", "coffee edited"]
    assert_array_equal(raw.data, damaged)
    work.save("edited.tif", plugin="napari-gfc")
    check_saved_and_replayed([work], "coffee.png", next_day)


@pytest.mark.slow
def test_dusting_a_stack_of_three_channels(user, next_day, monkeypatch):
    viewer, tissue = user.viewer, 255 - data.immunohistochemistry()
    truth = np.stack([tissue[4 * z : 4 * z + 96, 200:328] for z in range(30)]).astype("u2") * 9
    dusty = np.moveaxis(truth := truth + 200, -1, 1).copy()
    dusty[:, :, 28:33, 38:43] = 0  # On the camera, and so in every plane.
    dusty[14, :, 68:73, 88:93] = 4000
    calibration = {"axes": "ZCYX", "spacing": 2.0, "unit": "um", "mode": "composite"}
    tifffile.imwrite("stack.tif", dusty, imagej=True, resolution=(2, 2), metadata=calibration)
    raws = viewer.open("stack.tif", plugin="napari-gfc")
    viewer.dims.set_point(0, 2 * 14)
    heal = user.open("Heal")
    composite = user.canvas()

    def looks_as_before():
        return np.abs(user.canvas() - composite).mean() < 0.5

    user.click("all_channels")
    user.click("new_mask")
    heal["mask"].brush_size = 9
    drag(viewer, [(15, 20)])
    user.done("one-plane")
    assert heal["covers"] == "The mask covers 1 of 30 planes (z = 14)."
    heal.set(planes=True)
    user.done("all-planes")
    assert heal["covers"] == "The mask covers all 30 planes."
    user.click("preview")
    user.done("preview")
    assert heal["note"].startswith("Fill: curved")
    assert looks_as_before()
    user.click("apply")
    assert user.done("apply").startswith("Added “stack 2 healed” and 2 more.")
    assert user.shown() == [f"stack {channel} healed" for channel in range(3)]
    assert looks_as_before()

    brush = user.open("Healing brush and patch").set(size=9)
    user.click("all_channels")
    user.click("brush")
    drag(viewer, [(35, 45)])
    user.done("stroke")
    type_keys(viewer, "Ctrl+Z")
    type_keys(viewer, "Ctrl+Z")
    user.done("undo")
    assert user.shown()[:3] == [layer.name for layer in raws]
    type_keys(viewer, "Ctrl+Shift+Z")
    type_keys(viewer, "Ctrl+Shift+Z")
    user.done("redo")
    assert (brush["image"].name, viewer.layers.selection.active.name) == (
        "stack 2 healed",
        "healing brush",
    )

    results = [viewer.layers[f"stack {channel} healed"] for channel in range(3)]
    for channel, result in enumerate(results):
        assert_array_equal(raws[channel].data, dusty[:, channel])
        assert np.abs(result.data.astype(int) - truth[..., channel]).max() < 1100
        assert_array_equal(result.data[15, 50:], dusty[15, channel, 50:])
    user.open("History")
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: ("edited.tif", ""))
    user.click("save_image")
    assert user.done("save") == "Saved “stack 0 healed” and 2 more to edited.tif."
    check_saved_and_replayed(results, "stack.tif", next_day)


@pytest.mark.slow
def test_repairing_a_mosaic_and_thresholding_it(user, next_day, monkeypatch):
    viewer, mosaic = user.viewer, samples.mosaic()[0][0][:600, :800]
    tifffile.imwrite("mosaic.ome.tif", mosaic, metadata={"PhysicalSizeX": 2, "PhysicalSizeY": 2})
    viewer.open("mosaic.ome.tif", plugin="napari-gfc")
    seams, expected = user.open("Remove seams"), gfc.remove_seams(mosaic)
    user.click("preview")
    user.done("preview")
    assert_array_equal(seams.widget.live.layer.data, expected)
    user.click("correction")
    user.done("correction")
    assert seams["note"].startswith("The correction runs from ×0.")
    assert_allclose(seams.widget.live.layer.data * mosaic, expected, atol=0.6)
    user.click("apply")
    assert user.done("apply").startswith("Added “mosaic seamless”.")

    threshold = user.open("Threshold gradient")
    assert threshold["image"] is viewer.layers["mosaic seamless"]
    threshold.set(threshold=0.2)
    user.click("apply")
    user.done("threshold")
    result = viewer.layers["mosaic seamless thresholded"]

    history = user.open("History")
    history.widget.settings["threshold"].value = 0.05
    user.click("apply")
    user.done("again")
    assert_array_equal(result.data, gfc.threshold_gradient(expected, 0.05, method="adaptive"))

    for dialog in ("getSaveFileName", "getOpenFileName"):
        monkeypatch.setattr(QFileDialog, dialog, lambda *_: ("recipe.json", ""))
    user.click("save")
    del viewer.layers[1:]
    user.click("replay")
    assert user.done("replay").startswith("Added “mosaic seamless thresholded”.")
    assert_array_equal(viewer.layers[-1].data, result.data)
    viewer.layers[-1].save("edited.tif", plugin="napari-gfc")
    check_saved_and_replayed([viewer.layers[-1]], "mosaic.ome.tif", next_day)
