import numpy as np
import pytest
import reference
import torch
from skimage import data

import napari_gfc as gfc

ROWS, COLUMNS = np.indices((30, 36))
RADIUS = np.hypot(ROWS - 15, COLUMNS - 18)
MASKS = {
    "disc": RADIUS < 11,
    "border": ROWS < 8,
    "corner": ROWS + COLUMNS < 14,
    "one pixel thin": (ROWS == 9) | (ROWS == COLUMNS),
    "ring": (RADIUS > 7) & (RADIUS < 11),
    "pieces": (ROWS % 8 < 4) & (COLUMNS % 9 < 5),
    "off centre": np.hypot(ROWS - 6, COLUMNS - 29) < 4,
    "empty": RADIUS < 0,
    "everything": RADIUS >= 0,
}
TARGET, SOURCE = data.camera()[150:190, 200:250], data.coins()[30:60, 20:56]


def by_both_paths(target, *arguments, **options):
    """A tensor that needs derivatives takes the torch code; an array takes the compiled loops."""
    tracked = torch.tensor(target, dtype=torch.float32, requires_grad=True)
    yield gfc.blend(target, *arguments, dtype="float32", **options)
    yield gfc.blend(tracked, *arguments, **options).detach().numpy()


@pytest.mark.parametrize("offset", [(0, 0), (5, 7), (-6, 3), (4, -9), (18, 2), (3, 25)], ids=str)
@pytest.mark.parametrize("mask", MASKS)
def test_any_mask_anywhere_agrees_with_a_direct_solve(mask, offset):
    expected = reference.blend(TARGET, SOURCE, MASKS[mask], offset)
    np.testing.assert_allclose(
        gfc.blend(TARGET, SOURCE, MASKS[mask], offset=offset, dtype="f4"), expected, atol=0.01
    )
    counts = gfc.blend(TARGET, SOURCE, MASKS[mask], offset=offset)
    np.testing.assert_allclose(counts, expected.clip(0, 255), atol=0.56)
    np.testing.assert_array_equal(counts[expected == TARGET], TARGET[expected == TARGET])


@pytest.mark.parametrize("extent", ["mask", "image"])
@pytest.mark.parametrize("mode", ["replace", "mixed", "average"])
def test_every_mode_and_extent_agrees_with_a_direct_solve(mode, extent):
    expected = reference.blend(TARGET, SOURCE, MASKS["corner"], (4, -3), mode, extent, (2, 1))
    for result in by_both_paths(
        TARGET, SOURCE, MASKS["corner"], offset=(4, -3), mode=mode, extent=extent, spacing=(4, 2)
    ):
        np.testing.assert_allclose(result, expected, atol=0.01)


def test_a_large_blend_is_within_half_a_level_of_a_direct_solve():
    target, source = data.camera()[:, :450], data.brick()[:400, :400]
    mask = np.hypot(*np.indices(source.shape) - 200) < 195
    expected = reference.blend(target, source, mask, (50, 20))
    assert abs(gfc.blend(target, source, mask, offset=(50, 20), dtype="f4") - expected).max() < 0.05
    assert abs(gfc.blend(target, source, mask, offset=(50, 20)) - expected.clip(0, 255)).max() < 0.6


def test_a_volume_agrees_with_a_direct_solve(random):
    target, source = random.uniform(0, 99, (8, 12, 13)), random.uniform(0, 99, (5, 6, 7))
    mask = random.random(source.shape) < 0.8
    expected = reference.blend(target, source, mask, (1, 2, 8), spacing=(2.5, 1, 1))
    for result in by_both_paths(
        target, source, mask, offset=(1, 2, 8), axes=(0, 1, 2), spacing=(5, 2, 2)
    ):
        np.testing.assert_allclose(result, expected, atol=0.01)


def test_a_mask_over_the_whole_target_keeps_its_mean():
    result = gfc.blend(TARGET[:30, :36], SOURCE, dtype=float)
    np.testing.assert_allclose(result, SOURCE - SOURCE.mean() + TARGET[:30, :36].mean())


@pytest.mark.parametrize("offset", [(40, 0), (0, 50), (-30, 0), (0, -36)], ids=str)
def test_a_source_wholly_outside_is_an_error(offset):
    with pytest.raises(ValueError, match="wholly outside the target"):
        gfc.blend(TARGET, SOURCE, offset=offset)


@pytest.mark.parametrize(
    ("dtype", "value"), [("u1", 1), ("u1", 255), ("u2", 256), ("i8", -3), ("f4", 0.25)]
)
def test_any_non_zero_value_is_inside_and_the_mask_is_left_alone(dtype, value):
    mask = MASKS["disc"].astype(dtype) * value
    np.testing.assert_array_equal(
        gfc.blend(TARGET, SOURCE, mask), gfc.blend(TARGET, SOURCE, MASKS["disc"])
    )
    np.testing.assert_array_equal(mask, MASKS["disc"] * value)


@pytest.mark.parametrize("extent", ["mask", "image"])
def test_colour_does_not_wrap_round_from_the_opposite_border(extent):
    target = np.full((30, 36), 50.0)
    target[:, -3:] = 250
    result = gfc.blend(target, np.zeros((30, 36)), COLUMNS < 8, extent=extent)
    np.testing.assert_allclose(result, target, atol=1e-9)


def test_one_pixel_detail_survives_and_saturates_instead_of_wrapping():
    source = np.full((9, 9), 120, np.uint8)
    source[3, 3], source[4, 5], source[5, 3] = 255, 0, 127
    result = gfc.blend(np.uint8([[200], [50]]).repeat(81, 1).reshape(2, 9, 9), source)
    assert result[:, [3, 4, 5, 0], [3, 5, 3, 0]].tolist() == [[255, 80, 207, 200], [185, 0, 57, 50]]


@pytest.mark.parametrize("blank", [0, 255, np.nan])
def test_a_hole_under_the_mask_does_not_show_through(blank):
    holed = TARGET.astype(float)
    holed[12:18, 15:21] = blank
    expected = reference.blend(TARGET, SOURCE, MASKS["disc"], (0, 0))
    for result in by_both_paths(holed, SOURCE, MASKS["disc"]):
        np.testing.assert_allclose(result, expected, atol=0.01)


def test_grey_and_monochrome_sources_go_into_every_colour():
    target, source = data.astronaut()[:40, :50], data.coffee()[100:130, 100:136]
    luma = source @ [0.299, 0.587, 0.114]
    expected = np.dstack(
        [reference.blend(target[..., c], luma, MASKS["disc"], (0, 0)) for c in range(3)]
    )
    np.testing.assert_allclose(
        gfc.blend(target, luma, MASKS["disc"], dtype=float), expected, atol=1e-6
    )
    np.testing.assert_allclose(
        gfc.blend(target, source, MASKS["disc"], mode="monochrome", dtype=float),
        expected,
        atol=1e-6,
    )
    with pytest.raises(ValueError, match="source has 3 channels but target has 1"):
        gfc.blend(TARGET, source)


def test_the_sources_alpha_is_its_mask_and_the_targets_is_kept(random):
    target, source = random.integers(0, 256, (2, 30, 36, 4), np.uint8)
    source[..., 3], target[..., 3] = 255 * MASKS["disc"], target[..., 3] | 1
    result = gfc.blend(target, source)
    opaque = np.where(MASKS["disc"][..., None], source[..., :3], np.float32("nan"))
    np.testing.assert_array_equal(
        result[..., :3], gfc.blend(target[..., :3], opaque, MASKS["disc"])
    )
    np.testing.assert_array_equal(result[..., 3], target[..., 3])


def test_one_source_serves_a_stack_with_a_mask_for_each_plane():
    masks = np.stack([MASKS["ring"], MASKS["empty"], MASKS["corner"]])
    result = gfc.blend(np.stack([TARGET] * 3), SOURCE, masks, offset=(2, 3))
    np.testing.assert_array_equal(
        result, [gfc.blend(TARGET, SOURCE, mask, offset=(2, 3)) for mask in masks]
    )


def test_floats_in_the_unit_range_meeting_counts_get_a_warning():
    with pytest.warns(UserWarning, match="source holds floats within 0..1"):
        gfc.blend(TARGET, SOURCE / 255)


def test_a_mask_of_the_wrong_shape_is_named():
    with pytest.raises(
        ValueError, match=r"mask has shape \(36, 30\) but source has shape \(30, 36\)"
    ):
        gfc.blend(TARGET, SOURCE, MASKS["disc"].T)


@pytest.mark.parametrize("mode", ["replace", "mixed"])
@pytest.mark.parametrize("extent", ["mask", "image"])
def test_a_hole_under_the_mask_is_filled(mode, extent):
    target, source = np.where(RADIUS < 11, np.nan, 100), 7 + 20.0 * (RADIUS < 4)
    result = gfc.blend(target, source, RADIUS < 11, mode=mode, extent=extent)
    np.testing.assert_allclose(result, source + 93, atol=1e-6)


def test_missing_pixels_beside_the_mask_hold_nothing_in_place():
    mask, flaw = RADIUS < 11, 50.0 * (RADIUS < 9)
    missing = (COLUMNS > 24) & (RADIUS < 14) & (abs(ROWS - 15) < 3)
    result = gfc.blend(np.where(missing, np.nan, 100 + flaw), np.zeros(mask.shape), mask & ~missing)
    assert np.isnan(result[missing]).all()
    assert np.nanmax(abs(result - 100)) < 15
