import importlib
import tracemalloc
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import torch
from repairs.mosaics.scenes import specimen
from scipy import linalg

from napari_gfc import deflicker, find_correction
from napari_gfc.messages import listening
from napari_gfc.repairs.flicker.series import dropouts
from napari_gfc.repairs.flicker.whittaker import Smoother

ROOT = Path(__file__).parents[2]
REAL = ROOT.parent / "shared/data/microscopy"
SCENE = specimen((96, 128))


def flickering(planes=24, strength=0.1, scene=SCENE):
    """A still scene under a lamp whose brightness and tilt change from plane to plane."""
    level, down, across = np.random.default_rng(0).normal(0, strength, (3, planes, 1, 1))
    y, x = (np.linspace(-0.5, 0.5, n) for n in scene.shape)
    return (scene * np.exp(level + down * y[:, None] + across * x)).astype(np.float32)


def flicker(stack):
    return np.abs(np.diff(stack, 2, axis=0)).mean() / stack.mean()


def test_uneven_flicker_falls_tenfold_where_matching_means_cannot():
    stack = flickering()
    assert flicker(deflicker(stack)) < flicker(stack) / 10
    assert flicker(deflicker(stack, reach=np.inf)) > flicker(stack) / 4


def test_each_plane_keeps_its_own_detail():
    planes = np.stack([specimen((96, 128), seed) for seed in range(8)])
    before, after = (np.diff(np.log(each), axis=2) for each in (planes, deflicker(planes)))
    assert (after - before).std() < 0.2 * before.std()


def test_a_steady_stack_comes_back_exactly():
    stack = np.stack([SCENE] * 6)
    assert np.array_equal(deflicker(stack), stack)


def test_slow_fading_stays_even_at_the_ends():
    stack = SCENE * np.exp(-0.03 * np.arange(20))[:, None, None]
    assert np.allclose(deflicker(stack), stack, rtol=1e-4)


def test_the_offset_model_removes_what_was_added():
    added = np.random.default_rng(0).normal(0, 200, (24, 1, 1))
    result = deflicker(SCENE - 3000 + added, model="offset") - (SCENE - 3000)
    assert np.ptp(result, axis=(1, 2)).max() < 0.01
    assert np.abs(np.diff(result, 2, axis=0)).mean() < 10


def test_dark_is_left_out_of_the_gain():
    stack = flickering()
    assert np.allclose(deflicker(stack + 500, dark=500), deflicker(stack) + 500, rtol=1e-4)


def test_a_background_at_dark_does_not_disturb_the_objects_on_it():
    cells = np.kron(np.indices((4, 4)).sum(0) % 3 == 0, np.ones((24, 32))) * SCENE
    stack = flickering(scene=cells) + np.random.default_rng(1).normal(0, 10, (24, 96, 128))
    assert flicker(deflicker(stack)[:, cells > 0]) < flicker(stack[:, cells > 0]) / 5


@pytest.mark.parametrize("model", ["gain", "offset"])
@pytest.mark.parametrize(("width", "factor"), [(3, 20), (12, 3), (9, 0.2)])
def test_a_spot_in_one_plane_keeps_its_contrast_and_does_not_leak(model, width, factor):
    stack, spot = flickering(strength=0.05), np.s_[41 : 41 + width, 62 : 62 + width]
    spotted = stack.copy()
    spotted[12][spot] *= factor
    added = (deflicker(spotted, model=model) - deflicker(stack, model=model))[:, *spot]
    kept = added.mean((1, 2)) / (spotted - stack)[12][spot].mean()
    assert kept[12] > 0.9
    assert np.abs(np.delete(kept, 12)).max() < 0.02


@pytest.mark.parametrize("model", ["gain", "offset"])
@pytest.mark.parametrize("blank", [0, np.nan, 65535, "noise"])
def test_a_blank_plane_stays_and_does_not_drag_its_neighbours(model, blank):
    stack = flickering(strength=0.03)
    blanked = stack.copy()
    blanked[12] = (
        np.random.default_rng(0).normal(100, 3, SCENE.shape) if blank == "noise" else blank
    )
    result = deflicker(blanked, model=model)
    assert np.array_equal(result[12], blanked[12], equal_nan=True)
    assert np.abs(np.delete(result / deflicker(stack, model=model) - 1, 12, 0)).max() < 0.01


TIME = np.arange(24)[:, None, None]


def test_by_default_the_axis_is_the_first_of_the_stack_that_is_longer_than_one():
    stack = flickering(5)
    assert np.array_equal(deflicker(stack[None])[0], deflicker(stack, axis=0))
    with pytest.warns(UserWarning, match="axis 0 has a single plane"):
        assert np.array_equal(deflicker(stack[None], axis=0)[0], stack)


@pytest.mark.parametrize("order", [1, -1])
def test_a_steep_decay_to_a_floor_is_left_alone(order):
    stack = (SCENE * (0.2 + 0.8**TIME))[::order]
    assert np.abs(deflicker(stack) / stack - 1).max() < 0.03
    assert np.abs(deflicker(stack, keep_events=False) / stack - 1).max() > 0.1


@pytest.mark.parametrize("model", ["gain", "offset"])
def test_bleaching_is_undone_where_parts_fade_at_different_rates(model):
    rates = np.linspace(0.01, 0.08, 128)
    stack = SCENE * np.exp(-rates * TIME) if model == "gain" else SCENE - 1000 * rates * TIME
    result = deflicker(stack, bleaching=True, model=model)
    assert np.abs(result / SCENE - 1).mean((1, 2)).max() < 0.02


def test_bleaching_does_not_print_the_first_plane_into_a_specimen_that_has_moved():
    moving = np.stack([np.roll(SCENE**3, 9 * t, 1) for t in range(24)])
    result = deflicker(moving * 0.9**TIME, bleaching=True)
    assert np.allclose(result.mean((1, 2)), moving[0].mean(), rtol=0.1)
    assert np.log(result / deflicker(moving * 0.9**TIME)).std((1, 2))[4:12].max() < 0.03


def test_bleaching_passes_over_a_blank_first_plane():
    stack = SCENE * 0.9**TIME * (TIME > 0)
    assert np.allclose(deflicker(stack, bleaching=True)[1:], stack[1], rtol=0.01)


@pytest.mark.parametrize("bleaching", [False, True])
def test_cells_that_flash_keep_their_change_and_do_not_drag_the_rest(bleaching):
    y, x = np.indices(SCENE.shape)
    cells = (np.hypot(y - 30, x - 40) < 9) | (np.hypot(y - 70, x - 90) < 7)
    stack = flickering(strength=0.03) * 0.98**TIME
    flashing = stack * (1 + cells * (TIME >= 12) * 0.6 ** (TIME - 12))
    change = (deflicker(flashing, bleaching=bleaching) / deflicker(stack, bleaching=bleaching))[12]
    assert change[cells].mean() == pytest.approx(2, abs=0.08)
    assert np.abs(change[~cells] - 1).mean() < 0.01


@pytest.mark.parametrize("substrate", [300, 9000])
def test_a_slice_that_is_half_substrate_keeps_both_halves(substrate):
    stack = flickering(strength=0.03)
    cut = stack.copy()
    cut[12, :, :70] = substrate
    gain, expected = ((deflicker(each) / each)[12] for each in (cut, stack))
    assert np.abs(gain / expected - 1).mean() < 0.03


def test_borders_that_come_and_go_are_not_flicker():
    stack = np.stack([SCENE] * 12)
    for plane, width in zip(stack, np.random.default_rng(0).integers(0, 9, 12), strict=True):
        plane[:, :width] = np.nan
    assert np.allclose(deflicker(stack), stack, rtol=0.005, equal_nan=True)


def test_missing_values_stay_and_do_not_spread():
    stack = flickering()
    holed = stack.copy()
    holed[5, 20:40, 30:50], holed[:, 0, 0] = np.nan, np.inf
    result, known = deflicker(holed), np.isfinite(holed)
    assert np.array_equal(result[~known], holed[~known], equal_nan=True)
    assert np.allclose(result[known], deflicker(stack)[known], rtol=0.02)


def test_axis_counts_on_the_array_as_given_and_alpha_is_kept():
    stack = flickering(8).astype(np.uint16)
    expected = deflicker(stack)
    assert expected.dtype == np.uint16
    assert np.array_equal(deflicker(stack.transpose(1, 2, 0), axis=-1), expected.transpose(1, 2, 0))
    colour = np.stack([stack, stack[::-1]])[..., None].repeat(4, -1)
    colour[0, 0, 0, 0, 3] = 65535
    result = deflicker(colour, axis=1)
    assert np.array_equal(result[0, ..., 2], expected)
    assert np.array_equal(result[..., 3], colour[..., 3])


def test_volumes_and_lines_flicker_too():
    volumes = flickering(12)[:, None].repeat(5, 1)
    assert flicker(deflicker(volumes, axes=(1, 2, 3), spacing=(3, 1, 1))) < flicker(volumes) / 8
    assert flicker(deflicker(volumes[:, 0, 0])) < flicker(volumes[:, 0, 0]) / 8


def test_a_tensor_gives_a_tensor_with_autograd():
    stack = torch.tensor(flickering(6), requires_grad=True)
    result = deflicker(stack)
    result.sum().backward()
    assert np.allclose(result.detach(), deflicker(flickering(6)))
    assert torch.allclose(stack.grad * stack, result)


@pytest.mark.parametrize("limit", ["128MiB", "40KiB"])
@pytest.mark.parametrize("bleaching", [False, True])
def test_a_lazy_result_equals_the_one_in_memory(limit, bleaching):
    stack = flickering(4).astype(np.uint16)[None]
    with dask.config.set({"array.chunk-size": limit}):
        result = deflicker(
            da.from_array(stack, (1, 3, 50, 70)), bleaching=bleaching, channel_axis=None
        ).compute()
    assert np.abs(result.astype(int) - deflicker(stack, bleaching=bleaching)).max() <= 1


def test_a_lazy_stack_is_read_once_and_then_each_plane_reads_only_itself():
    reads = []

    def read(block, block_id=None):
        reads.append(block_id[0])
        return block

    stack = da.from_array(flickering(), (1, -1, -1))
    lazy = deflicker(stack.map_blocks(read, meta=stack._meta))
    assert sorted(reads) == list(range(24))
    lazy[10].compute()
    assert reads[24:] == [10]


def test_a_long_stack_gets_wider_cells_so_that_memory_stays_bounded(monkeypatch):
    def extra(planes):
        stack = flickering(planes).astype(np.uint16)
        tracemalloc.start()
        deflicker(stack, model="gain", dark=0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - stack.nbytes

    monkeypatch.setattr("napari_gfc.repairs.flicker.survey._MOST_IN_A_STACK", 2**14)
    extra(2)
    assert extra(100) < 1.5 * extra(20)


def nuclei(planes=30, *, depth):
    """Bright balls on a dim ground: cut through in depth, or wandering in time."""
    random = np.random.default_rng(2)
    y, x = np.indices((72, 96))
    light = np.full((planes, *y.shape), 40.0)
    for _ in range(12):
        path = random.uniform(0, y.shape) + random.normal(0, 2 * (not depth), (planes, 2)).cumsum(0)
        away = (np.arange(planes) - random.normal(planes / 2, 3)) * 2 * depth
        for plane, (row, column), z in zip(light, path, away, strict=True):
            plane += 900 * np.exp(-((((y - row) ** 2 + (x - column) ** 2 + z**2) / 50) ** 2))
    return random.poisson(light).astype(np.float32)


LAMP = np.exp(np.random.default_rng(3).normal(0, 0.1, (30, 1, 1))).astype(np.float32)


@pytest.mark.parametrize("depth", [False, True])
def test_a_specimen_that_changes_is_no_flicker(depth):
    stack = nuclei(depth=depth)
    with listening() as heard:
        assert np.array_equal(deflicker(stack), stack)
    assert heard == ["No flicker was found, so nothing changed."]


@pytest.mark.parametrize("depth", [False, True])
def test_even_flicker_on_such_a_specimen_gets_one_gain_a_plane(depth):
    steady = nuclei(depth=depth)
    correction = find_correction(steady * LAMP, "flicker")
    assert (correction.gain.shape, correction.found["kind"]) == ((30, 1, 1), "even")
    assert np.log(correction.gain * LAMP).std() < np.log(LAMP).std() / 3


def test_a_smooth_rise_and_fall_of_the_whole_plane_is_the_specimens():
    stack = SCENE * (0.1 + np.exp(-(((TIME - 11) / 4) ** 2)))
    assert np.allclose(deflicker(stack), stack, rtol=0.01)


def test_a_steep_decay_stays_while_its_flicker_goes():
    steady, lamp = SCENE * (0.1 + 0.7**TIME), LAMP[:24] ** 0.3
    assert np.log(deflicker(steady * lamp) / steady).std() < 0.7 * np.log(lamp).std()


def test_the_smoothers_banded_factor_solves_the_dense_equation(random):
    series, usable = random.normal(size=(12, 2)), np.arange(12) != 4
    variances, lags = random.uniform(0.5, 2, 10), np.abs(np.subtract.outer(*[np.arange(10)] * 2))
    bends = np.diff(np.eye(12), 2, axis=0)
    covariance = 0.5**lags * np.sqrt(np.outer(variances, variances))
    matrix = np.diag(usable) + bends.T @ np.linalg.solve(covariance, bends)
    factor = Smoother.of(usable, variances, 5)._factor(variances[None], 0.5)
    assert np.allclose(linalg.cho_solve_banded((factor, True), matrix @ series), series)


def test_ordinary_flicker_in_a_short_stack_is_seldom_taken_for_dropouts(random):
    steps = np.diff(random.normal(size=(300, 6)))
    assert np.mean([dropouts(each, np.zeros(5)).any() for each in steps]) < 0.04


@pytest.mark.parametrize(
    "gains",
    [1 - 0.3 * (TIME % 2), 1 + 0.2 * np.sin(TIME), 1 + 0.05 * (TIME % 8)],
    ids=["alternating", "beating", "sawtooth"],
)
def test_regular_flicker_goes(gains):
    assert flicker(deflicker(SCENE * gains)) < flicker(SCENE * gains) / 10


@pytest.mark.parametrize("planes", [[0], [0, 1], [11], [7, 8, 9], [23]])
def test_dim_planes_are_brought_up_and_drag_no_others(planes):
    steady = SCENE * 0.98**TIME
    dimmed = steady.copy()
    dimmed[planes] *= 0.3
    assert np.allclose(deflicker(dimmed), steady, rtol=0.025)


def test_a_long_run_of_blank_planes_stays(random):
    stack = flickering()
    stack[:9] = random.normal(100, 3, stack[:9].shape)
    result = deflicker(stack)
    assert np.array_equal(result[:9], stack[:9])
    assert flicker(result[9:]) < flicker(stack[9:]) / 10


def test_the_dark_level_is_found():
    correction = find_correction(nuclei(depth=False) * LAMP + 500, "flicker")
    assert correction.found["dark"] == [pytest.approx(500, abs=8)]


def test_flicker_that_adds_gets_offsets():
    added = 2000 * np.log(LAMP[:24])
    result = deflicker(SCENE - 3000 + added)
    assert np.ptp(result - (SCENE - 3000), axis=(1, 2)).max() < 0.01
    assert (result - (SCENE - 3000)).std() < added.std() / 3


def test_an_underexposed_first_plane_does_not_set_the_level():
    stack = SCENE * 0.95**TIME * np.where(TIME, 1, 0.3)
    assert np.allclose(deflicker(stack, bleaching=True), stack[1], rtol=0.02)


def test_undoing_bleaching_warns_where_it_darkens_most_planes():
    with pytest.warns(UserWarning, match="darkens most of this stack"):
        deflicker(SCENE * 1.05**TIME, bleaching=True)


@pytest.mark.parametrize("reference", [5, -19, (4, 7), [4, 7], range(4, 7), slice(4, 7)])
def test_the_reference_keeps_its_level(reference):
    stack = SCENE * 0.95**TIME
    assert np.allclose(deflicker(stack, bleaching=True, reference=reference), stack[5], rtol=0.005)


def test_a_reference_plane_is_unchanged_without_bleaching_too():
    stack = flickering()
    assert np.allclose(deflicker(stack, reference=7)[7], stack[7], rtol=1e-6)


def test_a_blank_reference_and_an_empty_background_are_refused():
    with pytest.raises(ValueError, match="reference is 0, which is blank"):
        deflicker(SCENE * TIME, reference=0)
    with pytest.raises(ValueError, match="background holds no pixel"):
        deflicker(SCENE * TIME, background=False)


@pytest.mark.parametrize("kind", [np.asarray, da.from_array])
def test_in_a_background_only_the_lamp_is_measured(kind):
    empty = np.arange(128) < 20
    signal = np.where(empty, 1, 1 + 0.5 * (TIME % 2))
    result = deflicker(kind(SCENE * signal * LAMP[:24]), background=empty, dark=0)
    assert np.log(np.asarray(result) / (SCENE * signal)).std() < 0.035


def test_what_was_found_has_the_brightness_before_and_after():
    stack = np.stack([flickering(), SCENE + 0 * TIME], 1)
    correction = find_correction(stack, "flicker", channel_axis=1)
    found, result = correction.found, deflicker(stack, channel_axis=1)
    assert np.allclose(correction.gain * stack + correction.offset, result, rtol=1e-6)
    assert np.allclose(found["profile"]["before"], stack.mean((2, 3)).T, rtol=1e-4)
    assert np.allclose(found["profile"]["after"], result.mean((2, 3)).T, rtol=1e-3)
    assert found["range"][1] == [1, 1]


def test_progress_counts_planes_and_can_cancel():
    calls = []
    deflicker(flickering(4), progress=lambda *call: calls.append(call))
    assert calls == [(done, 4) for done in range(5)]
    with pytest.raises(ZeroDivisionError):
        deflicker(flickering(4), progress=lambda done, total: 1 / 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axis": 4}, "axis is 4"),
        ({"axis": -1}, "do not hold channels"),
        ({"axis": 0, "axes": (0, 1)}, "apart from the one that flickers"),
        ({"smoothing": 0}, "smoothing is 0"),
        ({"reference": 5}, "reference is 5, but the stack has 5 planes"),
        ({"reference": (3, 3)}, r"reference is \(3, 3\)"),
        ({"model": "log"}, "model is 'log'"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        deflicker(np.ones((5, 8, 8, 3)), **options)


@pytest.mark.skipif(not REAL.exists(), reason="needs the real stacks")
def test_real_stacks_are_steadied(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    benchmark = importlib.import_module("benchmarks.microscopy")
    measure = benchmark.flicker_measure
    assert measure(deflicker(benchmark.read_planes(REAL / "fluo3d_cellfinder"))) < 0.02
    with np.load(REAL / "timelapse_brightfield.npz") as file:
        series = file["images"]
    assert measure(deflicker(series, dtype="float32")) < measure(series) / 10
