import numpy as np
import pytest

import napari_gfc as gfc

Y, X = np.indices((128, 160))


@pytest.mark.parametrize("degrees", [0, 20, 45, 90])
def test_a_long_faint_edge_gains_more_than_a_short_strong_one_and_noise_does_not(degrees, random):
    beyond = (Y - 70) * np.cos(np.radians(degrees)) + (X - 90) * np.sin(np.radians(degrees))
    square = (abs(Y - 25) < 4) & (abs(X - 25) < 4)
    image = 100 + 8 * (beyond > 0) + 100 * square + random.normal(0, 2, Y.shape)
    result = gfc.sharpen_edges(image, detector="saliency")
    inner = (abs(Y - 64) < 50) & (abs(X - 80) < 66)
    frame = (abs(Y - 25) < 8) & (abs(X - 25) < 8) & ~square

    def gain(bright, dark):
        return np.divide(*(each[bright].mean() - each[dark].mean() for each in (result, image)))

    assert gain(inner & (abs(beyond - 3) < 1), inner & (abs(beyond + 3) < 1)) > 1.5
    assert gain(square, frame) < 1.1
    calm = (beyond > 10)[:, 1:]
    assert np.diff(result)[calm].std() < 1.01 * np.diff(image)[calm].std()


def test_even_shading_and_its_bands_are_not_salient():
    assert gfc.detect_edges(1.5 * X + Y, detector="saliency")[8:-8, 8:-8].max() < 0.2
    sky = np.dstack([100 + X // 20] * 3).astype(np.uint8)
    sky[:2, :2], sky[:2, 2:4] = 0, 255
    assert gfc.detect_edges(sky, detector="saliency").max() < 0.2


def test_strips_leave_no_seams(random):
    image = np.tile(100 * (np.sin(Y / 9 + np.sin(X / 17)) > 0), (12, 1))[:, :100]
    edges = gfc.detect_edges(image, detector="saliency")
    assert edges.max() == 1
    np.testing.assert_allclose(edges[128:640], edges[768:1280], atol=0.01)
