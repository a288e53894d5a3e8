import numpy as np
import pytest

import napari_gfc as gfc


def test_a_closed_curve_keeps_its_two_colours_apart():
    turn = np.linspace(0, 2 * np.pi, 60)
    anticlockwise = np.stack([30 - 20 * np.sin(turn), 35 + 20 * np.cos(turn)], 1)
    picture = gfc.diffuse_curves((60, 70), [(anticlockwise, (1, 0, 0), (0, 0, 1))])
    radius = np.hypot(*(np.indices((60, 70)).T - (30, 35)).T)
    np.testing.assert_allclose(picture[radius < 19] - (1, 0, 0), 0, atol=0.01)
    np.testing.assert_allclose(picture[radius > 21] - (0, 0, 1), 0, atol=0.01)


def test_between_two_lines_the_colour_is_a_ramp():
    lines = [([(10, -1e9), (10, 1e9)], 0, 0), ([(40, -5), (40, 50)], 28, 28)]
    np.testing.assert_allclose(
        gfc.diffuse_curves((50, 8), lines)[11:40, 3], np.arange(29), atol=1e-3
    )


@pytest.mark.parametrize(
    ("curves", "words"),
    [
        ([], "no curve crosses"),
        ([([(-9, 0), (-9, 5)], 0, 1)], "no curve crosses"),
        ([([(1, 1)], 0, 1)], r"curves\[0\] has points of shape"),
        ([([(1, 1), (5, 5)], (1, 0), (0, 0, 1))], "they must agree"),
    ],
)
def test_bad_curves_are_named(curves, words):
    with pytest.raises(ValueError, match=words):
        gfc.diffuse_curves((9, 9), curves)
