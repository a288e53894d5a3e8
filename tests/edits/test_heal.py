import dask.array as da
import numpy as np
import pytest
import reference
import torch
from scipy import ndimage, sparse
from skimage import data, restoration

import napari_gfc as gfc
from napari_gfc import messages
from napari_gfc.retouching import curved
from napari_gfc.retouching.fills import surroundings
from napari_gfc.retouching.rims import fill_by_rim_matching
from napari_gfc.solver import biharmonic, cpu, relaxation


@pytest.mark.parametrize("shape", [(90, 110), (14, 30, 31)], ids=str)
@pytest.mark.parametrize(
    ("dtype", "flaw", "error"),
    [("u2", 65535, 0), ("f4", np.nan, 2e-3), ("f4", 1e30, 2e-3), ("f8", -np.inf, 1e-9)],
)
def test_a_ramp_is_restored_to_rounding(shape, dtype, flaw, error, random):
    ramp = (1000 + np.tensordot([7, 20, 3][: len(shape)], np.indices(shape), 1)).astype(dtype)
    mask = np.pad(random.random([n - 2 for n in shape]) < 0.97, 1)
    flawed = np.where(mask, np.array(flaw, dtype), ramp)
    healed = gfc.heal(flawed, mask, axes=range(len(shape)), spacing=(1, 2, 3)[: len(shape)])
    np.testing.assert_allclose(healed, ramp, atol=error, rtol=0)


def test_it_agrees_with_a_direct_solve_at_the_border(random):
    image, mask = random.random((20, 25)), np.add(*np.indices((20, 25))) < 15
    flat = [np.zeros((19, 25)), np.zeros((20, 24))]
    np.testing.assert_allclose(
        gfc.heal(image, mask), reference.nearest_image(image, flat, mask), atol=1e-9
    )


@pytest.mark.parametrize("fill", ["smooth", "curved"])
def test_missing_values_beside_the_mask_stay_and_pull_on_nothing(fill):
    image, mask = np.full((9, 9), 5.0), np.zeros((9, 9), bool)
    image[3:6, 2:7], mask[3:6, 4:7] = np.nan, True
    np.testing.assert_allclose(gfc.heal(image, mask, fill=fill), np.where(mask, 5, image))


def test_a_whole_plane_heals_only_as_a_volume():
    stack, mask = (
        np.ones((3, 5, 6)) * np.reshape([10, 0, 30], (3, 1, 1)),
        np.reshape([0, 1, 0], (3, 1, 1)),
    )
    with pytest.raises(ValueError, match="nothing to fill it from"):
        gfc.heal(stack, mask)
    np.testing.assert_allclose(gfc.heal(stack, mask, axes=(0, 1, 2))[1], 20)


@pytest.mark.parametrize("fill", ["smooth", "curved", "texture"])
def test_a_mask_over_everything_is_refused(fill):
    with pytest.raises(ValueError, match="nothing to fill it from"):
        gfc.heal(np.ones((20, 20)), True, fill=fill)


ROWS, COLUMNS = np.indices((120, 130))
HOLE = np.hypot(ROWS - 60, COLUMNS - 70) < 16


def test_curved_is_scikit_images_biharmonic_fill_within_each_rims_range(random):
    image = ndimage.gaussian_filter(data.camera()[100:220, 200:330] / 255, 1)
    image[0, :2] = -9, 9  # scikit-image clips to the image's range.
    mask = ndimage.binary_dilation(np.pad(random.random((100, 110)) < 0.004, 10), iterations=3)
    expected = restoration.inpaint_biharmonic(image, mask)
    # Specks whose stencils share a pixel are solved together.
    groups, count = ndimage.label(ndimage.binary_dilation(mask))
    for label in range(1, count + 1):
        hole = mask & (groups == label)
        rim = image[ndimage.binary_dilation(hole, iterations=2) & ~mask]
        expected[hole] = expected[hole].clip(rim.min(), rim.max())
    np.testing.assert_allclose(gfc.heal(image, mask, fill="curved"), expected, atol=1e-8)


@pytest.mark.parametrize("widest_band", [400, 0], ids=["factorised", "iterated"])
@pytest.mark.parametrize("mask", [HOLE, HOLE & (abs(ROWS - 60) < 3)], ids=["hole", "scratch"])
def test_curved_restores_a_cubic_on_unequal_pixels(mask, widest_band, monkeypatch):
    monkeypatch.setattr(curved, "_MAX_BANDWIDTH", widest_band)
    cubic = (ROWS - 50) ** 2 * (COLUMNS - 30) / 1000 + (COLUMNS / 20) ** 3
    healed = gfc.heal(np.where(mask, np.nan, cubic), mask, fill="curved", spacing=(1, 2))
    np.testing.assert_allclose(healed, cubic, atol=1e-4)


@pytest.mark.parametrize(
    ("mask", "options"),
    [
        (np.hypot(ROWS - 60, COLUMNS - 70) < 45, {}),
        (ROWS + COLUMNS < 80, {"spacing": (3, 1)}),
        (np.pad(np.ones((9, 10, 11), bool), [(0, 3), (2, 2), (3, 0)]), {"axes": (0, 1, 2)}),
    ],
    ids=["beside a gap", "in a corner", "in a volume"],
)
def test_a_wide_hole_takes_few_steps_to_the_factorised_fill(mask, options, random, monkeypatch):
    image = random.random((*mask.shape, 5))
    image[..., 1], image[50:60, 100:] = 7, np.nan
    options = {**options, "fill": "curved", "channel_axis": -1}
    factorised = gfc.heal(image, mask, **options)
    monkeypatch.setattr(curved, "_MAX_BANDWIDTH", 0)
    monkeypatch.setattr(biharmonic, "MAX_STEPS", 25)
    np.testing.assert_allclose(gfc.heal(image, mask, **options), factorised, atol=1e-6)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("backwards", [False, True])
def test_compiled_sparse_steps_are_their_definitions(channels, backwards, random):
    entries = random.normal(size=(30, 30)) * (random.random((30, 30)) < 0.2) + 9 * np.eye(30)
    matrix = relaxation.Matrix.of(sparse.csr_array(entries))
    x, b = random.normal(size=(2, 30, channels))
    for product in cpu.sparse_product, relaxation.sparse_product.__wrapped__:
        np.testing.assert_allclose(product(matrix, x), entries @ x)
    expected = x + np.linalg.solve((np.triu if backwards else np.tril)(entries), b - entries @ x)
    for sweep in cpu.gauss_seidel, relaxation.gauss_seidel.__wrapped__:
        sweep(matrix, swept := x.copy(), b, backwards=backwards)
        np.testing.assert_allclose(swept, expected)


@pytest.mark.parametrize("fill", ["curved", "texture"])
def test_specks_far_apart_heal_as_each_would_alone(fill, random):
    image, mask = random.integers(0, 255, (1100, 1200), "u1"), np.zeros((1100, 1200), bool)
    corners = [np.s_[:100, :100], np.s_[-100:, -100:], np.s_[:100, -100:]]
    for corner in corners:
        mask[corner][48:52, 47:53] = True
    healed = gfc.heal(image, mask, fill=fill)
    for corner in corners:
        np.testing.assert_array_equal(
            healed[corner], gfc.heal(image[corner], mask[corner], fill=fill)
        )


@pytest.mark.parametrize(
    "mask", [HOLE, np.roll(HOLE, 52, 1) & (COLUMNS > 60)], ids=["inside", "border"]
)
def test_texture_continues_lines(mask):
    stripes = np.uint16(3000 + 40000 * ((ROWS + 2 * COLUMNS) // 16 % 2))
    errors = [
        abs(gfc.heal(stripes, mask, fill=fill).astype(float) - stripes)[mask].mean()
        for fill in ("smooth", "texture")
    ]
    assert errors[1] < errors[0] / 5


def test_the_first_guess_carries_an_outline_across_a_hole_and_nothing_where_none_matches(random):
    outline, hole = torch.tensor(ROWS + COLUMNS > 125.0)[None].float(), torch.tensor(HOLE)
    guess = fill_by_rim_matching(outline.where(~hole, 0.5), hole, ~hole)
    np.testing.assert_array_equal(guess, outline)
    noise = torch.tensor(random.random(outline.shape, "f4"))
    assert fill_by_rim_matching(noise, hole, ~hole) is noise


@pytest.mark.parametrize("shape", [(120, 130), (24, 40, 40)], ids=str)
def test_texture_carries_grain_over_uneven_light(shape, random):
    light, mask = 1000 + 5.0 * np.indices(shape)[-1], np.zeros(shape, bool)
    mask[tuple(slice(3 * n // 8, 5 * n // 8) for n in shape)] = True
    image = light + random.normal(0, 30, shape)
    grain = (gfc.heal(image, mask, fill="texture", axes=range(len(shape))) - light)[mask]
    assert abs(grain.mean()) < 15
    assert grain.std() == pytest.approx(30, rel=0.2)


def test_copied_noise_shows_no_grid_of_patches(random):
    noise, mask = random.normal(0, 30, (24, 40, 40)), np.zeros((24, 40, 40), bool)
    mask[9:15, 10:30, 10:30] = True
    grain = gfc.heal(noise, mask, fill="texture", axes=(0, 1, 2))[9:15, 10:30, 10:30]
    assert np.corrcoef(grain[..., 2:].ravel(), grain[..., :-2].ravel())[0, 1] < 0.11


GRAVEL = data.gravel()[:120, :130].astype("f4")


def test_texture_takes_nothing_from_under_the_mask_or_from_missing_pixels():
    results, hidden = [], (COLUMNS > 80) & ~HOLE
    for value in (0, 1e6):
        image = np.ma.masked_array(np.where(HOLE | hidden, value, GRAVEL), hidden)
        results.append(gfc.heal(image, HOLE, fill="texture").filled(np.nan))
    np.testing.assert_array_equal(*results)
    np.testing.assert_array_equal(results[0][~HOLE], np.where(hidden, np.nan, GRAVEL)[~HOLE])
    assert np.isfinite(results[0][HOLE]).all()


def test_texture_is_the_same_in_a_stack_lazily_and_in_a_crop():
    mask = np.hypot(ROWS - 60, COLUMNS - 70) < 8
    alone = gfc.heal(GRAVEL, mask, fill="texture")
    stack = gfc.heal(da.from_array(np.stack([GRAVEL[::-1], GRAVEL]), 50), mask, fill="texture")
    np.testing.assert_array_equal(stack[1], alone)
    margin = 7 + surroundings(mask, "texture")
    crop = np.s_[60 - margin : 61 + margin, 70 - margin : 71 + margin]
    np.testing.assert_array_equal(gfc.heal(GRAVEL[crop], mask[crop], fill="texture"), alone[crop])


def test_derivatives_pass_through_copied_texture():
    image = torch.tensor(GRAVEL, dtype=torch.float64, requires_grad=True)
    total = gfc.heal(image, HOLE, fill="texture")[HOLE].sum()
    total.backward()
    # With its sources fixed, the fill is linear in the image.
    assert (image.grad * image).sum().item() == pytest.approx(total.item(), rel=1e-3)
    assert not image.grad[HOLE].any()


def test_texture_without_surroundings_is_smooth_and_says_so():
    mask = np.pad(np.ones((116, 126), bool), 2)
    with pytest.warns(UserWarning, match="too little around a hole"):
        healed = gfc.heal(GRAVEL, mask, fill="texture")
    np.testing.assert_allclose(healed, gfc.heal(GRAVEL, mask), atol=0.01)


@pytest.mark.parametrize(("mask", "fill"), [(HOLE, "texture"), (ROWS == 60, "curved")])
def test_auto_takes_the_fill_that_suits_the_mask_and_says_which(mask, fill):
    with messages.listening() as heard:
        healed = gfc.heal(GRAVEL, mask, fill="auto")
    np.testing.assert_array_equal(healed, gfc.heal(GRAVEL, mask, fill=fill))
    assert fill in heard[0]


@pytest.mark.parametrize("gap", [False, True], ids=["whole", "with a gap"])
def test_sparse_specks_agree_with_a_direct_solve(gap, random):
    image, mask = random.uniform(0, 255, (600, 700, 3)), np.zeros((600, 700), bool)
    corners = [np.s_[:20, :20], np.s_[300:320, -20:], np.s_[-40:-20, 100:120]]
    mask[:5, :7] = mask[305:311, -4:] = mask[-35:-28, 105:112] = True
    image[mask] = np.nan
    image[305, -5] *= np.nan if gap else 1
    healed = gfc.heal(image, mask, spacing=(1, 2))
    for corner in corners:
        for channel in range(3):
            part = image[corner][..., channel]
            flat = [np.zeros((19, 20)), np.zeros((20, 19))]
            expected = reference.nearest_image(np.nan_to_num(part), flat, np.isnan(part), (1, 2))
            found = healed[corner][..., channel]
            np.testing.assert_allclose(found[mask[corner]], expected[mask[corner]], atol=1e-6)


@pytest.mark.parametrize("fill", ["smooth", "curved", "texture", "auto"])
@pytest.mark.parametrize("bright", ["edge", "bead"])
def test_no_fill_leaves_the_range_of_its_surroundings(fill, bright, random):
    beside = COLUMNS > 75 if bright == "edge" else np.hypot(ROWS - 60, COLUMNS - 79) < 4
    image = random.normal(300, 5, beside.shape) + 4000 * ndimage.gaussian_filter(1.0 * beside, 0.5)
    image[:4, :4] = 0  # Far away, so no excuse.
    speck = np.hypot(ROWS - 60, COLUMNS - 70) < 4.6
    healed = gfc.heal(image, speck, fill=fill)[speck]
    assert 275 < healed.min() <= healed.max() < 4325


@pytest.mark.parametrize("fill", ["smooth", "curved", "texture"])
def test_feather_fades_the_fill_in_from_the_outline(fill):
    band = abs(COLUMNS - 70) < 10
    image = np.where(band, 0.0, 100)
    image[5, 61] = np.nan
    healed = gfc.heal(image, band, fill=fill, feather=6)
    assert healed[5, 61] == pytest.approx(100)
    share = np.arange(1, 11).clip(max=6) / 6
    np.testing.assert_allclose(healed[60, 61:71], 100 * (3 * share**2 - 2 * share**3), atol=1e-6)
    np.testing.assert_array_equal(healed[~band], 100)
