import dask.array as da
import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve

import napari_gfc as gfc
from napari_gfc.retouching import surfaces
from napari_gfc.solver import cpu

Y, X = np.indices((80, 50)) * np.reshape([0.25, 0.6], (2, 1, 1))
BUMP = 3 * np.exp(-((Y - 9) ** 2 + (X - 14) ** 2) / 18)
HEIGHT, DOWN, ACROSS = (
    0.2 * Y - 0.1 * X + BUMP,
    0.2 - BUMP * (Y - 9) / 9,
    -0.1 - BUMP * (X - 14) / 9,
)


@pytest.mark.parametrize(
    ("slopes", "convention"),
    [
        ((DOWN, ACROSS), {}),
        ((-DOWN, ACROSS), {"flip_y": True}),
        ((-ACROSS, DOWN), {"flip_y": True, "swap": True}),
        ((ACROSS, -DOWN), {"rotation": 90}),
    ],
)
def test_a_tilted_bump_on_unequal_pixels_comes_back_within_a_percent(slopes, convention):
    result = gfc.integrate_slopes(*slopes, spacing=(0.25, 0.6), **convention)
    assert abs(result - (HEIGHT - HEIGHT.mean())).max() < 0.01 * BUMP.max()


@pytest.mark.parametrize("kind", [torch.tensor, lambda slope: da.from_array(slope, 30)])
def test_tensors_and_dask_arrays_give_their_own_kind(kind):
    result = gfc.integrate_slopes(kind(DOWN), kind(ACROSS), spacing=(0.25, 0.6))
    assert type(result) is type(kind(DOWN))
    assert abs(np.asarray(result) - (HEIGHT - HEIGHT.mean())).max() < 0.01 * BUMP.max()


def test_unsigned_slopes_can_be_flipped():
    slope = np.full((1, 3), 2, np.uint16)
    assert np.allclose(gfc.integrate_slopes(0 * slope, slope, flip_x=True), [[2, 0, -2]], atol=1e-5)


def test_slopes_of_different_shapes_are_refused():
    with pytest.raises(ValueError, match=r"slope_x has shape \(50, 80\) but slope_y"):
        gfc.integrate_slopes(DOWN, ACROSS.T)


PUPIL = np.hypot(Y - 10, X - 15) < 9


def centred(surface, inside):
    return np.where(inside, surface - surface[inside].mean(), np.nan)


@pytest.mark.parametrize("kind", [np.asarray, torch.tensor, lambda slope: da.from_array(slope, 30)])
@pytest.mark.parametrize("outside", [1e9, np.nan, np.inf])
def test_what_lies_outside_a_pupil_has_no_effect(kind, outside):
    slopes = [kind(np.where(PUPIL, slope, outside)) for slope in (DOWN, ACROSS)]
    mask = PUPIL if np.isfinite(outside) else None
    result = gfc.integrate_slopes(*slopes, mask=mask, spacing=(0.25, 0.6))
    assert type(result) is type(slopes[0])
    np.testing.assert_allclose(result, centred(HEIGHT, PUPIL), atol=0.01 * BUMP.max())


def test_masked_slopes_give_a_masked_surface():
    down = np.ma.masked_array(np.where(PUPIL, DOWN, 99), ~PUPIL)
    result = gfc.integrate_slopes(down, ACROSS, spacing=(0.25, 0.6))
    np.testing.assert_allclose(result.filled(np.nan), centred(HEIGHT, PUPIL), atol=0.03)
    np.testing.assert_array_equal(result.mask, ~PUPIL)


def test_each_plane_has_its_own_mask_and_each_part_its_own_level():
    masks, columns = np.ones((4, 7, 2), bool), np.arange(7.0)
    masks[:, 3, 1] = False
    result = gfc.integrate_slopes(0.0 * masks, 1.0 + 0 * masks, mask=masks, axes=(0, 1))
    np.testing.assert_allclose(result[2].T, [columns - 3, [-1, 0, 1, np.nan, -1, 0, 1]], atol=1e-9)


@pytest.mark.parametrize("reach", [None, 3])
def test_one_missing_corner_changes_little(reach):
    options = {"spacing": (0.25, 0.6), "reach": reach}
    result = gfc.integrate_slopes(DOWN, ACROSS, mask=Y + X > 0, **options)
    assert np.nanmax(abs(result - gfc.integrate_slopes(DOWN, ACROSS, **options))) < 0.02


@pytest.mark.parametrize("unit", [1, 1e-4, 1e200])
def test_steps_keep_a_ramp_apart_from_the_floor_beside_it(unit):
    rows, columns = np.indices((48, 48))
    on_ramp = (rows > 12) & (abs(columns - 24) < 10)
    height, down = unit * on_ramp * (rows - 12.5), unit * on_ramp
    errors = [
        abs(
            gfc.integrate_slopes(1.0 * down, 0.0 * down, steps=steps) + height.mean() - height
        ).mean()
        for steps in (False, True)
    ]
    assert errors[1] < errors[0] / 10


def test_steps_do_no_harm_to_a_smooth_surface():
    result = gfc.integrate_slopes(DOWN, ACROSS, spacing=(0.25, 0.6), steps=True)
    assert abs(result - (HEIGHT - HEIGHT.mean())).max() < 0.02 * BUMP.max()


def test_derivatives_pass_through_a_masked_solve(random):
    slopes = torch.tensor(random.normal(size=(2, 4, 5)), requires_grad=True)
    mask = np.tri(4, 5, 1, bool)
    assert torch.autograd.gradcheck(
        lambda both: gfc.integrate_slopes(*both, mask=mask)[mask], slopes, fast_mode=True
    )


def test_a_plane_without_slopes_is_nan_and_says_so():
    with pytest.warns(UserWarning, match="no slope is known"):
        assert np.isnan(gfc.integrate_slopes(np.zeros((3, 4)), np.full((3, 4), np.nan))).all()


def test_a_mask_on_lazy_planes_too_large_for_a_task_is_refused():
    slope = da.zeros((20000, 20000), chunks=2000)
    with pytest.raises(TypeError, match="need whole planes in memory"):
        gfc.integrate_slopes(slope, slope, steps=True)


def weighted_least_squares(slopes, inside, spacing):
    """Each slope is an equation for each of its two links, with the weight 1 / (1 + |slope|²)."""
    numbers, roots = np.arange(inside.size).reshape(inside.shape), (1 + sum(slopes**2)) ** -0.5
    identity, rows, wanted = sparse.eye_array(inside.size, format="csr"), [], []
    for slope, step, turn in zip(slopes, spacing, (np.asarray, np.transpose), strict=True):
        linked = turn(inside)[1:] & turn(inside)[:-1]
        ends = turn(numbers)[:-1][linked], turn(numbers)[1:][linked]
        for end in ends:
            differences = (identity[ends[1]] - identity[ends[0]]) / step
            rows.append(sparse.diags_array(roots.flat[end]) @ differences)
            wanted.append(roots.flat[end] * slope.flat[end])
    matrix = sparse.vstack(rows)
    normal = (matrix.T @ matrix + 1e-12 * identity).tocsc()
    return centred(spsolve(normal, matrix.T @ np.concatenate(wanted)).reshape(inside.shape), inside)


@pytest.mark.parametrize("mask", [None, PUPIL], ids=["whole", "pupil"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_surface_agrees_with_a_direct_solve(mask, dtype, random):
    slopes = np.stack([DOWN, ACROSS]) + random.standard_cauchy((2, *DOWN.shape))
    result = gfc.integrate_slopes(
        *slopes.astype(dtype), mask=mask, spacing=(0.25, 0.6), surface=True
    )
    expected = weighted_least_squares(slopes, PUPIL | (mask is None), (0.25, 0.6))
    np.testing.assert_allclose(result, expected, atol=2e-5)


@pytest.mark.parametrize("steps", [False, True])
def test_the_rim_of_a_sphere_does_not_spoil_a_surface(steps, random):
    y, x = np.mgrid[-1:1:64j, -1:1:64j]
    inside, z = y**2 + x**2 < 1, np.sqrt(abs(1 - y**2 - x**2))
    towards = np.maximum(z + random.normal(0, 0.1, z.shape), 1e-3)
    options = {"mask": inside, "spacing": 2 / 63}
    errors = [
        gfc.integrate_slopes(-y / towards, -x / towards, **options, **more) - z
        for more in ({}, {"surface": True, "steps": steps})
    ]
    assert np.nanstd(errors[1]) < np.nanstd(errors[0]) / 5


@pytest.mark.parametrize("shape", [(9, 37), (1, 5), (4, 1)], ids=str)
@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 2e-5), (torch.float64, 1e-10)])
def test_a_compiled_round_is_its_definition(shape, dtype, error, random):
    measured = torch.tensor(random.random(shape) < 0.9)
    values = torch.tensor(random.normal(size=(2, *shape)), dtype=dtype).where(measured, np.nan)
    slopes = surfaces.Slopes(values, measured, 0.7, (1.0, 2.5))
    heights = torch.tensor(random.normal(0, 3, (1, *shape)))
    ends, _ = cpu.bilateral_ends(slopes, heights, 2.0, 1e-8)
    for name, arguments in ("bilateral_ends", (heights, 2.0, 1e-8)), ("normal_equations", (ends,)):
        found = getattr(cpu, name)(slopes, *arguments)
        expected = getattr(surfaces, name).__wrapped__(slopes, *arguments)
        torch.testing.assert_close(found, expected, rtol=error, atol=error / 1000)
