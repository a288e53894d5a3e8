"""Missing data, in each of its forms, for every edit."""

from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pytest
import torch
from edits.test_rules import EDITS, LAZY, assert_alike, cases, each_edit, per_edit, plain_case
from hypothesis import given, settings
from hypothesis import strategies as st
from napari.layers import Image
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import napari_gfc as gfc
from napari_gfc import layers, messages
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.pipeline.pixels import Pixels

pytestmark = pytest.mark.filterwarnings("ignore:nearly every gradient")  # Many images are noise.

LOWEST = np.finfo("f4").min
SQUARE = np.pad(np.ones((8, 8), bool), 12)


def texture(*shape):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 1.5)
    return 100 + 10 * noise / noise.std()


def outcome(case, name, **options):
    """The result, or the message of a refusal, as when all round a hole is missing."""
    try:
        return case(EDITS[name], **options)
    except ValueError as error:
        if "heal" not in name or "mask" not in str(error):
            raise
        return str(error)


@each_edit
@per_edit
@given(case=cases(["u1", "i2", "i8", "f4", "f8"]), seed=st.integers(0, 99))
def test_changing_hidden_values_changes_no_other_pixel(name, case, seed):
    random = np.random.default_rng(seed)
    hidden = random.random(case.image.shape) < 0.2
    results = []
    for values in (0, random.uniform(0, 250, hidden.shape)):
        image = np.ma.masked_array(np.where(hidden, values, case.image), hidden, case.image.dtype)
        results.append(outcome(replace(case, image=image), name))
        if not isinstance(result := results[-1], str):
            assert not (result.mask & ~hidden).any()
            assert_array_equal(result.data[result.mask], image.data[result.mask])
    if isinstance(results[0], str):
        assert results[0] == results[1]
    else:
        assert results[0].filled(0).tobytes() == results[1].filled(0).tobytes()


HIDDEN = np.zeros((32, 32), bool)
HIDDEN[:, :9] = HIDDEN[25:28, 22:30] = True
PHOTO = texture(32, 32, 3).astype("f4")
TILES = np.arange(32)[None].repeat(32, 0) // 16 + 1


def with_object(image):
    image = image.copy()
    image[SQUARE, :3] += 300
    return image


# Every function of an image, at its defaults as far as it has any.
DEFAULTS = {
    "blend": lambda image, **o: gfc.blend(image, PHOTO[::-1] / 2, SQUARE, **o),
    "heal": lambda image, **o: gfc.heal(image, SQUARE, **o),
    "cut_out": lambda image, **o: gfc.cut_out(
        with_object(image), ndimage.maximum_filter(SQUARE, 9), **o
    ),
    "scale_gradient": lambda image, **o: gfc.scale_gradient(image, 2, **o),
    "edit_gradient": lambda image, **o: gfc.edit_gradient(image, lambda f: f.clamp(-2, 2), **o),
    "remove_seams": lambda image, **o: gfc.remove_seams(image, TILES, **o),
    "apply_correction": lambda image, **o: gfc.apply_correction(image, flat=TILES, dark=0.5, **o),
    "deflicker": lambda image, **o: gfc.deflicker(image, axis=0, axes=1, **o),
}
WITH_NODATA = [name for name, each in OPERATIONS.items() if each.takes("nodata")]
FORMS = {
    "infinity": lambda: (np.where(HIDDEN[..., None], np.inf, PHOTO), {}),
    "sentinel": lambda: (np.where(HIDDEN[..., None], LOWEST, PHOTO), {}),
    "value": lambda: (np.where(HIDDEN[..., None], -9999, PHOTO), {"nodata": -9999}),
    "alpha": lambda: (np.dstack([PHOTO, np.float32(~HIDDEN)]), {}),
    "masked": lambda: (np.ma.masked_array(PHOTO, HIDDEN[..., None].repeat(3, -1)), {}),
}


@pytest.mark.parametrize("name", sorted(set(WITH_NODATA) - {"find_tiles", "integrate_slopes"}))
def test_every_form_of_missing_data_acts_as_nan_does(name):
    function = DEFAULTS.get(name) or getattr(gfc, name)
    expected = function(np.where(HIDDEN[..., None], np.nan, PHOTO))
    assert np.isfinite(expected[~HIDDEN]).all()
    for form, make in FORMS.items():
        image, options = make()
        result = np.ma.getdata(function(image, **options))
        if result.ndim == 3:
            assert_array_equal(result[HIDDEN], np.ma.getdata(image)[HIDDEN], form)
            result = result[..., :3]
        assert_array_equal(result[~HIDDEN], expected[~HIDDEN], form)


ROWS, COLUMNS = np.indices((96, 96))
MOSAIC = texture(96, 96) * np.kron(
    [[1, 1.3, 0.8], [0.7, 1.1, 1.4], [1.2, 0.8, 1]], np.ones((32, 32))
)
DISC = np.hypot(ROWS - 48, COLUMNS - 48) < 12
LOOSE = ndimage.maximum_filter(DISC, 15)

# What the rules above leave out: the repairs, the detectors, and the options that estimate.
ESTIMATES = {
    "find_tiles": lambda image: gfc.find_tiles(image, pitch=32),
    "remove_seams": lambda image: gfc.remove_seams(image, 32),
    "remove_stripes": gfc.remove_stripes,
    "deflicker": lambda image: gfc.deflicker(np.ma.stack([image, image[::-1], image.T])),
    "integrate_slopes": lambda image: gfc.integrate_slopes(image, image.T),
    "cut_out": lambda image: gfc.cut_out(image, LOOSE),
    "detect_edges": gfc.detect_edges,
    "forest": lambda image: gfc.detect_edges(image, detector="forest", detail=2),
    "saliency": lambda image: gfc.sharpen_edges(image, detector="saliency"),
    "painting": lambda image: gfc.merge_edges(image, paint=True, detector="gradient"),
    "texture": lambda image: gfc.heal(image, DISC, fill="texture"),
    "source": lambda image: gfc.blend(MOSAIC.T, image, LOOSE, keep_colour=1),
}


@pytest.mark.parametrize("name", ESTIMATES)
@settings(max_examples=settings.default.max_examples // 8)
@given(seed=st.integers(0, 999), dtype=st.sampled_from(["u2", "f4"]))
def test_hidden_values_reach_no_estimate(name, seed, dtype):
    random = np.random.default_rng(seed)
    hidden = ndimage.maximum_filter(random.random(MOSAIC.shape) < 0.002, random.integers(1, 7))
    results = []
    for values in (0, random.uniform(0, 60000, hidden.shape)):
        image = np.ma.masked_array(np.where(hidden, values, MOSAIC + 300 * DISC), hidden, dtype)
        results.append(np.ma.filled(ESTIMATES[name](image), 0))
    assert_array_equal(*results)


@pytest.mark.parametrize("name", LAZY)
@pytest.mark.parametrize("limit", ["128MiB", "1KiB"])
def test_lazy_images_hide_the_same(name, limit):
    counts = np.where(HIDDEN, 0, PHOTO[..., 0]).astype("u2")
    case = plain_case(counts, axes=(0, 1), mask=SQUARE)
    expected = case(EDITS[name], nodata=0)
    with dask.config.set({"array.chunk-size": limit, "scheduler": "synchronous"}):
        lazy = da.from_array(counts, 16)
        assert_alike(replace(case, image=lazy)(EDITS[name], nodata=0).compute(), expected)
        masked = replace(case, image=da.ma.masked_equal(lazy, 0))(EDITS[name]).compute()
    assert_alike(masked.data[~HIDDEN], expected[~HIDDEN])
    assert masked.mask[:, :8].all()


def test_tensors_hide_the_same_and_have_finite_derivatives():
    image = np.where(HIDDEN, LOWEST, PHOTO[..., 0])
    tensor = torch.tensor(image, requires_grad=True)
    result = gfc.threshold_gradient(tensor, 0.05)
    assert_allclose(result.detach(), gfc.threshold_gradient(image, 0.05), atol=1e-3)
    result[~torch.tensor(HIDDEN)].square().sum().backward()
    assert tensor.grad.isfinite().all()
    assert not tensor.grad[HIDDEN].any()


def test_a_filled_hole_is_no_longer_masked():
    image = np.ma.masked_array(np.full((32, 32), 7, "u1"), SQUARE | HIDDEN)
    image.data[image.mask] = 200
    result = gfc.heal(image, SQUARE)
    assert_array_equal(result.mask, HIDDEN)
    assert_array_equal(result.data, np.where(HIDDEN, 200, 7))
    assert image.mask[SQUARE].all()


def test_none_takes_no_value_for_missing():
    image = np.float32([LOWEST, 0, 0, 0])
    assert_array_equal(gfc.scale_gradient(image, 0), image)
    assert_allclose(gfc.scale_gradient(image, 0, nodata=None), LOWEST / 4, rtol=1e-6)
    result = layers.scale_gradient(Image(image[None], contrast_limits=(0, 1)), 0, nodata=None)
    assert_allclose(result.data, LOWEST / 4, rtol=1e-6)


def test_pure_red_is_not_black():
    image = np.uint8([[[200, 0, 0], [100, 0, 0], [0, 0, 0]]])
    first, second, black = gfc.scale_gradient(image, 0, nodata=0)[0, :, 0]
    assert 100 < first == second < 200
    assert black == 0


def test_a_visible_pixel_never_becomes_the_no_data_value():
    image = np.uint8([10, 250, 10, 250, 0])
    assert gfc.scale_gradient(image, 3, nodata=0).tolist() == [1, 255, 1, 255, 0]
    assert gfc.scale_gradient(image[:4], 3, nodata=255).tolist() == [0, 254, 0, 254]


def test_contrast_limits_that_start_at_a_sentinel_are_no_range():
    image = np.where(HIDDEN, -9999, PHOTO[..., 0])
    result = layers.threshold_gradient(Image(image), 0.05, nodata=-9999)
    assert_array_equal(result.data, gfc.threshold_gradient(image, 0.05, nodata=-9999))


@pytest.mark.parametrize("lazy", [False, True])
def test_fill_is_a_flat_area_and_not_a_dark_or_saturated_pixel(lazy, random):
    image = random.poisson(0.7, (150, 200)).astype("u1")  # Half of its pixels are 0.
    image[100:104, 100:104] = 255
    fill = np.zeros(image.shape, bool)
    fill[:, :1] = fill[40:52, 60:75] = True
    fill |= np.add.outer(np.arange(150), np.arange(200) / 3) > 190
    image[fill] = 0
    image[10:30, 150:170], fill[10:30, 150:170] = 255, True
    given = da.from_array(image, 70) if lazy else image
    found = np.isnan(np.asarray(Pixels("image", given, None, fills=True).colours)[0])
    assert found[fill].mean() > 0.99
    assert found[:, 0].all()
    assert not found[~ndimage.binary_dilation(fill, iterations=3)].any()


@pytest.mark.parametrize("name", ["merge", "threshold", "sharpen", "heal", "scale", "blend"])
def test_float32_too_large_to_square_is_edited_as_a_small_image_is(name):
    unit, edit = 2.0**110, EDITS[name]
    if name in ("merge", "threshold"):
        function = gfc.merge_edges if name == "merge" else gfc.threshold_gradient
        edit = lambda case, options: function(case.image, **options)  # noqa: E731
    image = PHOTO[..., 0]
    small, huge = (plain_case(image * u, axes=(0, 1), mask=SQUARE)(edit) for u in (1, unit))
    assert_allclose(huge / unit, small, atol=0.05)


def test_float64_too_large_to_square_is_refused_unless_it_is_no_data():
    image = np.where(HIDDEN, 1e200, PHOTO[..., 0].astype(float))
    with pytest.raises(ValueError, match=r"1e\+200, too large to square"):
        gfc.scale_gradient(image, 2)
    assert_array_equal(gfc.scale_gradient(image, 2, nodata=1e200)[HIDDEN], 1e200)


@pytest.mark.parametrize("bad", ["zero", [0, 1], True])
def test_a_bad_no_data_value_is_named(bad):
    with pytest.raises((TypeError, ValueError), match="nodata is"):
        gfc.threshold_gradient(PHOTO, nodata=bad)


@each_edit
def test_an_empty_mask_is_warned_of(name):
    with pytest.warns(UserWarning, match="mask is empty"):
        plain_case(PHOTO[..., 0], axes=(0, 1), mask=np.zeros((32, 32), bool))(EDITS[name])


def test_a_fourth_channel_that_is_never_opaque_is_questioned():
    with pytest.warns(UserWarning, match="taken for alpha.*channel_axis=-1"):
        gfc.threshold_gradient(texture(16, 16, 4).astype("u2"))


@pytest.mark.parametrize("limit", ["128MiB", "1KiB"])
def test_the_share_of_clipped_pixels_is_reported(limit):
    target, source = np.full((32, 32), 200, "u1"), np.zeros((32, 32), "u1")
    source[8:16, 8:24] = 100
    with dask.config.set({"array.chunk-size": limit}), messages.listening() as heard:
        gfc.blend(da.from_array(target, 16), source, extent="image").compute()
        gfc.blend(target, source // 2)
    assert heard == ["12.5 % of the pixels were clipped to black or white."]
