import napari
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QFileDialog
from skimage import data

import napari_gfc as gfc

PHOTO = data.astronaut()[40:168:2, 150:310:2]
MASK = np.pad(np.ones((30, 40), np.uint8), ((14, 20), (25, 15)))


def test_the_lists_stay_current_and_keep_their_choice(viewer, drive):
    driver = drive("Threshold gradient")
    listed = driver.widget.controls["image"].native
    first, second = viewer.add_image(PHOTO, name="first"), viewer.add_image(PHOTO, name="second")
    viewer.add_points(name="dots")
    assert driver["image"] is first
    driver.set(image=second)
    second.name = "renamed"
    viewer.layers.move(1, 0)
    assert [listed.itemText(i) for i in range(listed.count())] == ["renamed", "first"]
    assert driver["image"] is second
    viewer.layers.remove(second)
    assert driver["image"] is first


def test_the_blend_sample_is_ready_whether_it_opens_before_or_after_the_widget(viewer, drive):
    driver = drive("Blend")
    opened = viewer.open_sample("napari-gfc", "blend")
    assert [driver[role] for role in ("target", "source", "mask")] == opened
    driver.dock.destroyOnClose()
    driver = drive("Blend")
    assert [driver[role] for role in ("target", "source", "mask")] == opened


def test_an_unsuitable_layer_gets_a_plain_message(viewer, drive, notices):
    viewer.add_image(PHOTO, name="photo")
    empty = viewer.add_labels(MASK * 0, name="<b>empty</b>")
    for name, settings, words in [
        ("Threshold gradient", {"volume": True}, "'photo' is a single plane"),
        ("Deflicker", {}, "choose a stack"),
        ("Blend", {}, "Source and target are one layer"),
        ("Integrate", {}, "The two slopes are one layer"),
        ("Remove seams", {}, "No grid"),
        ("Tone", {"effect": "compress_gradient", "mask": empty, "label": 3}, "has no label 3"),
        ("Heal", {}, "Mask '<b>empty</b>' is empty"),
    ]:
        driver = drive(name).set(**settings)
        driver.press("apply")
        driver.finish()
        assert words in driver["status"]
    assert (len(notices), len(viewer.layers)) == (7, 2)
    assert driver.widget.controls["status"].native.textFormat() == Qt.TextFormat.PlainText
    assert "<b>" not in notices[-1]


def test_tone_shows_and_runs_the_chosen_effect(viewer, drive):
    viewer.add_image(PHOTO)
    driver = drive("Tone").set(effect="scale_gradient", contrast=2, blue=0.25)
    hidden = {name for name, each in driver.widget.controls.items() if each.native.isHidden()}
    assert hidden & {"strength", "contrast", "blue", "gain"} == {"strength", "gain"}
    scaled = driver.apply().data
    assert_array_equal(scaled, gfc.scale_gradient(PHOTO, (2, 2, 0.5)))
    driver.set(effect="sharpen_edges", gain=1.5)
    assert_allclose(driver.apply().data, gfc.sharpen_edges(scaled, gain=1.5), atol=1)


def test_the_edge_map_becomes_a_layer_and_is_used(viewer, drive):
    viewer.add_image(PHOTO)
    driver = drive("Merge edges (GDM)")
    edges = driver.apply("add_edges")
    assert driver["edges"] is edges
    assert_array_equal(edges.data, gfc.detect_edges(PHOTO))


def test_found_tiles_are_shown_and_their_corrections_count(viewer, drive):
    (mosaic,) = viewer.open_sample("napari-gfc", "mosaic")
    driver = drive("Remove seams").set(shading=False)
    tiles = driver.apply("find_tiles")
    assert (driver["tiles"], len(np.unique(tiles.data))) == (tiles, 25)
    tiles.fill((100, 100), 0)
    result = driver.apply().data
    assert_array_equal(result[:200, :200], mosaic.data[:200, :200])
    assert (result[200:] != mosaic.data[200:]).mean() > 0.5


def test_new_curves_are_drawn_into_the_preview(viewer, drive):
    driver = drive("Diffusion curves").set(rows=40, columns=50)
    driver.press("new_curves")
    assert driver.preview() is None
    driver["curves"].add_paths([[(20, -5), (20, 55)]], edge_color="red", face_color="blue")
    assert_allclose(driver.preview().data[[0, -1], 25], [(1, 0, 0), (0, 0, 1)], atol=0.01)
    assert (viewer.layers.selection.active, driver["curves"].mode) == (driver["curves"], "add_path")


def test_a_recipe_is_saved_replayed_and_copied(viewer, drive, monkeypatch, tmp_path, notices):
    viewer.add_image(PHOTO, name='a "photo"')
    for dialog in ("getSaveFileName", "getOpenFileName"):
        monkeypatch.setattr(QFileDialog, dialog, lambda *_: (str(tmp_path / "recipe.json"), ""))
    driver = drive("Threshold gradient").set(threshold=0.3)
    result = driver.apply()
    driver.set(threshold=0.05).press("save")  # The selected result's, not the slider's.
    assert_array_equal(driver.apply("replay").data, result.data)
    driver.press("copy")
    monkeypatch.setattr(napari, "current_viewer", lambda: viewer)
    exec(QApplication.clipboard().text(), {})
    assert len(viewer.layers) == 4
    assert_array_equal(viewer.layers[-1].data, result.data)
    (tmp_path / "recipe.json").write_text("{")
    driver.press("replay")
    assert "is not JSON" in notices.pop()
