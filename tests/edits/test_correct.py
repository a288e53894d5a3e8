"""Corrections from end to end: found, kept, and applied to arrays, layers and files."""

import csv

import dask
import dask.array as da
import numpy as np
import pytest
import torch
from napari.components import ViewerModel
from napari.layers import Image
from numpy.testing import assert_allclose, assert_array_equal
from repairs.mosaics.scenes import specimen, stitched

import napari_gfc as gfc
from napari_gfc import layers
from napari_gfc.layers.io import read_layers, write_layers

RANDOM = np.random.default_rng(0)
SCENE = specimen((96, 128))
FLICKERING = np.uint16(SCENE * np.exp(RANDOM.normal(0, 0.1, (12, 1, 1))) + 100)
TILTED = np.uint16(SCENE * np.exp(RANDOM.normal(0, 0.1, (12, 1, 1)) * np.linspace(-1, 1, 128)))
STRIPED = np.uint16(SCENE * np.exp(RANDOM.normal(0, 0.08, (96, 1))))
COLOUR = np.uint8(np.dstack([STRIPED / 40, STRIPED / 50, STRIPED / 60]))
CASES = {
    "even": (FLICKERING, "flicker", gfc.deflicker, {"dark": 100}),
    "uneven": (TILTED, "flicker", gfc.deflicker, {}),
    "seams": (np.uint16(stitched((4, 4), (40, 40))[0]), "seams", gfc.remove_seams, {"tiles": 40}),
    "stripes": (STRIPED, "stripes", gfc.remove_stripes, {"angle": 0}),
    "colour": (COLOUR, "stripes", gfc.remove_stripes, {"angle": 0}),
}


@pytest.mark.parametrize("suffix", ["tif", "zarr"])
@pytest.mark.parametrize("case", CASES)
def test_a_saved_correction_gives_the_repairs_pixels(case, suffix, tmp_path):
    image, word, repair, options = CASES[case]
    found, expected = gfc.find_correction(image, word, **options), repair(image, **options)
    assert (expected != image).any()
    gfc.save_correction(found, path := tmp_path / f"correction.{suffix}")
    opened = gfc.load_correction(path)
    assert opened.found == found.found
    for correction in found, opened, gfc.load_correction(path, lazy=True):
        assert_array_equal(gfc.apply_correction(image, correction), expected)


@pytest.mark.parametrize("limit", ["128MiB", "16KiB"])
@pytest.mark.parametrize("case", ["even", "uneven", "seams", "stripes"])
def test_both_halves_work_lazily(case, limit):
    image, word, repair, options = CASES[case]
    lazy = da.from_array(image[-5:] if image.ndim > 2 else image, 64)
    with dask.config.set({"array.chunk-size": limit}):
        result = gfc.apply_correction(lazy, gfc.find_correction(lazy, word, **options))
        assert isinstance(result, da.Array)
        assert_allclose(result.compute(), repair(lazy.compute(), **options), atol=1)


def test_a_correction_applies_to_other_images():
    correction = gfc.find_correction(STRIPED, "stripes", angle=0)
    others = RANDOM.uniform(1, 9, (2, 3, 96, 128)).astype(np.float32)
    assert_allclose(gfc.apply_correction(others, correction), others * correction.gain, rtol=1e-6)
    colour = torch.tensor(others[0].transpose(1, 2, 0), requires_grad=True)
    gfc.apply_correction(colour, correction).sum().backward()
    assert_allclose(colour.grad[..., 1], np.broadcast_to(correction.gain, (96, 128)))


@pytest.mark.parametrize("kind", [np.asarray, da.from_array])
def test_measured_frames_give_back_the_light_in_each_channel(kind):
    shading = np.stack([np.linspace(0.5, 1.5, 128), np.linspace(1.2, 0.8, 128)])[:, None]
    dark, light = RANDOM.normal(100, 5, (96, 128)), np.stack([SCENE, SCENE[::-1]])
    flat = [[[900]], [[4000]]] * shading + dark
    image = np.stack([light * shading + dark] * 3)
    result = gfc.apply_correction(kind(image), flat=kind(flat), dark=dark, channel_axis=1)
    assert_allclose(result, [light] * 3, rtol=1e-5)


def test_the_frames_come_before_a_correction():
    correction = gfc.Correction(np.float32([[2]]), np.float32([[1]]), {})
    assert gfc.apply_correction(np.float32([[30]]), correction, dark=10).item() == 41


def test_dead_pixels_of_a_flat_frame_get_no_gain_and_a_warning():
    with pytest.warns(UserWarning, match="25 % of flat is missing or no brighter than dark"):
        result = gfc.apply_correction(np.float32([[7, 7, 7, 7]]), flat=[[3, 5, 4, 1]], dark=1)
    assert_allclose(result, [[9, 4.5, 6, 6]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "nothing to apply"),
        ({"correction": RANDOM.random((2, 96, 100))}, r"shape \(96, 100\) but image has shape"),
        ({"correction": SCENE}, "first axis must have length 2"),
        ({"correction": "saved.tif"}, "open it with load_correction"),
        ({"flat": SCENE.T}, r"flat has shape \(128, 96\) but image has shape \(96, 128\)"),
        ({"dark": FLICKERING}, r"dark has shape \(12, 96, 128\)"),
        ({"dark": np.nan}, "dark is nan"),
        ({"flat": SCENE, "dark": 1e6}, "nowhere brighter than dark"),
    ],
)
def test_what_does_not_fit_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gfc.apply_correction(SCENE, **options)


def test_an_unknown_repair_and_a_file_that_is_no_correction_are_refused(tmp_path):
    with pytest.raises(ValueError, match="repair is 'dust'; it must be one of"):
        gfc.find_correction(SCENE, "dust")
    correction = gfc.find_correction(FLICKERING, "flicker")
    with pytest.raises(ValueError, match="a correction needs floats"):
        gfc.save_correction(correction, tmp_path / "correction.png")
    save_layer(tmp_path / "image.tif", Image(SCENE))
    with pytest.raises(ValueError, match=r"image.tif: correction has shape \(96, 128\)"):
        gfc.load_correction(tmp_path / "image.tif")


def save_layer(path, layer):
    write_layers(str(path), [layer.as_layer_data_tuple()])


@pytest.mark.parametrize("case", CASES)
def test_a_layer_of_a_correction_is_saved_opened_applied_and_replayed(case, tmp_path):
    data, word, repair, options = CASES[case]
    viewer = ViewerModel()
    image = viewer.add_image(data, name="raw", rgb=case == "colour")
    image.scale, image.translate = [0.5] * image.ndim, [7] * image.ndim
    correction = layers.find_correction(image, word, **options)
    covered = (each._extent_world_augmented[:, -2:] for each in (correction, image))
    assert_allclose(*covered)
    save_layer(tmp_path / "correction.tif", correction)
    ((pixels, keywords, _),) = read_layers(str(tmp_path / "correction.tif"))
    result = layers.apply_correction(image, Image(pixels, **keywords))
    assert_array_equal(result.data, repair(data, **options))
    assert_array_equal(layers.replay(result.metadata["napari_gfc"], viewer).data, result.data)
    assert gfc.load_correction(tmp_path / "correction.tif").found["repair"] == word


def test_a_flat_frame_of_another_size_is_not_stretched_over_a_layer():
    with pytest.raises(ValueError, match=r"flat has shape \(48, 64\) but image has shape"):
        layers.apply_correction(Image(SCENE), flat=Image(SCENE[::2, ::2], scale=(2, 2)))


def test_the_recipe_and_the_methods_say_what_was_found_or_that_nothing_changed(tmp_path):
    steadied = layers.deflicker(Image(FLICKERING), dark=100)
    recipe = layers.scale_gradient(layers.remove_stripes(steadied), 1).metadata["napari_gfc"]
    layers.save_recipe(recipe, tmp_path / "recipe.json")
    recipe = layers.load_recipe(tmp_path / "recipe.json")
    found = recipe["history"][1]["found"]
    assert (found["kind"], found["dark"], "profile" in found) == ("even", [100], False)
    text = layers.as_methods(recipe)
    assert text.count("which changed nothing") == 2
    assert "Step 1 reported: “Corrected flicker with one gain a plane. Gains run from" in text
    recipe["history"][1]["found"]["summary"] = 3
    with pytest.raises(ValueError, match="'found' is damaged"):
        layers.as_methods(recipe)


def test_the_table_has_a_row_for_each_channel_and_plane_and_no_formula(tmp_path):
    stack = np.stack([FLICKERING, TILTED], 1)
    found = gfc.find_correction(stack, "flicker", channel_axis=1).found
    gfc.save_findings([("=1+1", found)], tmp_path / "found.csv")
    with (tmp_path / "found.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(row["channel"], row["plane"]) for row in rows] == [
        (str(channel), str(plane)) for channel, plane in np.ndindex(2, 12)
    ]
    assert_allclose([float(row["before"]) for row in rows], stack.mean((2, 3)).T.ravel(), 1e-4)
    assert rows[0]["image"] == "'=1+1"
