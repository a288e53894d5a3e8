"""The dialog Apply to folder."""

import threading

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from skimage import data

import napari_gfc as gfc
from napari_gfc import layers
from napari_gfc.batches import running, work
from napari_gfc.widgets import batch


@pytest.fixture
def raw(tmp_path, monkeypatch):
    """Three files. The batch runs on a thread, as processes would each load torch."""
    monkeypatch.setattr(running, "in_processes", lambda work, *_: running.in_this_process(work))
    images = {f"{n}.tif": data.camera()[60 * n :, 200:][:40, :48] for n in range(3)}
    for name, image in images.items():
        tifffile.imwrite(tmp_path / name, image)
    return images


@pytest.fixture
def dialog_for(viewer, qtbot):
    """Choose the Editor's entry, with a layer as the image that is being edited."""
    dock, editor = viewer.window.add_plugin_dock_widget("napari-gfc", "Editor")
    dialogs = []

    def choose(layer):
        viewer.layers.selection.active = layer
        qtbot.waitUntil(lambda: editor.channels() == [layer])
        batch.apply_to_folder(editor)
        dialogs.append(editor.window().findChildren(batch.BatchDialog)[-1])
        return dialogs[-1]

    yield choose
    for dialog in dialogs:
        dialog.close()
    dock.destroyOnClose()


def press(qtbot, dialog, name):
    dialog.buttons[name].click()
    qtbot.waitUntil(dialog.buttons["start"].isEnabled, timeout=60_000)
    return dialog.summary.text()


def test_cancel_keeps_what_is_finished_and_start_goes_on(
    viewer, qtbot, dialog_for, raw, tmp_path, monkeypatch
):
    (opened,) = viewer.open(tmp_path / "0.tif", plugin="napari-gfc")
    with pytest.raises(ValueError, match="Edit this image first"):
        dialog_for(opened)
    edited = layers.threshold_gradient(layers.scale_gradient(opened, 0.5), 0.02)
    dialog = dialog_for(viewer.add_layer(edited))
    dialog.images.set(tmp_path)
    dialog.output.set(tmp_path / "out")
    assert press(qtbot, dialog, "list") == "3 images: 3 to do."
    assert len(dialog.log.toPlainText().splitlines()) == 3

    edit, held = work._edit, threading.Event()

    def slow(shared, task, outputs, reserve):
        while task.path.name == "1.tif" and not held.wait(0.01):
            reserve(0)  # It raises once the batch has been stopped.
        return edit(shared, task, outputs, reserve)

    monkeypatch.setattr(work, "_edit", slow)
    dialog.buttons["start"].click()
    qtbot.waitUntil(lambda: dialog.bar.value() == 1, timeout=60_000)
    assert press(qtbot, dialog, "cancel") == "Cancelled. 3 images: 1 done, 2 to do."
    assert [path.name for path in (tmp_path / "out").glob("*.tif")] == ["0.tif"]
    held.set()
    assert press(qtbot, dialog, "start") == "3 images: 2 done, 1 up to date."
    for name, image in raw.items():
        expected = gfc.threshold_gradient(
            gfc.scale_gradient(image, 0.5), 0.02, value_range=(0, 255)
        )
        assert_array_equal(tifffile.imread(tmp_path / "out" / name), expected)


def test_another_input_is_asked_for(viewer, qtbot, dialog_for, raw, tmp_path):
    flat = np.tile(np.linspace(50, 99, 48, dtype="float32"), (40, 1))
    tifffile.imwrite(tmp_path / "flat.tif", flat)
    image, frame = viewer.add_image(raw["0.tif"]), viewer.add_image(flat, name="field")
    dialog = dialog_for(viewer.add_layer(layers.apply_correction(image, flat=frame)))
    dialog.images.set(tmp_path / "*.tif")
    dialog.output.set(tmp_path / "out")
    assert "in the place of “field”" in press(qtbot, dialog, "start")
    dialog.others["flat"].set(tmp_path / "flat.tif")
    dialog.format.setCurrentText("OME-TIFF")
    assert press(qtbot, dialog, "start") == "3 images: 3 done; 1 other file passed over."
    expected = gfc.apply_correction(raw["2.tif"], flat=flat)
    assert_array_equal(tifffile.imread(tmp_path / "out" / "2.ome.tif"), expected)
