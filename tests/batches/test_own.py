"""What each image of a batch has of its own, and what all share."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from napari.layers import Image, Labels
from numpy.testing import assert_array_equal
from skimage.io import imsave

import napari_gfc as gfc
from napari_gfc import layers
from napari_gfc.files import read_image


def recipe_of(layer):
    return layer.metadata["napari_gfc"]


def spot(at):
    return np.uint8(np.hypot(*np.indices((40, 48)) - at) < 5)


def test_every_step_runs_even_on_a_file_that_has_had_the_first(batch, cli, scene):
    scene(0, "a.tif")
    cli("scale a.tif raw.tif --gain 0.5")
    cli("threshold raw.tif tuned.tif --threshold 0.05")
    batch("tuned.tif", "raw.tif", "out")
    expected = gfc.threshold_gradient(gfc.scale_gradient(tifffile.imread("raw.tif"), 0.5), 0.05)
    assert_array_equal(tifffile.imread("out/raw.tif"), expected)


def test_a_range_is_read_again_unless_the_user_set_it(batch, scene):
    tuned, bright = Image(scene(0)), scene(9, "raw/b.tif")
    read = layers.threshold_gradient(tuned, 0.05)
    typed = layers.threshold_gradient(tuned, 0.05, value_range=tuple(tuned.contrast_limits))
    by_hand = recipe_of(read) | {"parameters": {"threshold": 0.05, "value_range": [0, 900]}}
    cases = [
        (recipe_of(read), {}, None),
        (recipe_of(read), {"as_tuned": True}, tuple(tuned.contrast_limits)),
        (recipe_of(typed), {}, tuple(tuned.contrast_limits)),
        (by_hand, {}, (0, 900)),
    ]
    tuned.contrast_limits = 500, 1500
    cases.append((recipe_of(layers.threshold_gradient(tuned, 0.05)), {}, (500, 1500)))
    for recipe, options, limits in cases:
        batch(recipe, "raw", "out", **options)
        expected = gfc.threshold_gradient(bright, 0.05, value_range=limits)
        assert_array_equal(tifffile.imread("out/b.tif"), expected)
        assert limits is None or not np.array_equal(expected, gfc.threshold_gradient(bright, 0.05))


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_each_output_is_what_the_same_steps_give_on_its_own_layer(batch, scene, dtype):
    def steps(image):
        return layers.threshold_gradient(layers.scale_gradient(Image(image), 0.4), 0.05)

    tifffile.imwrite("b.tif", other := (scene(3) // 90).astype(dtype))
    batch(recipe_of(steps(scene(0))), "b.tif", "out")
    assert_array_equal(tifffile.imread("out/b.tif"), steps(other).data)


def test_a_spacing_is_each_files_own(batch, cli, scene):
    volume = np.stack([scene(n) for n in range(5)])
    for name, step in (("tuned", 1.0), ("coarse", 6.0)):
        calibration = {"axes": "ZYX", "spacing": step, "unit": "um"}
        tifffile.imwrite(
            f"{name}.tif", volume, imagej=True, resolution=(1, 1), metadata=calibration
        )
    cli("threshold tuned.tif first.tif --threshold 0.05 --volume")
    batch("first.tif", "coarse.tif", "out")
    expected = gfc.threshold_gradient(volume, 0.05, axes=(0, 1, 2), spacing=(6, 1, 1))
    assert_array_equal(tifffile.imread("out/coarse.tif"), expected)
    assert not np.array_equal(expected, tifffile.imread("first.tif"))
    chosen = layers.threshold_gradient(Image(volume), 0.05, axes=(0, 1, 2), spacing=(2, 1, 1))
    batch(recipe_of(chosen), "coarse.tif", "out")
    assert_array_equal(tifffile.imread("out/coarse.tif"), chosen.data)


def mosaic(pitch):
    random, tiles = np.random.default_rng(pitch), np.indices((160, 160)) // pitch
    gains = random.uniform(0.7, 1.3, (9, 9))[tuple(tiles)]
    return np.uint16(gains * random.normal(1000, 5, (160, 160)))


def test_tiles_that_were_found_are_found_again(batch):
    tuned = Image(mosaic(40), name="tuned")
    tifffile.imwrite("b.tif", other := mosaic(32))
    seamless = layers.remove_seams(tuned, layers.find_tiles(tuned), shading=False)
    (row,) = batch(recipe_of(seamless), "b.tif", "out").rows
    expected = gfc.remove_seams(other, gfc.find_tiles(other), shading=False)
    assert_array_equal(tifffile.imread("out/b.tif"), expected)
    assert expected.std() < other.std() / 2
    assert "32" in row.found


def test_one_correction_serves_all(batch, cli):
    tifffile.imwrite("tuned.tif", mosaic(40))
    tifffile.imwrite("b.tif", other := mosaic(32))
    correction = gfc.find_correction(mosaic(40), "seams", tiles=40)
    gfc.save_correction(correction, "gains.tif")
    corrected = gfc.apply_correction(other, correction)
    batch("gains.tif", "b.tif", "out")
    assert_array_equal(tifffile.imread("out/b.tif"), corrected)
    cli("seams tuned.tif even.tif --pitch 40")
    cli("scale even.tif soft.tif --gain 0.5")
    batch("soft.tif", "b.tif", "out", others={"correction": "gains.tif"})
    assert_array_equal(tifffile.imread("out/b.tif"), gfc.scale_gradient(corrected, 0.5))


@pytest.fixture
def healed(scene):
    """A recipe that heals a spot, and then does something else."""
    return recipe_of(layers.scale_gradient(layers.heal(Image(scene(0)), Labels(spot(8))), 0.5))


def test_masks_are_matched_by_name(batch, scene, healed):
    masks = {"a": "a.png", "one/a": "one/a_mask.tif", "two/b": "b.tif", "c": None}
    images = {name: scene(n, f"raw/{name}.tif") for n, name in enumerate(masks)}
    Path("raw/masks/one").mkdir(parents=True)
    for number, mask in enumerate(filter(None, masks.values())):
        imsave(f"raw/masks/{mask}", spot(15 + 5 * number), check_contrast=False)
    report = batch(healed, "raw", "out", others={"mask": "raw/masks"})
    assert str(report) == "4 images: 3 done, 1 failed"
    assert report.failed[0].message.startswith("has no mask")
    for number, name in enumerate(list(masks)[:3]):
        expected = gfc.scale_gradient(gfc.heal(images[name], spot(15 + 5 * number)), 0.5)
        assert_array_equal(tifffile.imread(f"out/{name}.tif"), expected)
    tifffile.imwrite("raw/masks/b.tif", spot(9))
    rows = batch(healed, "raw", "out", others={"mask": "raw/masks"}).rows
    assert [row.input.name for row in rows if row.status == "done"] == ["b.tif"]


def test_masks_beside_their_images_are_matched_by_a_pattern(batch, scene, healed):
    image = scene(1, "raw/a.tif")
    tifffile.imwrite("raw/a dust.tif", spot(20))
    (row,) = batch(healed, "raw", "out", others={"mask": "raw/* dust.tif"}).rows
    expected = gfc.scale_gradient(gfc.heal(image, spot(20)), 0.5)
    assert_array_equal(tifffile.imread(row.output), expected)


def test_a_recorded_mask_serves_all_and_a_missing_input_is_asked_for_once(batch, scene, healed):
    image = scene(1, "a.tif")
    batch(healed, "a.tif", "out")
    expected = gfc.scale_gradient(gfc.heal(image, spot(8)), 0.5)
    assert_array_equal(tifffile.imread("out/a.tif"), expected)
    flattened = layers.apply_correction(Image(scene(0)), flat=Image(scene(2), name="field"))
    with pytest.raises(ValueError, match="needs --with flat=FILE"):
        batch(recipe_of(flattened), "a.tif", "out")


def test_channels_get_their_own_steps_and_guide_each_other(batch, scene):
    def steps(nuclei, membranes):
        edges = layers.detect_edges(Image(membranes, name="FITC"), detector="gradient")
        return layers.sharpen_edges(Image(nuclei, name="DAPI"), edges=edges)

    channels = np.stack([scene(4), scene(5)])[:, :32]
    names = {"axes": "CYX", "Channel": {"Name": ["DAPI", "FITC"]}}
    tifffile.imwrite("b.ome.tif", channels, metadata=names)
    batch({"channels": [recipe_of(steps(scene(0), scene(1))), None]}, "b.ome.tif", "out")
    written = read_image("out/b.ome.tif")
    assert_array_equal(written.data, [steps(*channels).data, channels[1]])
    assert written.channel_names == ("DAPI", "FITC")


def test_a_recipe_of_an_old_release_keeps_its_range_and_says_so(batch, recipe, scene):
    image = scene(3, "a.tif")
    recipe |= {"version": "0.2.0", "parameters": {"threshold": 0.05, "value_range": [0, 900]}}
    with pytest.warns(UserWarning, match="serve all images"):
        batch(recipe, "a.tif", "out")
    expected = gfc.threshold_gradient(image, 0.05, value_range=(0, 900))
    assert_array_equal(tifffile.imread("out/a.tif"), expected)
