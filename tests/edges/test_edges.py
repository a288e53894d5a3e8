from importlib import resources

import dask
import dask.array as da
import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data, segmentation

import napari_gfc as gfc
from napari_gfc.edges import learned, tiles

RADIUS = np.hypot(*np.indices((128, 128)) - 63.7)


def test_label_edges_are_the_thick_boundaries(random):
    labels = ndimage.zoom(random.integers(0, 4, (3, 5, 6)), 3, order=0) * 256
    expected = segmentation.find_boundaries(labels, mode="thick")
    for kind in (np.asarray, torch.tensor, lambda a: da.from_array(a, 4)):
        np.testing.assert_array_equal(
            np.asarray(gfc.label_edges(kind(labels), axes=(0, 1, 2))), expected
        )
    np.testing.assert_array_equal(
        gfc.label_edges(labels)[2], segmentation.find_boundaries(labels[2])
    )


def test_gradient_edges_follow_scipys_gradient_magnitude():
    image = data.camera()[100:200, 150:280]
    edges = gfc.detect_edges(image, detector="gradient")
    assert (edges.dtype, edges.min() >= 0, edges.max()) == (np.float32, True, 1)
    expected = ndimage.gaussian_gradient_magnitude(image.astype(float), 1.6)
    assert np.corrcoef(edges.ravel(), expected.ravel())[0, 1] > 0.995


def test_learned_edges_tell_an_outline_from_texture_better_than_gradients():
    textures = data.gravel()[:128, :128, None] / 255, data.grass()[:128, :128, None] / 255
    image = np.where(
        RADIUS[..., None] < 40, textures[0] * [1, 0.7, 0.5], textures[1] * [0.6, 0.9, 0.5]
    )

    def contrast(detector):
        edges = gfc.detect_edges(image, detector=detector)
        return edges[abs(RADIUS - 40) < 1].mean() / edges[abs(RADIUS - 40) > 5].mean()

    assert contrast("auto") > 2 * contrast("gradient")


@pytest.mark.parametrize(
    ("shape", "axes", "auto", "if_plane", "if_colour"),
    [
        ((20, 24, 3), None, "learned", "learned", "learned"),
        ((2, 20, 24), None, "cells", "learned", "gradient"),
        ((5, 20, 24), (0, 1, 2), "cells", "gradient", "gradient"),
        ((5, 20, 24, 3), (0, 1, 2), "gradient", "gradient", "gradient"),
    ],
)
def test_which_detector_is_chosen(shape, axes, auto, if_plane, if_colour, random):
    image = random.random(shape)
    choices = {"auto": auto, "learned_if_plane": if_plane, "learned_if_colour": if_colour}
    for name, meant in choices.items():
        maps = (gfc.detect_edges(image, detector=each, axes=axes) for each in (name, meant))
        np.testing.assert_array_equal(*maps)


@pytest.mark.parametrize("detector", ["auto", "forest", "saliency"])
def test_a_hot_pixel_does_not_hide_the_edges(detector, random):
    image = random.poisson(np.where(RADIUS < 40, 300, 100)).astype(np.uint16)
    clean = gfc.detect_edges(image, detector=detector)[abs(RADIUS - 40) < 1].mean()
    image[5, 5] = 65535
    edges = gfc.detect_edges(image, detector=detector)
    assert edges[abs(RADIUS - 40) < 1].mean() > 0.8 * clean > 0.4


def test_tiles_leave_no_seams(monkeypatch):
    image = data.coffee()[:390, :590]
    whole = gfc.detect_edges(image)
    monkeypatch.setattr(tiles, "_TILE", 192)
    np.testing.assert_allclose(gfc.detect_edges(image), whole, atol=1e-5)
    with dask.config.set({"array.chunk-size": "1MiB"}):
        np.testing.assert_allclose(gfc.detect_edges(da.from_array(image, 100)), whole, atol=1e-5)


@pytest.mark.parametrize("shape", [(1, 1, 3), (2, 40, 3), (17, 33), (2, 20, 21, 3)], ids=str)
def test_the_learned_detector_takes_any_size_and_dtype(shape, random):
    image = random.integers(0, 256, shape, np.uint8)
    edges = gfc.detect_edges(image, detector="learned")
    assert edges.shape == (shape if len(shape) == 2 else shape[:-1])
    np.testing.assert_allclose(
        gfc.detect_edges(image.astype("u2") * 16, detector="learned"), edges, atol=1e-5
    )


def test_the_weights_are_small_and_loading_them_draws_no_random_numbers():
    assert (
        len(resources.files("napari_gfc.edges").joinpath("weights.safetensors").read_bytes()) <= 6e6
    )
    learned._network.cache_clear()
    state = torch.get_rng_state()
    gfc.detect_edges(np.zeros((8, 8, 3)))
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("ndim", [2, 3])
def test_thinning_leaves_a_closed_shell_on_the_crest(ndim):
    radius = np.linalg.norm(np.indices((44,) * ndim) - 21.3, axis=0)
    wide = np.exp(-((radius - 14) ** 2) / 8)
    thin = gfc.detect_edges(wide, detector=lambda plane: plane, thin=True, axes=range(ndim)) > 0.05
    assert abs(radius[thin] - 14).max() < 1
    assert ndimage.label(~thin)[1] == 2


def test_a_callable_gets_each_plane_as_it_is_in_the_image(random):
    stack = random.integers(1, 256, (2, 6, 7, 3), np.uint8)
    edges = gfc.detect_edges(stack, detector=lambda plane: plane[..., 1])
    np.testing.assert_allclose(
        edges, stack[..., 1] / stack[..., 1].max((1, 2), keepdims=True), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"detector": "canny"}, "detector is 'canny'"),
        ({"detector": "learned", "axes": (0, 1, 2)}, "takes 2 axes"),
        ({"detector": lambda plane: plane.T}, r"result has shape \(7, 6\)"),
        ({"detector": lambda plane: plane + 5}, "must lie in 0..1"),
    ],
)
def test_a_bad_detector_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        gfc.detect_edges(np.zeros((2, 6, 7)), **options)
