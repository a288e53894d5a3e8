import numpy as np
import pytest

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
