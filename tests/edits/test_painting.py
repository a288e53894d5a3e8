import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

import napari_gfc as gfc
from napari_gfc.solver import cpu
from napari_gfc.stylising import painting

PORTRAIT = data.astronaut()[:256, 96:352]


def test_eyes_stay():
    def darkness(image):
        """Of the two irises, against the cheeks below them."""
        grey = ndimage.uniform_filter(image.mean(-1), 3)
        return np.array([grey[y + 16, x] - grey[y, x] for y, x in ((101, 107), (103, 151))])

    assert (darkness(PORTRAIT) > 100).all()
    assert (darkness(gfc.merge_edges(PORTRAIT, paint=True)) > 0.75 * darkness(PORTRAIT)).all()


def test_a_distant_face_keeps_its_features():
    """At this detail the face is 25 pixels wide, as in a full-length portrait."""
    image, face = data.astronaut()[:320, 64:384], np.s_[90:165, 120:200]

    def features(image):
        grey = image.mean(-1)
        return (ndimage.gaussian_filter(grey, 2) - ndimage.gaussian_filter(grey, 6))[face].ravel()

    painted = gfc.merge_edges(image, paint=True, detail=4)
    assert np.corrcoef(features(painted), features(image))[0, 1] > 0.85


@pytest.mark.parametrize("degrees", [0, 30, 90, 135])
def test_strokes_smooth_along_stripes_and_keep_them(degrees, random):
    y, x = np.indices((64, 64))
    across = y * np.cos(np.radians(degrees)) + x * np.sin(np.radians(degrees))
    stripes, noise = 100 + 60 * np.tanh(3 * np.sin(across / 3)), random.normal(0, 8, (64, 64))
    options = {"paint": True, "detector": "gradient", "value_range": (0, 255)}
    clean, noisy = (gfc.merge_edges(each, **options) for each in (stripes, stripes + noise))
    assert np.std(noisy - clean) < noise.std() / 2
    assert np.corrcoef(noisy.ravel(), stripes.ravel())[0, 1] > 0.98


def test_the_painting_grows_with_alpha_from_the_photograph():
    image, edges = PORTRAIT[60:160, 80:180], np.zeros((100, 100))
    changes = [
        np.std(gfc.merge_edges(image, edges, alpha, paint=True, brush="oil", dtype="f4") - image)
        for alpha in (0.001, 0.2, 0.5, 1)
    ]
    assert changes[0] < 0.2
    assert changes == sorted(changes)


@pytest.mark.parametrize(
    ("options", "brush"),
    [
        ({}, "oil"),
        ({"edges": 0.5}, "flat"),
        ({"edges": 0.5, "detail": "auto"}, "oil"),
        ({"method": "published"}, "flat"),
        ({"axes": (0, 1, 2), "channel_axis": None}, "flat"),
    ],
)
def test_the_papers_painting_stays_where_it_was_asked_for(options, brush):
    image = PORTRAIT[80:120, 90:130]
    np.testing.assert_array_equal(
        gfc.merge_edges(image, paint=True, **options),
        gfc.merge_edges(image, paint=True, brush=brush, **options),
    )


def test_oil_refuses_a_volume():
    with pytest.raises(ValueError, match="brush is 'oil', which takes 2 axes, not 3"):
        gfc.merge_edges(np.zeros((5, 6, 7)), paint=True, brush="oil", axes=(0, 1, 2))


@pytest.mark.parametrize(
    ("shape", "dtype", "weights", "gaps"),
    [
        ((3, 21, 37), torch.float32, (1.0,), False),
        ((1, 1, 5), torch.float32, (0.9, 0.5), False),
        ((2, 21, 37), torch.float64, (0.9, 0.5, 0.1), True),
    ],
)
def test_compiled_strokes_are_their_definition(shape, dtype, weights, gaps, random):
    def uniform(channels, low, high):
        return torch.tensor(random.uniform(low, high, (channels, *shape[1:])), dtype=dtype)

    values, turns = uniform(shape[0], 0, 1), len(weights) > 1
    if gaps:
        values[0, 4:6, 7:9], values[:, -1, -1] = np.nan, np.inf
    arguments = (
        values,
        uniform(2, -0.7, 0.7),
        uniform(1, 0.2, 1) if turns else None,
        uniform(1, 0.1, 0.5) if turns else 0.3,
        painting.Stroke(2.7, weights, (1.0, 1.5), gaps),
    )
    expected = painting.stroke_means.__wrapped__(*arguments)
    error = 1e-10 if dtype == torch.float64 else 5e-5
    np.testing.assert_allclose(cpu.stroke_means(*arguments), expected, atol=error, rtol=0)
