import io

import dask
import dask.array as da
import numpy as np
import pytest
import torch
from PIL import Image
from repairs.mosaics.scenes import fused, specimen, stitched
from skimage import data

from napari_gfc import find_tiles


def mislabelled(found, labels):
    """The share of pixels that lie outside the best match of their tile, either way round."""
    table = np.zeros((found.max() + 1, labels.max() + 1))
    np.add.at(table, (found, labels), 1)
    return 1 - min(table.max(0).sum(), table.max(1).sum()) / labels.size


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"counts": (3, 3), "pitch": (90, 90)},
        {"counts": (4, 6), "pitch": (80, 56)},
        {"pitch": (80, 80), "shear": 2, "overlap": 12},
        {"pitch": (80, 80), "shear": -2, "overlap": 12, "backwards": True},
    ],
    ids=str,
)
def test_tiles_are_found_where_they_were_pasted(options):
    mosaic, _, labels = stitched(**options, gains=0.2)
    found = find_tiles(mosaic)
    assert found.dtype == np.int32
    assert found.max() == labels.max()
    assert mislabelled(found, labels) < 0.002
    assert np.array_equal(found == 0, labels == 0)


@pytest.mark.parametrize("wander", [1, 4])
def test_tiles_that_wander_off_the_lattice_are_followed(wander):
    mosaic, _, labels = stitched(pitch=(120, 120), overlap=14, wander=wander, gains=0.2)
    assert mislabelled(find_tiles(mosaic), labels) < 0.01


def test_a_straight_edge_beside_a_faint_seam_is_not_taken_for_it():
    _, truth, labels = stitched()
    gains = np.random.default_rng(0).uniform(0.7, 1.3, 26)
    gains[13] = gains[12]
    truth[120:180, 124:150] *= 3
    assert mislabelled(find_tiles(truth * gains[labels]), labels) == 0


def test_cut_tiles_at_the_rim_get_their_own_labels():
    mosaic, _, labels = (each[37:-20, 45:-41] for each in stitched((6, 6), gains=0.2))
    assert mislabelled(find_tiles(mosaic), labels) == 0


def test_a_pitch_need_not_be_a_whole_number():
    index = (np.arange(500) / 62.4).astype(int)
    labels = 9 * index[:, None] + index + 1
    gains = np.random.default_rng(0).uniform(0.7, 1.3, labels.max() + 1)
    assert mislabelled(find_tiles(specimen(labels.shape) * gains[labels]), labels) < 0.005


@pytest.mark.parametrize(("counts", "pitch"), [((2, 2), 99), ((1, 4), (100, 101))])
def test_a_rough_pitch_serves_where_too_few_tiles_repeat(counts, pitch):
    mosaic, _, labels = (each[:, 20:] for each in stitched(counts, (100, 100), gains=0.3))
    assert mislabelled(find_tiles(mosaic, pitch=pitch), labels) == 0


def test_without_seams_a_pitch_counts_only_if_whole_tiles_fill_the_image():
    assert find_tiles(specimen((120, 180)), pitch=60).max() == 6
    with pytest.raises(
        ValueError, match=r"no grid of tiles with a pitch of 50 .* give another pitch"
    ):
        find_tiles(specimen((120, 180)), pitch=50)


def blocky_jpeg():
    file = io.BytesIO()
    Image.fromarray(data.camera()).save(file, "JPEG", quality=15)
    return np.array(Image.open(file))


@pytest.mark.parametrize(
    "picture",
    [
        *(data.brick, data.astronaut, data.coins, data.text, data.colorwheel, blocky_jpeg),
        lambda: np.random.default_rng(0).random((300, 300)),
        lambda: np.zeros((100, 100)),
        lambda: np.ones((1, 5)),
    ],
)
def test_no_grid_is_invented(picture):
    with pytest.raises(ValueError, match="no grid of tiles was found"):
        find_tiles(picture())


def test_a_stack_and_its_channels_share_one_grid_in_the_order_of_the_array():
    mosaic, _, labels = stitched((4, 5))
    stack = np.stack([mosaic * 0, mosaic])[..., None].repeat(3, -1)
    assert np.array_equal(find_tiles(stack), labels)
    assert mislabelled(find_tiles(stack, axes=(2, 1)), labels) == 0


def test_tensors_and_dask_arrays_give_their_own_kind():
    mosaic = stitched(shear=1, overlap=6)[0]
    expected = find_tiles(mosaic)
    assert torch.equal(find_tiles(torch.from_numpy(mosaic)), torch.from_numpy(expected))
    with dask.config.set({"array.chunk-size": "256KiB"}):
        lazy = find_tiles(da.from_array(mosaic, 101))
    assert lazy.npartitions > 1
    assert np.array_equal(lazy.compute(), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pitch": 2}, "pitch is 2; .* at least 8"),
        ({"pitch": (30, 30, 30)}, "2 entries"),
        ({"axes": (0, 1, 2)}, "two axes"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        find_tiles(np.ones((5, 60, 60)), **options)


@pytest.mark.parametrize("waves", [2, 3, 4])
def test_the_true_period_wins_over_a_stronger_harmonic(waves):
    phase = 2 * np.pi * np.arange(900) / 150
    shading = 0.012 * sum(np.cos(k * phase) for k in range(1, 9)) + 0.04 * np.cos(waves * phase)
    labels = find_tiles(specimen((400, 900)) * np.exp(shading))
    assert np.median(np.diff(np.flatnonzero(np.diff(labels[200])))) == pytest.approx(150, abs=4)


def test_blended_tiles_are_found_in_a_specimen_on_an_unlit_background():
    mosaic, truth = fused(True)
    y, x = np.indices(truth.shape)
    noise = np.random.default_rng(0).normal(500, 2, truth.shape)
    labels = find_tiles(np.where(np.hypot(y - 200, x - 250) < 170, mosaic, 0) + noise)
    for line in labels[200], labels[:, 250]:
        assert np.median(np.diff(np.flatnonzero(np.diff(line)))) == pytest.approx(80, abs=3)
