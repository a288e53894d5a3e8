import dask.array as da
import numpy as np
import pytest
import torch

import napari_gfc as gfc

Y, X = np.indices((80, 50)) * np.reshape([0.25, 0.6], (2, 1, 1))
BUMP = 3 * np.exp(-((Y - 9) ** 2 + (X - 14) ** 2) / 18)
HEIGHT, DOWN, ACROSS = (
    0.2 * Y - 0.1 * X + BUMP,
    0.2 - BUMP * (Y - 9) / 9,
    -0.1 - BUMP * (X - 14) / 9,
)


@pytest.mark.parametrize(
    ("slopes", "convention"),
    [
        ((DOWN, ACROSS), {}),
        ((-DOWN, ACROSS), {"flip_y": True}),
        ((-ACROSS, DOWN), {"flip_y": True, "swap": True}),
        ((ACROSS, -DOWN), {"rotation": 90}),
    ],
)
def test_a_tilted_bump_on_unequal_pixels_comes_back_within_a_percent(slopes, convention):
    result = gfc.integrate_slopes(*slopes, spacing=(0.25, 0.6), **convention)
    assert abs(result - (HEIGHT - HEIGHT.mean())).max() < 0.01 * BUMP.max()


@pytest.mark.parametrize("kind", [torch.tensor, lambda slope: da.from_array(slope, 30)])
def test_tensors_and_dask_arrays_give_their_own_kind(kind):
    result = gfc.integrate_slopes(kind(DOWN), kind(ACROSS), spacing=(0.25, 0.6))
    assert type(result) is type(kind(DOWN))
    assert abs(np.asarray(result) - (HEIGHT - HEIGHT.mean())).max() < 0.01 * BUMP.max()


def test_unsigned_slopes_can_be_flipped():
    slope = np.full((1, 3), 2, np.uint16)
    assert np.allclose(gfc.integrate_slopes(0 * slope, slope, flip_x=True), [[2, 0, -2]], atol=1e-5)


def test_slopes_of_different_shapes_are_refused():
    with pytest.raises(ValueError, match=r"slope_x has shape \(50, 80\) but slope_y"):
        gfc.integrate_slopes(DOWN, ACROSS.T)


def test_a_missing_slope_is_named():
    with pytest.raises(ValueError, match="slope_x holds NaN"):
        gfc.integrate_slopes(np.zeros((3, 4)), np.full((3, 4), np.nan))
