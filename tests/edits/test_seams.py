import importlib
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import torch
from repairs.mosaics.scenes import specimen, stitched

from napari_gfc import remove_seams

ROOT = Path(__file__).parents[2]
BRAIN = ROOT.parent / "shared/data/microscopy/mosaic_wsi_brain"


def error(image, truth, labels):
    return np.log(image[labels > 0] / truth[labels > 0]).std()


@pytest.fixture(scope="module")
def small():
    """A mosaic in counts, its labels, and its repair."""
    mosaic, _, labels = stitched((4, 4), (40, 40), shear=1, overlap=4)
    mosaic = mosaic.astype(np.uint16)
    return mosaic, labels, remove_seams(mosaic, labels)


@pytest.mark.parametrize(("tiles", "factor"), [("given", 4), (None, 3), (60, 3)])
def test_the_log_error_falls(tiles, factor):
    mosaic, truth, labels = stitched((7, 7), shear=1, overlap=6)
    result = remove_seams(mosaic, labels if tiles == "given" else tiles)
    assert error(result, truth, labels) < error(mosaic, truth, labels) / factor


def test_cut_tiles_at_the_rim_lose_their_shading_too():
    mosaic, truth, labels = (each[35:-25, 40:-30] for each in stitched((8, 8)))
    rim = labels * ~np.pad(np.ones(np.subtract(labels.shape, 40), bool), 20)
    assert error(remove_seams(mosaic, labels), truth, rim) < error(mosaic, truth, rim) / 3


def test_a_mosaic_with_nothing_wrong_changes_by_under_two_per_cent():
    _, truth, labels = stitched()
    assert np.abs(remove_seams(truth, labels) / truth - 1).mean() < 0.02


def test_seams_keep_their_texture():
    mosaic, truth, labels = stitched()
    result, truth = (
        np.diff(np.log(a), axis=0)[59::60] for a in (remove_seams(mosaic, labels), truth)
    )
    assert result.std() == pytest.approx(truth.std(), rel=0.1)


@pytest.mark.parametrize("shading", [True, False])
def test_a_tilt_in_every_tile_does_not_become_a_ramp(shading):
    _, truth, labels = stitched((6, 6))
    mosaic = truth * np.exp(0.3 * (np.arange(360) % 60) / 60)
    change = np.log(remove_seams(mosaic, labels, shading=shading) / truth)
    assert abs(change[:, 60:120].mean() - change[:, -120:-60].mean()) < 0.03


def test_a_change_of_exposure_in_mid_scan_does_not_become_a_ramp():
    _, truth, labels = stitched((8, 8))
    mosaic = truth * np.where(labels > 32, 2, 1)
    assert error(remove_seams(mosaic, labels), truth, labels) < error(mosaic, truth, labels) / 10


def test_an_unknown_camera_offset_leaves_no_grid_in_the_background():
    mosaic, truth, labels = stitched((8, 8), gains=0)
    dim = np.where(np.arange(480)[:, None] < 210, 0.1, 1)
    scene = np.random.default_rng(0).normal(3000 * dim, 5, truth.shape)
    result = remove_seams(scene * mosaic / truth + 400, labels)
    for part in result[:180], result[300:]:
        assert part.std() < 0.02 * part.mean()


def test_dark_is_left_out_of_the_gain():
    image = np.float32([[150, 150, 300, 300, 100, 90]])
    result = remove_seams(image, [[1, 1, 2, 2, 2, 2]], dark=100, shading=False)
    assert np.ptp(result[0, :4]) < 0.01
    gain = (result[0, 2] - 100) / 200
    assert result[0, 4:].tolist() == pytest.approx([100, 100 - 10 * gain])


def test_the_offset_model_removes_what_was_added():
    mosaic, truth, labels = stitched((7, 7))
    faults = 3000 * np.log(mosaic / truth)
    result = remove_seams(truth + faults - 3000, labels, model="offset")
    assert (result - truth).std() < faults.std() / 3


def test_a_reach_keeps_the_correction_near_the_seam():
    labels = np.arange(200)[None].repeat(30, 0) // 100 + 1
    result = remove_seams(100.0 * labels, labels, reach=5, model="offset")
    assert np.abs(np.diff(result)[:, 99]).max() < 10
    assert np.allclose(result[:, [0, -1]], [100, 200], atol=0.01)


@pytest.mark.parametrize("model", ["gain", "offset"])
def test_the_background_stays_and_counts_stay_counts(small, model):
    mosaic, labels, _ = small
    image = np.where(labels, mosaic, 7).astype(">u2")
    image.flags.writeable = False
    result = remove_seams(image, labels, model=model)
    assert result.dtype == image.dtype
    assert (result[labels == 0] == 7).all()
    assert result.mean() == pytest.approx(image.mean(), rel=0.03)


@pytest.mark.parametrize("labels", [0, 1])
def test_without_seams_the_input_comes_back(labels):
    image = specimen((20, 30))
    assert np.array_equal(remove_seams(image, np.full((20, 30), labels)), image)


def test_zeros_and_missing_values_stay_and_do_not_spread(small):
    mosaic, labels, expected = small
    image = mosaic.astype(np.float32)
    image[38:46, 50:58], image[80, 80], image[100:104, 36:44] = np.nan, np.inf, 0
    result = remove_seams(image, labels)
    odd = ~np.isfinite(image) | (image == 0)
    assert np.array_equal(result[odd], image[odd], equal_nan=True)
    assert np.abs(result[~odd] / expected[~odd] - 1).mean() < 0.01


@pytest.mark.parametrize(
    "renumber",
    [lambda a: a.astype(np.uint8), lambda a: (a + 2**60) * (a > 0), lambda a: -a / 7],
    ids=["small", "huge", "fractions"],
)
def test_label_numbers_do_not_matter(small, renumber):
    mosaic, labels, expected = small
    result = remove_seams(mosaic, renumber(labels.astype(np.int64)))
    assert np.abs(result - expected.astype(int)).max() <= 1


def test_tiles_of_any_shape_are_levelled():
    truth = specimen((200, 200))
    y, x = np.indices(truth.shape)
    labels = 1 + (np.hypot(y - 90, x - 80) < 50) + 2 * (x + y > 280)
    mosaic = truth * np.array([0, 1, 1.4, 0.7])[labels]
    assert error(remove_seams(mosaic, labels), truth, labels) < error(mosaic, truth, labels) / 8


@pytest.mark.parametrize(
    "relabel", [lambda a: a % 3 + 1, lambda a: np.where(a == 9, 8, a)], ids=["reused", "merged"]
)
def test_careless_labels_do_no_harm(relabel):
    mosaic, truth, labels = stitched((7, 7))
    result = remove_seams(mosaic, relabel(labels))
    assert error(result, truth, labels) < error(mosaic, truth, labels)


def test_a_batch_that_shares_nothing_equals_its_planes_and_alpha_is_kept(small):
    mosaic, labels, expected = small
    stack = np.stack([mosaic, mosaic[::-1]])[..., None].repeat(4, -1)
    stack[0, 0, 0, 3] = 65535
    stack[..., 3] = stack[..., 3].clip(1)
    result = remove_seams(stack, np.stack([labels, labels[::-1]]), shared=False)
    assert np.array_equal(result[0, ..., 1], expected)
    assert np.array_equal(result[1, ..., 2], remove_seams(mosaic[::-1], labels[::-1]))
    assert np.array_equal(result[..., 3], stack[..., 3])


def test_a_tensor_gives_a_tensor_with_autograd(small):
    mosaic, labels, expected = small
    image = torch.tensor(mosaic.astype(np.float32), requires_grad=True)
    result = remove_seams(image, torch.from_numpy(labels))
    result.sum().backward()
    assert np.abs(result.detach().numpy() - expected).max() <= 1
    assert torch.allclose(image.grad * image, result)


@pytest.mark.parametrize("limit", ["128MiB", "64KiB"])
@pytest.mark.parametrize("given", [True, False])
def test_a_lazy_result_equals_the_one_in_memory(small, limit, given):
    mosaic, labels, expected = small
    with dask.config.set({"array.chunk-size": limit}):
        tiles = da.from_array(labels, 70) if given else None
        lazy = remove_seams(da.from_array(mosaic[None], (1, 50, 83)), tiles)
        result = lazy.compute()[0]
    assert np.abs(result.astype(int) - (expected if given else remove_seams(mosaic))).max() <= 1


def test_progress_counts_planes_and_can_cancel(small):
    stack, calls = np.stack([small[0]] * 2), []
    remove_seams(stack, small[1], shading=False, progress=lambda *call: calls.append(call))
    assert calls == [(0, 2), (1, 2), (2, 2)]
    with pytest.raises(ZeroDivisionError):
        remove_seams(stack, small[1], progress=lambda done, total: 1 / done)


def test_the_grid_is_found_once_and_a_plane_then_reads_only_itself(small):
    reads = []

    def read(block, block_id=None):
        reads.append(block_id[0])
        return block

    stack = da.from_array(np.stack([small[0]] * 3), (1, -1, -1))
    lazy = remove_seams(stack.map_blocks(read, meta=stack._meta))
    reads.clear()
    lazy[1].compute()
    assert reads == [1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no grid of tiles was found .* give the pitch"),
        ({"tiles": np.ones((3, 3))}, r"tiles has shape \(3, 3\)"),
        ({"tiles": -5}, "tiles is -5"),
        ({"model": "log"}, "model is 'log'"),
        ({"dark": np.nan}, "dark is nan"),
        ({"reach": 0}, "reach is 0"),
        ({"axes": 0}, "two axes"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        remove_seams(specimen((64, 64)), **options)


@pytest.mark.skipif(not BRAIN.exists(), reason="needs the real mosaic")
def test_the_seams_of_a_real_mosaic_look_like_their_surroundings(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    benchmark = importlib.import_module("benchmarks.microscopy")
    corner = np.s_[:1800, :2250]
    mosaic, labels = (a[corner] for a in benchmark.stitched(benchmark.read_planes(BRAIN)))
    assert 0.7 < benchmark.seam_measure(remove_seams(mosaic), labels) < 1.5
