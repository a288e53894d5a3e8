"""The detector "cells", on specimens that were drawn here and not by its training."""

import dask.array as da
import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data, segmentation

import napari_gfc as gfc
from napari_gfc import samples
from napari_gfc.edges.cell_network import HALO, STRIDE, CellNetwork

(NUCLEI, _, _), (LABELS, _, _) = samples.nuclei()


def test_it_finds_the_outlines_of_noisy_nuclei_and_their_contacts():
    edges, outlines = gfc.detect_edges(NUCLEI), segmentation.find_boundaries(LABELS)
    nearby = ndimage.maximum_filter(edges, 3)
    others = ndimage.minimum_filter(np.where(LABELS, LABELS, 255), 3)
    contacts = (others < LABELS) & ndimage.binary_erosion(LABELS > 0, iterations=3)
    assert (nearby[outlines] > 0.4).mean() > 0.95
    assert (nearby[contacts] > 0.4).mean() > 0.8
    assert edges[ndimage.distance_transform_edt(~outlines) > 3].mean() < 0.02


@pytest.mark.parametrize("width", [1, 2, 3])
def test_a_membrane_gets_one_line(width, random):
    walls = np.zeros((160, 160))
    walls[20::40], walls[:, 20::40] = 1, 1
    light = 5 + 60 * np.exp(-0.5 * (ndimage.distance_transform_edt(walls == 0) / width) ** 2)
    across = gfc.detect_edges(random.poisson(light), detector="cells")[72:88, 48:73].mean(0)
    assert abs(across.argmax() - 12) <= 1
    assert across.max() > 0.6
    assert ndimage.label(across > 0.2)[1] == 1


@pytest.mark.parametrize("step", [1, 3])
def test_a_volume_is_outlined_above_and_below_too(step, random):
    z, y, x = np.indices((48 // step, 48, 48), sparse=True)
    radius = np.sqrt((z * step - 24) ** 2 + (y - 24) ** 2 + (x - 24) ** 2)
    volume = random.poisson(2 + 20 * ndimage.gaussian_filter(1.0 * (radius < 13), (1 / step, 1, 1)))
    edges = gfc.detect_edges(volume, axes=(0, 1, 2), spacing=(step, 1, 1))
    along_z = edges[:, 24, 24]
    assert min(along_z[: 24 // step].max(), along_z[24 // step :].max()) > 0.5
    assert edges[abs(radius - 13) > 6].mean() < 0.03


def test_noise_alone_has_no_outlines(random):
    assert gfc.detect_edges(random.poisson(20, (200, 200))).max() < 0.3


def test_no_output_looks_further_than_the_halo():
    torch.manual_seed(0)
    image = torch.rand(1, 1, 256, 256, requires_grad=True)
    CellNetwork()(image)[..., 128 : 128 + STRIDE, 128 : 128 + STRIDE].sum().backward()
    seen = image.grad[0, 0].nonzero()
    assert 128 - HALO <= seen.min() < seen.max() < 128 + STRIDE + HALO


def test_tiles_and_chunks_leave_no_seam():
    strip = np.tile(NUCLEI[:64], 3)
    edges = gfc.detect_edges(strip)
    np.testing.assert_allclose(edges[:, 710:830], edges[:, 326:446], atol=1e-4)
    np.testing.assert_allclose(gfc.detect_edges(da.from_array(strip, 50)), edges, atol=1e-5)


@pytest.mark.parametrize("name", ["camera", "coins", "brick", "text", "moon", "page"])
def test_grey_photographs_keep_the_detector_for_photographs(name):
    image = getattr(data, name)()[:300, :300]
    expected = gfc.detect_edges(image, detector="learned_if_plane")
    np.testing.assert_array_equal(gfc.detect_edges(image), expected)
