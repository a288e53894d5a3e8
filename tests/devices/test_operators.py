"""The solves and the resampling on a GPU, against answers that are known."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import napari_gfc as gfc
from napari_gfc.arrays.devices import probe
from napari_gfc.chunked.resampling import enlarged, reduced

MODES = {"free": "nearest", "zero": "constant", "periodic": "wrap"}


def test_the_device_passes_its_probe(gpu):
    with gpu() as device:
        assert probe(device) is None


@pytest.mark.parametrize("shape", [(37, 50), (6, 11, 16)], ids=str)
@pytest.mark.parametrize("boundary", MODES)
def test_a_solve_undoes_scipys_laplacian(gpu, boundary, shape):
    image = np.random.default_rng(0).normal(size=shape).astype("f4")
    image -= image.mean()
    laplacian, axes = ndimage.laplace(image, mode=MODES[boundary]), tuple(range(image.ndim))
    with gpu() as device:
        result = gfc.solve_laplacian(laplacian, axes=axes, boundary=boundary, device=device)
    np.testing.assert_allclose(result, image, atol=1e-3)


@pytest.mark.parametrize("missing", [False, True])
def test_a_huge_value_rounds_only_the_averages_that_it_is_part_of(gpu, missing):
    values = np.random.default_rng(0).uniform(1, 2, (1, 60, 90)).astype("f4")
    values[:, 0] = values[..., 0] = 1e8
    if missing:
        values[0, 30, 40:47] = np.nan
    with gpu() as device:
        result = reduced(torch.tensor(values).to(device), (20, 30)).cpu()
    down = np.nanmean(values.reshape(1, 20, 3, 90), 2, dtype=float)
    np.testing.assert_allclose(result, down.reshape(1, 20, 30, 3).mean(3), rtol=1e-6)


@pytest.mark.parametrize("cubic", [False, True])
def test_a_constant_stays_exact_beside_a_frame_and_a_gap(gpu, cubic):
    values = torch.full((1, 50, 70), 0.1)
    values[:, 0] = values[..., 0] = 4095
    values[0, 30, 40] = torch.nan
    with gpu() as device:
        small = reduced(values.to(device), (21, 31))
        small[0, 15, 9] = torch.nan
        result = enlarged(small, values, cubic=cubic).cpu()[:, 8:, 8:]
    assert result[result.isfinite()].unique().tolist() == [np.float32(0.1)]
