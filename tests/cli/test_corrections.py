import csv
from pathlib import Path

import numpy as np
import pytest
import tifffile
from napari.layers import Image
from numpy.testing import assert_array_equal

import napari_gfc as gfc
from napari_gfc import layers


@pytest.mark.parametrize("lazy", ["", "--lazy"])
def test_a_correction_is_written_and_gives_the_repairs_pixels(cli, images, lazy):
    cli(f"deflicker stack.tif gains.tif --as-correction --found found.csv {lazy}")
    cli(f"correct stack.tif out.tif --correction gains.tif {lazy}")
    assert_array_equal(tifffile.imread("out.tif"), gfc.deflicker(images["stack"]))
    assert gfc.load_correction("gains.tif").gain.shape == (6, 1, 1)
    rows = csv.DictReader(Path("found.csv").read_text("utf-8-sig").splitlines())
    means = [float(row["before"]) for row in rows]
    assert np.allclose(means, images["stack"].mean((1, 2)), rtol=1e-3)


def test_axes_are_matched_by_their_letters(cli, images):
    channels = np.stack([images["stack"]] * 6, 1)
    tifffile.imwrite("zcyx.tif", channels, imagej=True, metadata={"axes": "ZCYX"})
    cli("deflicker stack.tif gains.tif --as-correction")
    cli("correct zcyx.tif out.tif --correction gains.tif")
    assert_array_equal(tifffile.imread("out.tif")[:, 4], gfc.deflicker(images["stack"]))
    cli("deflicker zcyx.tif all.tif --as-correction")
    cli("correct zcyx.tif again.tif --correction all.tif")
    assert_array_equal(tifffile.imread("again.tif"), tifffile.imread("out.tif"))


def test_a_replay_finds_the_correction_again_or_takes_the_stored_one(cli, images):
    cli("deflicker stack.tif gains.tif --as-correction")
    cli("correct stack.tif out.tif --correction gains.tif")
    for folder, more in ("again", ""), ("given", "--with correction=gains.tif"):
        cli(f"replay out.tif stack.tif --output {folder} {more}")
        assert_array_equal(tifffile.imread(f"{folder}/stack.tif"), tifffile.imread("out.tif"))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("correct stack.tif out.tif", "nothing to apply"),
        ("correct grey.png out.tif --flat stack.tif", "flat has shape (6, 64, 80)"),
        ("correct stack.tif out.tif --correction grey.png", "first axis must have length 2"),
        ("stripes grey.png out.png --as-correction", "a correction needs floats"),
        ("deflicker stack.tif out.tif --found stack.tif", "a file of its own"),
        ("deflicker stack.tif out.tif --found nowhere/found.csv", "folder does not exist"),
    ],
)
def test_what_does_not_fit_is_refused(refused, images, line, words):
    assert words in refused(line)


def test_each_channel_of_a_file_has_its_own_findings(cli, images):
    channels = np.stack([images["stack"], images["stack"][:1].repeat(6, 0)], 1)
    tifffile.imwrite("zcyx.tif", channels, imagej=True, metadata={"axes": "ZCYX"})
    cli("deflicker zcyx.tif out.tif")
    first, second = layers.load_recipe("out.tif")["found"]["range"]
    assert first[0] < 0.95
    assert second == [1, 1]


@pytest.mark.parametrize("rows", [128, 96])
def test_a_recipe_of_layers_that_shared_runs_on_another_file(cli, random, rows):
    def striped(rows):
        return np.float32(random.normal(1000, 60, (3, rows, 160)) * random.normal(1, 0.02, 160))

    made_on = [Image(each, name=f"c{number}") for number, each in enumerate(striped(128))]
    result = layers.remove_stripes(made_on[1], channels=made_on)
    layers.save_recipe(result.metadata["napari_gfc"], "recipe.json")
    tifffile.imwrite("cyx.tif", other := striped(rows), imagej=True, metadata={"axes": "CYX"})
    cli("replay recipe.json cyx.tif --output out")
    expected = gfc.remove_stripes(other, channel_axis=0)
    assert np.allclose(tifffile.imread("out/cyx.tif"), expected, rtol=1e-4)
