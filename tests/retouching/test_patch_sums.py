import numpy as np
import pytest

from napari_gfc.retouching import patch_sums
from napari_gfc.solver import cpu


@pytest.fixture(params=[4, 8])
def side(request):
    return request.param


def patch(planes, index, side):
    row, column = divmod(index, 30)
    return planes.reshape(-1, 20, 30)[:, row : row + side, column : column + side]


@pytest.mark.parametrize("distances", [cpu.patch_distances, patch_sums.patch_distances.__wrapped__])
def test_distances_are_weighted_squares_less_a_share_of_the_mean(distances, side, random):
    image, weights = random.random((3, 600), "f4"), random.random(600, "f4")
    targets, sources = np.array([0, 95]), np.array([[31, -1, 382], [95, 200, 7]])
    layout, discounts = patch_sums.Layout(30 * np.arange(side), side), np.float32([0, 0.5, 1])
    costs = distances(image, weights, layout, targets, sources, discounts)
    assert costs[0, 1] == np.inf
    for number, candidate in np.argwhere(sources >= 0):
        shares = patch(weights, targets[number], side) / patch(weights, targets[number], side).sum()
        change = patch(image, sources[number, candidate], side) - patch(
            image, targets[number], side
        )
        expected = (shares * change**2).sum() - discounts @ (shares * change).sum((1, 2)) ** 2
        assert costs[number, candidate] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("add", [cpu.add_patches, patch_sums.add_patches.__wrapped__])
def test_overlapping_patches_add_up(add, side, random):
    image, window = random.random((2, 600), "f4"), random.random((side, side), "f4")
    targets, sources, confidence = np.array([0, 32]), np.array([382, 7]), np.float32([2, 3])
    sums, expected, shares = np.zeros((3, 600), "f4"), np.zeros((3, 600)), np.float32([0, 0.5])
    layout = patch_sums.Layout(30 * np.arange(side), side)
    add(sums, image, layout, targets, sources, confidence, window.ravel(), shares)
    for target, source, weight in zip(targets, sources, confidence, strict=True):
        copied = patch(image, source, side)
        change = shares * (patch(image, target, side) - copied).mean((1, 2))
        patch(expected, target, side)[:2] += weight * window * (copied + change[:, None, None])
        patch(expected, target, side)[2] += weight * window
    np.testing.assert_allclose(sums, expected, atol=1e-5)
