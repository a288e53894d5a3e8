"""Sums of shifted lines, and the filters that are made of them."""

import numpy as np
import pytest
from scipy import ndimage

from napari_gfc.repairs.mosaics import sums

MODES = {"symmetric": "reflect", "edge": "nearest", "reflect": "mirror", "wrap": "wrap"}


@pytest.fixture(autouse=True, params=["compiled", "uncompiled"])
def _both_twins(request):
    if request.param == "uncompiled":
        request.getfixturevalue("uncompiled")


@pytest.mark.parametrize("width", [1, 64, 150])
def test_lines_are_shifted_and_summed_with_zeros_beyond_them(width, random):
    lines, weights = random.random((5, 170)), random.random(7)
    chosen, starts = random.integers(-2, 7, (9, 7)), random.integers(-200, 200, (9, 7))
    expected = np.zeros((9, width))
    for number, term, x in np.ndindex(9, 7, width):
        line, place = chosen[number, term], starts[number, term] + x
        if 0 <= line < 5 and 0 <= place < 170:
            expected[number, x] += weights[term] * lines[line, place]
    found = sums.line_sums(lines, chosen, starts, width, weights)
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("order", ["C", "F"])
def test_filters_equal_those_of_scipy(mode, order, random):
    values = random.random((3, 20, 70)).copy(order)
    for axis in 0, 1, -1:
        for weights in random.random(1), random.random(4), random.random(9):
            expected = ndimage.correlate1d(values, weights, axis, mode=MODES[mode])
            np.testing.assert_allclose(sums.correlated(values, weights, axis, mode), expected, 1e-5)
    expected = ndimage.gaussian_filter(values, 1.5, axes=(1, 2))
    np.testing.assert_allclose(sums.blurred(values, 1.5, 1, 2), expected, 1e-5)
