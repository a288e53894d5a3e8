"""Planes and channels under one flat field, the dark level, and the correction as a thing."""

import json

import dask.array as da
import numpy as np
import pytest
from repairs.mosaics.scenes import fused, specimen, stitched

from napari_gfc import find_correction, find_tiles, remove_seams

MOSAIC, TRUTH, LABELS = stitched((4, 5), (50, 50), overlap=8, gains=0.05)
FLAT = MOSAIC / TRUTH


def specimens(count, shape=FLAT.shape):
    return np.stack([specimen(shape, seed + 1) for seed in range(count)])


def errors(image, truth):
    return np.log(image / truth).std(axis=(-2, -1))


def found_in(image, tiles=LABELS, **options):
    return find_correction(image, "seams", tiles=tiles, **options)


@pytest.mark.parametrize("count", [2, 6])
@pytest.mark.parametrize("channel_axis", [0, None])
def test_what_agrees_gets_one_gain_and_keeps_its_ratios(count, channel_axis):
    truth = specimens(count)
    result = remove_seams(truth * FLAT, LABELS, channel_axis=channel_axis)
    assert np.allclose(result[0] / result[1:], truth[0] / truth[1:], rtol=1e-5)
    alone = remove_seams(truth * FLAT, LABELS, channel_axis=channel_axis, shared=False)
    assert errors(alone[0] / alone[1:], truth[0] / truth[1:]).min() > 0.005
    assert errors(result, truth).max() < np.log(FLAT).std() / 3


def test_blended_channels_keep_their_ratios():
    flat = np.divide(*fused(True))
    truth = specimens(3, flat.shape)
    result = remove_seams(truth * flat, channel_axis=0)
    assert np.allclose(result[0] / result[1:], truth[0] / truth[1:], rtol=1e-5)
    assert errors(result, truth).max() < np.log(flat).std() / 2


@pytest.mark.parametrize("count", [3, 6])
def test_a_plane_with_other_levels_gets_a_correction_of_its_own(count):
    truth = specimens(count)
    stack = truth * FLAT
    stack[1] *= np.random.default_rng(0).uniform(0.7, 1.3, LABELS.max() + 1)[LABELS]
    assert (errors(remove_seams(stack, LABELS), truth) < errors(stack, truth) / 2).all()
    assert found_in(stack).found["shared"] is False
    assert len(found_in(stack, shared=True).gain) == 1


def test_a_channel_with_other_shading_gets_a_correction_of_its_own():
    flat = np.divide(*fused(True, gains=0))
    truth = specimens(3, flat.shape) ** 0.3
    stack = truth * flat ** np.reshape([1, 1, 2.5], (3, 1, 1))
    result = remove_seams(stack, channel_axis=0)
    assert (errors(result, truth) < errors(stack, truth) / 2).all()


def test_faint_shading_is_found_from_all_planes_and_leaves_every_one():
    flat = np.divide(*fused(True, gains=0, vignetting=0.25))
    truth = specimens(24, flat.shape)
    with pytest.raises(ValueError, match="no grid"):
        remove_seams(truth[0] * flat)
    assert errors(remove_seams(truth * flat), truth).max() < 0.6 * np.log(flat).std()


@pytest.mark.parametrize("darks", [(300, 300), (100, 600)])
def test_dark_levels_are_read_from_the_seams_without_any_background(darks):
    truth = specimens(2) ** 3 / 3e7
    image = truth * FLAT**3 + np.reshape(darks, (2, 1, 1))
    found = found_in(image, channel_axis=0).found
    assert found["dark"] == pytest.approx(darks, abs=60)
    assert (found["dark"][0] == found["dark"][1]) == (darks[0] == darks[1])


def test_no_dark_level_is_invented_and_none_is_missed_in_silence():
    found = found_in(specimens(1)[0] ** 3 / 3e7 * FLAT).found
    assert found["dark"] == [None]
    assert "dark level" not in found["summary"]
    # The dim spots keep clear of the seams, so nothing shows how a gain acts on them.
    y, x = np.indices(LABELS.shape) % 50
    levels = np.random.default_rng(0).uniform(0.7, 1.3, LABELS.max() + 1)[LABELS]
    light = np.where(np.hypot(y - 25, x - 25) < 12, 100, 3000) * levels
    spotted = np.random.default_rng(0).poisson(light) + 500.0
    assert "No dark level was found" in found_in(spotted).found["summary"]
    assert "No dark level" not in found_in(spotted, dark=500).found["summary"]


@pytest.mark.parametrize("kind", [np.asarray, lambda a: da.from_array(a, (1, 100, 100))])
@pytest.mark.parametrize("count", [1, 5])
def test_the_correction_gives_the_pixels_of_the_repair(kind, count):
    stack = kind(specimens(count) * FLAT + 200)
    correction = found_in(stack)
    applied = np.asarray(correction.gain * stack + correction.offset)
    assert np.array_equal(applied, np.asarray(remove_seams(stack, LABELS)))


def test_what_was_found_is_told_for_every_channel():
    found = found_in(specimens(3) * FLAT, channel_axis=0, dark=0).found
    assert json.loads(json.dumps(found)) == found
    assert (found["kind"], found["pitch"], found["count"]) == ("sharp", [50, 50], 20)
    assert (found["dark"], found["changed"], found["shared"]) == ([0] * 3, True, True)
    true_range = np.ptp(np.percentile(np.log(FLAT), [0.5, 99.5]))
    assert np.ptp(np.log(found["range"]), axis=1) == pytest.approx([true_range] * 3, rel=0.25)
    assert np.shape(found["profile"]["after"]) == (3, 20)
    assert found_in(MOSAIC, np.ones_like(LABELS)).found["changed"] is False


def test_known_positions_serve_where_two_tiles_show_no_grid():
    mosaic, truth, labels = stitched((1, 2), (100, 100), overlap=10, gains=0.3)
    positions = [[0, 0, 110, 110], [0, 100, 110, 210]]
    assert np.array_equal(find_tiles(mosaic, positions=positions), labels)
    assert np.array_equal(remove_seams(mosaic, positions=positions), remove_seams(mosaic, labels))
    with pytest.raises(ValueError, match=r"positions is .* top < bottom"):
        remove_seams(truth, positions=[[5, 0, 5, 9]])
