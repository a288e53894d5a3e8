import threading
import warnings

import numpy as np
from numpy.testing import assert_array_equal
from qtpy.QtWidgets import QFileDialog
from skimage import data

import napari_gfc as gfc
from napari_gfc.layers import calls
from napari_gfc.runtime.interrupts import checkpoint

PHOTO = data.astronaut()[40:168:2, 150:310:2]
MASK = np.pad(np.ones((30, 40), np.uint8), ((14, 20), (25, 15)))


def hidden(driver):
    return {name for name, each in driver.widget.controls.items() if each.native.isHidden()}


def test_every_open_widget_goes_on_from_a_result_and_back_with_undo(viewer, drive):
    image = viewer.add_image(PHOTO)
    tone, others = drive("Tone"), [drive("Heal"), drive("Healing brush and patch")]
    assert hidden(others[0]) >= {"volume", "planes", "all_channels"}
    result = tone.apply()
    assert [driver["image"] for driver in (tone, *others)] == [result] * 3
    others[1].press("undo")
    assert [driver["image"] for driver in (tone, *others)] == [image] * 3
    assert (tone["status"], list(viewer.layers)) == ("Undid: tone.", [image])


def test_axes_are_offered_by_their_labels(viewer, drive):
    viewer.add_image(np.ones((5, 4, 8, 8)), axis_labels=("time", "z", "y", "x"))
    axes = drive("Deflicker").widget.controls["axis"].native
    assert [axes.itemText(i) for i in (1, 2)] == ["time (5 planes)", "z (4 planes)"]


def test_blend_takes_the_matte_that_was_cut_out(viewer, drive):
    target = np.full((80, 70), 30, np.uint8)
    coin, box = data.coins()[155:235, 10:80], np.pad(np.ones((64, 58), "u1"), [(8, 8), (6, 6)])
    viewer.add_image(target), viewer.add_image(coin), viewer.add_labels(box)
    early, matte = drive("Blend"), drive("Cut out").apply()
    for blend in (early, drive("Blend")):
        assert [blend[role].name for role in ("target", "source")] == ["target", "coin"]
        assert blend["mask"] is matte
    expected = gfc.blend(target, coin, matte.data, keep_colour=1)
    assert_array_equal(early.set(keep_colour=1).apply().data, expected)


def test_the_source_stays_in_view_while_its_mask_is_painted(viewer, drive):
    viewer.add_image(PHOTO, name="target"), viewer.add_image(PHOTO[::-1], name="source")
    driver = drive("Blend")
    driver.press("new_mask")
    driver["mask"].paint((30, 40), 1)
    preview = driver.preview()
    assert viewer.layers.index(preview) < viewer.layers.index("source")
    driver["mask"].mode = "pan_zoom"
    assert viewer.layers.index(driver.preview()) > viewer.layers.index("source")
    assert driver["mask"].opacity == 0
    assert driver.set(preview=False)["mask"].opacity > 0


def test_the_device_and_warnings_and_clipping_reach_the_user(viewer, drive, qtbot, monkeypatch):
    def run(request, *, device, progress):
        warnings.warn_explicit(f"on {device}", RuntimeWarning, "", 0, "napari_gfc.solver")
        return real(request, device=device, progress=progress)

    real = calls.run
    monkeypatch.setattr(calls, "run", run)
    viewer.add_image(PHOTO)
    driver = drive("Tone").set(effect="scale_gradient", contrast=3)
    qtbot.waitUntil(lambda: "cpu" in driver.widget.controls["run_on"].choices, timeout=120_000)
    driver.set(run_on="cpu").apply()
    exact = gfc.scale_gradient(PHOTO, 3, dtype="float32").round()
    share = 100 * ((exact < 0) | (exact > 255)).any(-1).mean()
    assert f"Warning: on cpu. {round(share, 2)} % of the pixels were clipped" in driver["status"]


def test_cancel_is_heard_at_the_solvers_checkpoints(viewer, drive, qtbot, monkeypatch):
    started, stopped = threading.Event(), threading.Event()

    def endless(*_, **__):
        started.set()
        try:
            while not stopped.wait(0.005):
                checkpoint()
        finally:
            stopped.set()

    monkeypatch.setattr(calls, "run", endless)
    viewer.add_image(PHOTO)
    driver = drive("Tone")
    driver.press("apply")
    assert started.wait(60)
    driver.press("cancel")
    heard = stopped.wait(20)
    stopped.set()
    assert heard


def test_a_step_is_removed_from_every_channel_and_undo_brings_it_back(viewer, drive):
    viewer.add_image(PHOTO, channel_axis=-1, name="photo"), viewer.add_labels(MASK)
    drive("Heal").set(all_channels=True, fill="smooth").press("apply")
    history = drive("History")
    history.qtbot.waitUntil(lambda: history.widget.settled, timeout=120_000)
    tone = drive("Tone").set(effect="compress_gradient", all_channels=True, in_place=True)
    tone.press("apply")
    tone.finish()
    results = [layer for layer in viewer.layers if layer.name.endswith("healed")]
    both = [layer.data for layer in results]
    history.set(all_channels=True).widget.steps.setCurrentRow(0)
    history.press("remove")
    history.finish()
    for channel, layer in enumerate(results):
        assert_array_equal(layer.data, gfc.compress_gradient(PHOTO[..., channel]))
    history.press("undo")
    assert_array_equal([layer.data for layer in results], both)
    assert (len(results), history.widget.steps.count()) == (3, 2)
    tone.set(in_place=False)


def test_a_lost_original_or_a_failed_save_loses_nothing(
    viewer, drive, monkeypatch, tmp_path, notices
):
    viewer.add_image(PHOTO, name="photo")
    result, history = drive("Tone").apply(), drive("History")
    pixels, recipe = result.data.copy(), result.metadata["napari_gfc"]
    (tmp_path / "file").touch()
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (f"{tmp_path}/file/r.json", ""))
    history.press("save")
    assert "r.json" in history["status"] == notices.pop()
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (f"{tmp_path}/file/a.tif", ""))
    history.press("save_image")
    history.finish()
    assert "a.tif" in history["status"] == notices.pop()
    viewer.layers.remove("photo")
    assert history["status"] == "“photo” was deleted. Undo brings it back."
    history.press("apply")
    history.finish()
    assert notices.pop().startswith("To change these steps, open the original of “photo” (")
    assert_array_equal(result.data, pixels)
    assert result.metadata["napari_gfc"] is recipe
    history.press("undo")
    history.press("apply")
    history.finish()
    assert history["status"].startswith("Changed")
