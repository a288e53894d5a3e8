"""``amount`` fades from the input to the whole edit, in every edit and by every way in."""

import dask.array as da
import numpy as np
import pytest
import tifffile
import torch
from napari.components import ViewerModel
from numpy.testing import assert_allclose, assert_array_equal
from skimage import data
from typer.testing import CliRunner

import napari_gfc as gfc
from napari_gfc import layers
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.cli.app import app

GREY = data.camera()[100:164, 200:280]
MASK = np.pad(np.ones((20, 30), bool), ((20, 24), (25, 25)))
STACK = np.uint8(GREY * np.array([0.7, 0.7, 1, 0.7, 0.7])[:, None, None])
STRIPED = np.uint8(GREY * np.random.default_rng(0).uniform(0.6, 1, 80))
TILED = np.uint8(GREY * np.kron([[1, 0.6], [0.7, 0.9]], np.ones((32, 40))))

# An image, and the arguments with which an edit changes it. The others need none.
CALLS = {
    "apply_correction": (GREY, {"dark": 20}),
    "blend": (GREY, {"source": GREY[::-1], "mask": MASK}),
    "deflicker": (STACK, {}),
    "edit_gradient": (GREY, {"function": torch.neg}),
    "heal": (GREY, {"mask": MASK}),
    "merge_edges": (GREY, {"detector": "gradient"}),
    "remove_seams": (TILED, {"tiles": (32, 40)}),
    "remove_stripes": (STRIPED, {"angle": 90}),
    "scale_gradient": (GREY, {"gain": 3}),
    "sharpen_edges": (GREY, {"detector": "gradient"}),
    "threshold_gradient": (GREY, {"threshold": 0.1}),
}
EDITS = [name for name, each in OPERATIONS.items() if each.yields == "intensities"]


@pytest.mark.parametrize("name", EDITS)
def test_every_edit_fades_from_its_input_to_its_result(name):
    image, arguments = CALLS.get(name, (GREY, {}))
    edit = getattr(gfc, name)
    whole = edit(image, **arguments).astype(float)
    assert np.abs(whole - image).max() > 8
    assert_array_equal(edit(image, **arguments, amount=0), image, strict=True)
    part = edit(image, **arguments, amount=0.25)
    assert_allclose(part, 0.75 * image + 0.25 * whole, atol=0.7)
    if OPERATIONS[name].lazy:
        lazy = edit(da.from_array(image, 32), **arguments, amount=0.25)
        assert_allclose(lazy.compute(), part.astype(float), atol=1)


@pytest.mark.parametrize("amount", [-0.1, 1.5, np.nan, "half"])
def test_an_amount_beyond_its_range_is_refused(amount):
    with pytest.raises((TypeError, ValueError), match="amount"):
        gfc.heal(GREY, MASK, amount=amount)


def test_a_missing_pixel_is_filled_at_any_amount_but_0():
    holed = np.where(MASK, np.nan, GREY).astype(np.float32)
    assert_array_equal(gfc.heal(holed, MASK, amount=0), holed)
    assert_array_equal(gfc.heal(holed, MASK, amount=0.3), gfc.heal(holed, MASK))
    assert_array_equal(gfc.heal(np.ma.masked_array(GREY, MASK), MASK, amount=0).mask, MASK)


def test_derivatives_fade_too():
    def slope(amount):
        image = torch.tensor(GREY, dtype=torch.float64, requires_grad=True)
        gfc.scale_gradient(image, 3, amount=amount)[5, 5].backward()
        return image.grad[5, 5].item()

    assert slope(0.5) == pytest.approx((1 + slope(1)) / 2)


def test_a_faded_correction_gives_the_faded_repair():
    image = STRIPED.astype(np.float32)
    correction = gfc.find_correction(image, "stripes", angle=90, amount=0.4)
    repaired = gfc.remove_stripes(image, angle=90, amount=0.4)
    assert_allclose(gfc.apply_correction(image, correction), repaired, rtol=1e-5)


def test_layers_recipes_and_commands_take_it(tmp_path):
    viewer, expected = ViewerModel(), gfc.scale_gradient(GREY, 2, amount=0.5)
    layer = viewer.add_image(GREY)
    result = layers.scale_gradient(layer, 2, amount=0.5)
    assert_array_equal(result.data, expected)
    assert_array_equal(layers.replay(result.metadata["napari_gfc"], viewer).data, expected)
    assert "amount" not in layers.scale_gradient(layer, 2).metadata["napari_gfc"]["parameters"]
    tifffile.imwrite(given := tmp_path / "in.tif", GREY)
    line = ["scale", str(given), str(tmp_path / "out.tif"), "--gain", "2", "--amount", "0.5"]
    assert CliRunner().invoke(app, line).exit_code == 0
    assert_array_equal(tifffile.imread(tmp_path / "out.tif"), expected)
