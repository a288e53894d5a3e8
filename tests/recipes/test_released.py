"""Recipes give the pixels that the release which wrote them gave. See released/write.py."""

import json
from pathlib import Path

import numpy as np
import pytest
from napari.components import ViewerModel
from numpy.testing import assert_allclose

from napari_gfc import layers

FOLDER = Path(__file__).with_name("released")
RECIPES = {
    (release, name): recipe
    for release in ("0.1.0", "0.2.0")
    for name, recipe in json.loads((FOLDER / f"{release}.json").read_bytes()).items()
}


@pytest.mark.parametrize(("release", "name"), RECIPES)
def test_a_released_recipe_gives_its_stored_pixels(release, name):
    recipe, viewer = RECIPES[release, name], ViewerModel()
    with np.load(FOLDER / f"{release}.npz") as stored:
        for original in ("photo", "patch", "grey", "slope"):
            viewer.add_image(stored[original], name=original, rgb=stored[original].ndim == 3)
        if recipe["format"] == 1:  # It holds no masks.
            viewer.add_labels(stored["mask"], name="mask")
        expected = stored[name]
    result = layers.replay(recipe, viewer).data
    assert result.dtype == expected.dtype
    rounding = 1e-4 * np.ptp(expected) if expected.dtype.kind == "f" else 1
    assert_allclose(result.astype(float), expected, atol=rounding, rtol=0)
