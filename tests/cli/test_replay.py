import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from napari.layers import Image
from numpy.testing import assert_array_equal
from skimage.io import imread, imsave

import napari_gfc as gfc
from napari_gfc import layers


def save(operation="threshold_gradient", inputs=("image",), **parameters):
    recipe = {"format": 1, "operation": operation, "inputs": dict.fromkeys(inputs, "a layer")}
    Path("r.json").write_text(json.dumps(recipe | {"parameters": parameters}))


def test_a_recipe_tuned_on_a_layer_runs_on_files(cli, images):
    tuned = layers.threshold_gradient(Image(images["photo"], contrast_limits=(0, 200)), 0.05)
    Path("r.json").write_text(json.dumps(tuned.metadata["napari_gfc"]))
    cli("replay r.json photo.png source.png --output a/b")
    assert_array_equal(imread("a/b/photo.png"), tuned.data)
    expected = gfc.threshold_gradient(images["source"], 0.05, value_range=(0, 200))
    assert_array_equal(imread("a/b/source.png"), expected)


def test_one_bad_file_is_reported_and_the_rest_go_on(cli, images):
    save()
    Path("cut.png").write_bytes(Path("photo.png").read_bytes()[:3000])
    result = cli("replay r.json photo.png cut.png stack.tif --output out", code=1)
    problem, summary = (line for line in result.stderr.splitlines() if "clipped" not in line)
    assert problem.startswith("error: cut.png: is truncated")
    assert summary == "error: 1 of 3 files failed"
    assert sorted(path.name for path in Path("out").iterdir()) == ["photo.png", "stack.tif"]
    assert_array_equal(
        tifffile.imread("out/stack.tif"), gfc.threshold_gradient(images["stack"], 0.1)
    )


@pytest.mark.parametrize("first", ["photo.png", "grey.png"])
def test_a_recipe_for_planes_solves_y_and_x_of_any_file(cli, images, first):
    cli(f"compress {first} tuned.png")
    cli("replay tuned.png photo.png grey.png stack.tif --output out --suffix ome.tif")
    for name in ("photo", "grey", "stack"):
        expected = gfc.compress_gradient(images[name])
        assert_array_equal(tifffile.imread(f"out/{name}.ome.tif"), expected)


@pytest.mark.filterwarnings("default:the recipe's axes")
def test_a_recipe_never_takes_channels_for_depth(cli, images):
    stack = np.stack([images["stack"], images["stack"] // 3])
    tifffile.imwrite("czyx.ome.tif", stack, metadata={"axes": "CZYX"})
    tifffile.imwrite("zcyx.tif", stack.swapaxes(0, 1), imagej=True, metadata={"axes": "ZCYX"})
    save("deflicker", ["stack"], axis=0)
    assert "using Z" in cli("replay r.json czyx.ome.tif --output out").stderr
    expected = gfc.deflicker(stack, axis=1, model="gain", dark=0, keep_events=False, nodata=None)
    assert_array_equal(tifffile.imread("out/czyx.ome.tif"), expected)
    save(axes=[-3, -2, -1])
    result = cli("replay r.json zcyx.tif photo.png --output out", code=1)
    assert "using ZYX" in result.stderr
    assert "photo.png has the axes YX, and no Z" in result.stderr
    expected = gfc.threshold_gradient(stack, 0.1, axes=(1, 2, 3)).swapaxes(0, 1)
    assert_array_equal(tifffile.imread("out/zcyx.tif"), expected)


def test_results_stay_unless_overwritten(cli, images):
    save()
    Path("out").mkdir()
    Path("out/grey.png").write_text("old")
    assert "--overwrite" in cli("replay r.json grey.png --output out", code=1).stderr
    assert Path("out/grey.png").read_text() == "old"
    cli("replay r.json grey.png --output out --overwrite")
    assert_array_equal(imread("out/grey.png"), gfc.threshold_gradient(images["grey"], 0.1))


@pytest.mark.usefixtures("images")
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("r.json grey.png --output out", "needs --with mask=FILE"),
        ("r.json grey.png --output out --with mask", "needs --with mask=FILE"),
        ("r.json grey.png --output . --with mask=mask.png --overwrite", "is an input"),
        ("r.json grey.png --output photo.png --with mask=mask.png", "must be a folder"),
        ("r.json grey.png a/GREY.png --output out --with mask=mask.png", "2 inputs would all"),
        ("r.json grey.png --output out --with mask=mask.png --suffix gif", "--suffix is 'gif'"),
        ("photo.png grey.png --output out", "carries no recipe"),
        ("absent.json grey.png --output out", "absent.json: No such file"),
    ],
)
def test_a_slip_that_concerns_all_files_is_refused_before_any(refused, line, cause):
    save("heal", ["image", "mask"])
    assert cause in refused(f"replay {line}")


@pytest.mark.usefixtures("images")
def test_a_recipe_has_a_size_limit_and_names_only_edits(refused):
    save(method="x" * 1_000_000)
    assert "the limit for a recipe" in refused("replay r.json grey.png --output out")
    save("clear_cache")
    assert "must be one of" in refused("replay r.json grey.png --output out")


@pytest.fixture
def chain(cli, images):
    """The pixels of c.png, which two commands made from grey.png."""
    cli("heal grey.png mask.png b.png")
    cli("compress b.png c.png")
    return gfc.compress_gradient(gfc.heal(images["grey"], images["mask"]))


def test_an_output_replays_every_command_that_made_it_from_the_raw_file_alone(cli, chain):
    Path("mask.png").unlink()
    assert not cli("replay c.png grey.png --output out").stderr
    assert_array_equal(imread("out/grey.png"), chain)
    cli("replay out/grey.png grey.png --output again --suffix tif")
    assert_array_equal(imread("again/grey.tif"), chain)


def test_a_file_that_has_had_the_first_edits_gets_the_rest(cli, images, chain):
    cli("heal photo.png mask.png other.png")
    cli("replay c.png b.png other.png --output out")
    assert_array_equal(imread("out/b.png"), chain)
    assert_array_equal(imread("out/other.png"), gfc.compress_gradient(imread("other.png")))
    cli("replay c.png grey.png --output out --last-step")
    assert_array_equal(imread("out/grey.png"), gfc.compress_gradient(images["grey"]))


@pytest.mark.usefixtures("chain")
def test_another_image_is_warned_of_and_must_fit_the_recorded_mask(cli, images):
    imsave("other.png", other := images["grey"][::-1])
    imsave("small.png", other[:50])
    result = cli("replay c.png other.png small.png --output out", code=1)
    warning, error, _ = result.stderr.splitlines()
    assert warning.startswith("warning: 'other.png' is not the original")
    assert "mask.png has shape (64, 80) but small.png has shape (50, 80)" in error
    imsave("top.png", images["mask"][:50])
    cli("replay c.png small.png --output out --with mask.png=top.png")
    expected = gfc.compress_gradient(gfc.heal(other[:50], images["mask"][:50]))
    assert_array_equal(imread("out/small.png"), expected)


def test_a_source_that_was_the_target_can_be_another_file(cli, images):
    cli("blend photo.png photo.png mask.png moved.png --offset 9,9")
    cli("replay moved.png photo.png --output out --with source=source.png")
    expected = gfc.blend(images["photo"], images["source"], images["mask"], offset=(9, 9))
    assert_array_equal(imread("out/photo.png"), expected)


def test_a_history_of_one_channel_runs_on_each(cli, images):
    stack = np.stack([images["stack"], images["stack"] // 3], 1)
    tifffile.imwrite("zcyx.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    edges = layers.detect_edges(layers.compress_gradient(Image(stack[:, 1])), detector="gradient")
    result = layers.scale_gradient(edges, 0.5)
    layers.save_recipe(result.metadata["napari_gfc"], "r.json")
    assert not cli("replay r.json zcyx.tif --output out").stderr
    assert_array_equal(tifffile.imread("out/zcyx.tif")[:, 1], result.data)
