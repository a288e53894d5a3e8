from importlib import resources

import dask.array as da
import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

import napari_gfc as gfc
from napari_gfc.edges import forest, tiles

RADIUS = np.hypot(*np.indices((128, 128)) - 63.5)


def detect(image, **options):
    return gfc.detect_edges(image, detector="forest", **options)


def test_it_tells_an_outline_from_texture_better_than_gradients():
    gravel, grass = (texture()[:128, :128, None] / 255 for texture in (data.gravel, data.grass))
    image = np.where(RADIUS[..., None] < 40, gravel * [1, 0.7, 0.5], grass * [0.6, 0.9, 0.5])
    ours, slopes = (
        edges[abs(RADIUS - 40) < 1].mean() / edges[abs(RADIUS - 40) > 5].mean()
        for edges in (detect(image), gfc.detect_edges(image, detector="gradient"))
    )
    assert ours > 2 * slopes


@pytest.mark.parametrize("colour", [[1.0], [0.9, 0.3, 0.2]], ids=["grey", "colour"])
def test_its_crest_lies_on_the_outline(colour):
    disc = np.squeeze((40.5 - RADIUS).clip(0, 1)[..., None] * colour)
    edges = detect(disc)
    assert edges[abs(RADIUS - 40) < 0.5].min() > 0.5
    assert edges[abs(RADIUS - 40) > 8].mean() < 0.005
    crest = detect(disc, thin=True) > 0.3
    assert abs(RADIUS[crest] - 40).max() < 1
    enclosed = np.argwhere(ndimage.binary_fill_holes(crest) & ~crest)
    np.testing.assert_allclose(enclosed.mean(0), 63.5, atol=0.5)


def test_a_flat_picture_has_no_edges():
    assert not detect(np.full((40, 50, 3), 7)).any()


def test_tiles_leave_no_seams(monkeypatch):
    image = data.coffee()[:301, :263]
    whole = detect(image)
    monkeypatch.setattr(tiles, "_TILE", 128)
    for kind in (image, da.from_array(image, 100)):
        # Rounding can take a patch to another leaf, which is one vote in about two hundred.
        errors = abs(np.asarray(detect(kind)) - whole)
        assert errors.max() < 0.02
        assert errors.mean() < 1e-6


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2, 41), (2, 17, 33), (5, 20, 3)], ids=str)
def test_it_takes_any_size_channels_and_dtype(shape, random):
    image = random.integers(0, 256, shape, np.uint8)
    edges = detect(image, channel_axis=0)
    assert (edges.shape, edges.dtype) == (shape[1:], np.float32)
    assert 0 <= edges.min() <= edges.max() <= 1
    np.testing.assert_allclose(detect(image * 16.0, channel_axis=0), edges, atol=0.02)


def test_missing_pixels_are_no_edges_and_change_nothing_far_off():
    image = data.camera()[100:200, 100:480].astype("float32")
    image[-1, -2:] = 0, 255
    whole = detect(image)
    image[40:50, 10:20] = np.nan
    edges = detect(image)
    assert np.isfinite(edges).all()
    assert not edges[40:50, 10:20].any()
    far = 20 + 4 * forest.HALO  # The small copy sees four times as far.
    np.testing.assert_array_equal(edges[:, far:], whole[:, far:])


def test_tensors_stay_on_their_device_and_gdm_keeps_its_derivative():
    meta = torch.empty(3, 20, 30, device="meta")
    edges = forest.forest_edges(meta, meta[:1, :1, :1], meta[:1, :1, :1])
    assert (edges.device.type, edges.shape) == ("meta", (1, 20, 30))
    image = torch.tensor(data.chelsea()[80:144, 130:194] / 255, requires_grad=True)
    gfc.merge_edges(image, detector="forest").square().sum().backward()
    assert image.grad.isfinite().all()
    assert image.grad.any()


def test_the_compiled_loops_give_what_torch_gives(request):
    image = data.astronaut()[40:150, 140:290]
    compiled = detect(image)
    request.getfixturevalue("uncompiled")
    np.testing.assert_allclose(detect(image), compiled, atol=1e-4)


def test_the_stored_trees_are_small_and_every_path_ends_in_a_leaf():
    stored = resources.files("napari_gfc.edges").joinpath("forest.safetensors").read_bytes()
    assert len(stored) <= 3e6
    trees = forest._forest(torch.device("cpu"))
    level, seen = trees.roots, 0
    for _ in range(trees.depth + 1):
        seen += len(level)
        children = trees.nodes[level, 2]
        children = children[children != level]
        level = torch.cat([children, children + 1])
    assert (len(level), seen) == (0, len(trees.nodes))
