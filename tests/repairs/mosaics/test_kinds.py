"""Mosaics of every usual kind with no option set, and what must not be harmed."""

import logging

import dask
import dask.array as da
import numpy as np
import pytest
from repairs.mosaics.scenes import fused, specimen, stitched, strips
from skimage import data

from napari_gfc import find_tiles, remove_seams
from napari_gfc.edits import seams
from napari_gfc.messages import listening
from napari_gfc.repairs.mosaics import planes


def error(image, truth):
    return np.log(image[image > 0] / truth[image > 0]).std()


def repaired(mosaic, **options):
    with listening() as heard:
        return remove_seams(mosaic, **options), heard[0]


@pytest.mark.parametrize("kind", ["sharp", "blended"])
@pytest.mark.parametrize("options", [{}, {"jitter": 8}, {"stagger": 40}], ids=str)
def test_tiles_lose_half_their_error(kind, options):
    mosaic, truth = fused(kind == "blended", **options)
    result, said = repaired(mosaic)
    assert error(result, truth) < error(mosaic, truth) / 2
    assert f"Found 30 tiles with {kind} seams" in said


def test_a_blended_grid_may_start_anywhere_and_its_labels_give_the_same():
    mosaic, truth = (each[47:-30, 29:-60].T for each in fused(True))
    result = remove_seams(mosaic)
    assert error(result, truth) < error(mosaic, truth) / 2
    assert np.array_equal(remove_seams(mosaic, find_tiles(mosaic)), result)


def test_unequal_tiles_are_levelled_through_their_blend():
    mosaic, truth = fused(True, gains=0.1)
    faint = truth**0.2  # Under a strong texture, the ramps between tiles cannot be seen.
    result, said = repaired(faint * mosaic / truth)
    before, after = (np.log(gain[48::80, 48::80]) for gain in (mosaic / truth, result / faint))
    assert "blended" in said
    assert np.diff(after).std() < 0.75 * np.diff(before).std()


def test_wandering_tiles_without_shading_are_found_by_their_steps():
    mosaic, truth = fused(False, jitter=8, gains=0.2, vignetting=0)
    assert error(remove_seams(mosaic), truth) < error(mosaic, truth) / 2


@pytest.mark.parametrize("kind", ["sharp", "blended"])
@pytest.mark.parametrize("options", [{}, {"slope": 0.05}, {"uneven": 0.15}], ids=str)
def test_strips_lose_their_bands_and_keep_the_trends_of_the_specimen(kind, options):
    gains = strips(kind == "blended", **options)
    y, x = np.indices(gains.shape)
    truth = specimen(gains.shape) * np.exp(y / 500 + x / 900)
    result, said = repaired(truth * gains)
    change = np.log(result / truth)
    assert change.std() < np.log(gains).std() / 2
    assert abs(change[:100].mean() - change[-100:].mean()) < 0.02
    assert abs(change[:, :160].mean() - change[:, -160:].mean()) < 0.06
    assert f"strips with {kind} seams" in said
    angle = float(said.partition("turned by ")[2].partition("°")[0] or 0)
    assert angle == pytest.approx(np.degrees(options.get("slope", 0)), abs=0.5)


@pytest.mark.parametrize("count", [4, 8])
@pytest.mark.parametrize("shading", [True, False])
def test_levelling_a_row_of_tilted_strips_builds_no_ramp_and_no_colour_cast(count, shading):
    strip, within = np.divmod(np.arange(80 * count), 80)
    truth = specimen((300, len(strip)))[..., None].repeat(3, -1)
    mosaic = truth * np.exp(np.outer(within / 80, [0.1, 0.2, 0.3]))
    change = np.log(remove_seams(mosaic, strip[None] + 1, shading=shading) / truth)
    second, last_but_one = change[:, 80:160], change[:, -160:-80]
    assert np.abs((second - last_but_one).mean((0, 1))).max() < 0.03


def test_fields_that_only_abut_keep_their_levels_and_lose_their_shading():
    mosaic, truth, labels = stitched((4, 4), (80, 80), gains=0)
    levels = np.random.default_rng(0).uniform(0.5, 2, (4, 4))
    fields = np.block(
        [[specimen((80, 80), 4 * r + c) * levels[r, c] for c in range(4)] for r in range(4)]
    )
    result, said = repaired(fields * mosaic / truth, tiles=labels)
    assert "that only abut" in said
    assert error(result, fields) < error(mosaic, truth) / 2
    assert error(remove_seams(fields * mosaic / truth, labels, seams="sharp"), fields) > 0.2


@pytest.mark.parametrize("blend", [False, True])
@pytest.mark.parametrize("glow", [0, 100])
def test_the_dark_level_is_estimated_and_no_grid_is_printed_on_the_background(blend, glow):
    mosaic, truth = fused(blend, gains=0)
    y, x = np.indices(truth.shape)
    tissue = np.hypot(y - 190, 0.85 * (x - 260)) < 175
    noise = np.random.default_rng(0).normal(0, 3, truth.shape)
    image = np.where(tissue, mosaic, glow * mosaic / truth) + 400 + noise
    result, said = repaired(image)
    assert float(said.split("dark level of ")[1][:-1]) == pytest.approx(400, abs=20)
    assert result[~tissue].std() < 6
    assert error(result[tissue] - 400, truth[tissue]) < error(mosaic, truth) / 2


@pytest.mark.parametrize("picture", [data.camera, data.grass, data.page, data.chelsea])
def test_a_picture_that_is_no_mosaic_is_refused(picture):
    with pytest.raises(ValueError, match="no grid"):
        remove_seams(picture())


@pytest.mark.parametrize("blend", [False, True])
def test_hidden_values_reach_no_other_pixel(blend):
    mosaic = fused(blend)[0]
    hidden = np.zeros(mosaic.shape, bool)
    hidden[70:130, 100:190] = hidden[::37, ::41] = True
    masked = np.ma.masked_array(np.where(hidden, 1e6, mosaic), hidden)
    marked = np.where(hidden, -1, mosaic)
    labels = find_tiles(masked)
    assert np.array_equal(find_tiles(marked, nodata=-1), labels)
    result = remove_seams(marked, nodata=-1)
    assert np.array_equal(remove_seams(masked, labels).filled(-1), result)


@pytest.mark.parametrize("blend", [False, True])
@pytest.mark.slow
def test_a_large_lazy_mosaic_is_repaired_chunk_by_chunk(blend, monkeypatch, caplog):
    for module in seams, planes:
        monkeypatch.setattr(module, "LARGE", 1000)
        monkeypatch.setattr(module, "LARGE_REACH", 8.0)
    monkeypatch.setattr(planes, "_PIECE", 150)
    mosaic = fused(blend, jitter=3)[0]
    with dask.config.set({"array.chunk-size": "512KiB"}), caplog.at_level(logging.INFO):
        result = remove_seams(da.from_array(mosaic, 170)).compute()
    assert "Found 30 tiles" in caplog.text
    assert np.allclose(result, remove_seams(mosaic), rtol=2e-3)


@pytest.mark.parametrize("seed", [0, 3, 4, 7])
@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize("grid", [(3, 4), (4, 3), (4, 4), (3, 6), (5, 7)], ids=str)
def test_a_small_plain_grid_is_found_whole_with_or_without_noise(grid, noise, seed):
    random, tile = np.random.default_rng(seed), np.ones((48, 48))
    mosaic = np.kron(random.uniform(1, 2, grid), tile)
    labels = find_tiles(mosaic * random.normal(1, noise, mosaic.shape))
    assert np.array_equal(labels, np.kron(np.arange(np.prod(grid)).reshape(grid) + 1, tile))


def boards(shape):
    """Eight upright bands of unequal level."""
    return np.array([1, 1.2, 0.95, 1.15, 0.9, 1.1, 0.85, 1.05])[np.arange(shape[1]) * 8 // shape[1]]


def test_boards_behind_an_object_are_no_strips():
    scene = specimen((300, 400)) ** 0.2
    assert "8 strips" in repaired(scene * boards(scene.shape))[1]
    y, x = np.indices(scene.shape)
    in_front = np.hypot((y - 150) / 70, (x - 200) / 210) < 1
    with pytest.raises(ValueError, match="no grid"):
        remove_seams(np.where(in_front, 1.3 * scene, scene * boards(scene.shape)))


def test_a_horizon_across_strips_is_no_seam():
    rows = np.arange(400)[:, None]
    truth = specimen((400, 640)) ** 0.2 * np.select([rows < 160, rows < 320], [1, 0.4], 0.6)
    result, said = repaired(truth * boards(truth.shape))
    assert "8 strips" in said
    assert error(result, truth) < error(truth * boards(truth.shape), truth) / 3
