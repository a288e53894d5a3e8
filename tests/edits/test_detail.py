"""Edits that decide on a reduced copy."""

import functools

import dask
import dask.array as da
import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data, transform

import napari_gfc as gfc
from napari_gfc.chunked.resampling import enlarged, link_shares, reduced
from napari_gfc.edges.detail import automatic_detail

SMALL = data.astronaut()[30:190:2, 140:332:2]
MERGE = functools.partial(gfc.merge_edges, detector="gradient", method="stable")
EDITS = {
    "threshold": functools.partial(gfc.threshold_gradient, method="stable"),
    "merge": MERGE,
    "oil": functools.partial(MERGE, paint=True),
    "flat": functools.partial(MERGE, paint=True, brush="flat"),
    "sharpen": functools.partial(gfc.sharpen_edges, detector="saliency"),
}
each_edit = pytest.mark.parametrize("name", EDITS)


def rms(difference):
    return np.sqrt(np.mean(np.square(difference)))


def noisy_enlargement(image, factor, random):
    """As a camera gives it: soft outlines, and noise that is steeper than they are."""
    large = transform.rescale(image.astype("f4"), factor, order=3, channel_axis=-1)
    return large + random.normal(0, 4, large.shape).astype("f4")


@pytest.mark.parametrize("shape", [(6, 7), (4, 5), (12, 1), (1, 35)], ids=str)
def test_reducing_averages_by_area(shape, random):
    values = random.random((2, 12, 35))
    common = values.repeat(shape[0], 1).repeat(shape[1], 2)
    expected = common.reshape(2, shape[0], 12, shape[1], 35).mean((2, 4))
    np.testing.assert_allclose(reduced(torch.tensor(values), shape), expected)
    np.testing.assert_allclose(reduced(da.from_array(values, 5), shape), expected)


def test_reducing_leaves_missing_values_out():
    values = torch.tensor([[1, np.nan, np.inf, np.nan, 2, 4]])
    np.testing.assert_array_equal(reduced(values, [3]), [[1, np.nan, 3]])


def test_enlarging_is_torchs_interpolation(random):
    values, like = torch.tensor(random.random((2, 30, 9))), da.empty((1, 101, 40), chunks=17)
    expected = torch.nn.functional.interpolate(values[None], (101, 40), mode="bilinear")[0]
    np.testing.assert_allclose(enlarged(values, like), expected)
    np.testing.assert_allclose(enlarged(da.from_array(values.numpy(), 4), like), expected)


@pytest.mark.parametrize("axis", [0, 1])
def test_the_fine_gradient_under_flagged_links_adds_up_to_the_coarse_one(axis, random):
    fine, flags = random.normal(size=(24, 24)), np.zeros((1, 6, 6))
    np.moveaxis(flags[0], axis, 0)[[1, 3]] = 1
    shares = link_shares(torch.tensor(flags), torch.tensor(fine[None]))[axis][0].numpy()
    coarse = transform.downscale_local_mean(fine, 4)
    expected = 4 * (np.diff(coarse, axis=axis, append=0) * flags).sum()
    assert (np.diff(fine, axis=axis, append=0) * shares).sum() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("shape", "detail"),
    [
        ((700, 700), 1),
        ((2048, 2048), 4.096),
        ((30, 1000, 800), 2),
        ((9000, 400), 1.6),
        ((9999,), 1),
    ],
)
def test_the_automatic_detail_follows_the_size(shape, detail):
    assert automatic_detail(shape) == detail


@pytest.mark.parametrize(("name", "most"), [("threshold", 0.4), ("merge", 0.6), ("oil", 0.5)])
def test_a_large_picture_is_edited_like_its_small_copy(name, most, random):
    large = noisy_enlargement(SMALL, 4, random)
    small, edit = transform.downscale_local_mean(large, (4, 4, 1)), EDITS[name]
    expected = edit(small, value_range=(0, 255))

    def difference(detail):
        result = edit(large, detail=detail, value_range=(0, 255))
        error = transform.downscale_local_mean(result, (4, 4, 1)) - expected
        return rms(error) / rms(expected - small)

    assert difference(4) < min(most, difference(1) / 2)


@pytest.mark.parametrize("name", ["threshold", "merge", "oil"])
@pytest.mark.parametrize("column", [60, 62, 63, 65])
def test_an_outline_stays_one_pixel_wide_wherever_it_falls_on_the_grid(name, column, random):
    image = np.where(np.arange(120) < column, 60, 180) + random.normal(0, 3, (48, 120))
    steps = np.diff(EDITS[name](image, detail=6).mean(0))
    assert steps.argmax() == column - 1
    assert steps.max() > 90
    assert np.abs(np.delete(steps, column - 1)).max() < 12


@pytest.mark.parametrize("detector", ["learned", "saliency", "gradient"])
def test_enlarged_edges_lie_on_the_outline(detector):
    distance = np.abs(np.indices((384, 384)) - 191.5).max(0)
    square = distance < 130
    edges = gfc.detect_edges(square, detector=detector, detail=6)
    assert 0 <= edges.min() < 0.7 < edges.max() <= 1
    # A link from a pixel to the next has the first one's index, so the sides lie at 61 and 321.
    for profile in (edges[160:220].mean(0), edges[:, 160:220].mean(1)):
        sides = [np.average(np.arange(192), weights=half**2) for half in np.split(profile, 2)]
        assert abs(np.mean(sides) + 96 - 191) < (3 if detector == "learned" else 1)
    thin = gfc.detect_edges(square, detector=detector, detail=6, thin=True)[120:260] > 0.3
    assert np.abs(distance[120:260][thin] - 130).max() < 4
    assert (thin.sum(1) == 2).all()


def test_only_a_decision_left_to_us_is_made_on_a_copy(random):
    image = random.integers(0, 256, (400, 750), np.uint8)
    edges, auto = gfc.detect_edges(image, detector="gradient"), {"detail": 1.5}
    np.testing.assert_array_equal(edges, gfc.detect_edges(image, detector="gradient", **auto))
    threshold, merge, same = EDITS["threshold"], EDITS["merge"], np.testing.assert_array_equal
    same(threshold(image), threshold(image, 0.1, **auto))
    same(threshold(image, 0.1), threshold(image, detail=1))
    same(threshold(image, method="published"), threshold(image, 0.1, method="published"))
    same(merge(image), merge(image, edges, **auto))
    same(merge(image, edges), merge(image, edges, detail=1))
    same(gfc.sharpen_edges(image, detector="gradient"), gfc.sharpen_edges(image, edges))
    assert not np.array_equal(threshold(image), threshold(image, 0.1))


def test_a_callable_detector_sees_the_reduced_copy_only_if_asked():
    image, seen = np.zeros((800, 600), np.uint16), []

    def detector(plane):
        seen.append((plane.shape, plane.dtype))
        return plane

    gfc.detect_edges(image, detector=detector)
    assert gfc.sharpen_edges(image, detector=detector, detail=4).shape == image.shape
    assert seen == [((800, 600), np.uint16), ((200, 150), np.uint16)]


def test_a_volumes_coarse_axis_is_not_reduced():
    volume, seen = np.zeros((9, 40, 40)), []
    options = {"axes": (0, 1, 2), "spacing": (5, 1, 1), "detail": 4}
    gfc.detect_edges(volume, detector=lambda copy: seen.append(copy.shape) or copy, **options)
    assert seen == [(9, 10, 10)]


@pytest.mark.parametrize("name", ["threshold", "merge", "flat"])
def test_a_volume_loses_its_noise_and_keeps_its_object(name, random):
    radius = np.linalg.norm(np.indices((40, 48, 48)) - 22.0, axis=0)
    ball = 100 / (1 + np.exp(radius - 14))
    result = EDITS[name](ball + random.normal(0, 5, ball.shape), axes=(0, 1, 2), detail=3)
    assert np.diff(result)[radius[..., 1:] > 24].std() < 0.6 * 5 * np.sqrt(2)
    assert result[radius < 10].mean() - result[radius > 20].mean() > 80


@each_edit
@pytest.mark.parametrize("masked", [False, True])
def test_one_plane_over_many_chunks_agrees_with_an_array(name, masked):
    image = SMALL[:72, :90] + 200.0 * (np.arange(90) > 44)[:, None]
    options = {"detail": 2.5, "mask": np.hypot(*np.indices((72, 90)) - 40) < 25 if masked else None}
    with dask.config.set({"array.chunk-size": "144KiB", "scheduler": "synchronous"}):
        lazy = EDITS[name](da.from_array(image, (40, 50, 3)), **options)
        assert isinstance(lazy, da.Array)
        result = lazy.compute()
    np.testing.assert_allclose(result, EDITS[name](image, **options), atol=1e-3)
    if masked:
        np.testing.assert_array_equal(result[~options["mask"]], image[~options["mask"]])
        assert rms((result - image)[options["mask"]]) > 0.5


@each_edit
def test_missing_values_stay_and_do_not_spread(name):
    image = SMALL.astype("f4")
    image[10:30, 20:41], image[50, 50, 1], image[60, 70] = np.nan, np.inf, -np.inf
    result, missing = EDITS[name](image, detail=3), ~np.isfinite(image)
    np.testing.assert_array_equal(result[missing], image[missing])
    assert np.isfinite(result[~missing]).all()
    tensor = torch.tensor(image, requires_grad=True)
    EDITS[name](tensor, detail=3)[~torch.tensor(missing)].square().sum().backward()
    assert tensor.grad.isfinite().all()


@each_edit
@pytest.mark.parametrize("value", [0, 0.1, 7e4])
def test_a_constant_image_stays_constant(name, value):
    image = np.full((37, 41), value, "f4")
    np.testing.assert_allclose(EDITS[name](image, detail=2.7), image, rtol=1e-5)


@each_edit
@pytest.mark.parametrize("shape", [(1, 9), (9, 2, 3), (2, 9, 9)], ids=str)
def test_the_detail_may_be_as_large_as_the_image(name, shape, random):
    image = random.integers(0, 4000, shape, np.uint16)
    exact = EDITS[name](image.astype("f4"), detail=9).clip(0, 65535)
    np.testing.assert_allclose(EDITS[name](image, detail=9), exact, atol=0.6)


def test_an_idle_edit_returns_every_bit(random):
    image = random.normal(size=(50, 61, 3)).astype("f4")
    for idle in (
        gfc.threshold_gradient(image, 0, detail=3.3),
        gfc.sharpen_edges(image, gain=0, detail=3.3),
    ):
        np.testing.assert_array_equal(idle, image)


@each_edit
def test_derivatives_are_right(name, random):
    image = torch.tensor(ndimage.gaussian_filter(random.random((24, 30)), 1.5), requires_grad=True)
    fixed = {} if name == "sharpen" else {"value_range": (0.3, 0.7)}
    assert torch.autograd.gradcheck(
        lambda v: EDITS[name](v, detail=2.5, **fixed), image, eps=1e-8, fast_mode=True
    )


@pytest.mark.parametrize(
    "edit", [gfc.threshold_gradient, gfc.merge_edges, gfc.sharpen_edges, gfc.detect_edges]
)
@pytest.mark.parametrize(
    ("detail", "words"),
    [
        (0.5, "detail is 0.5; it must be 'auto', or between 1 and"),
        (31, "detail is 31; .* which has 30 pixels"),
        ("fine", "detail is 'fine'; it must be a number of pixels, or 'auto'"),
        (np.nan, "detail is nan"),
        ((2, 2), r"detail is \(2, 2\); it must be a number"),
    ],
)
def test_a_bad_detail_is_named(edit, detail, words):
    with pytest.raises((TypeError, ValueError), match=words):
        edit(np.zeros((40, 20, 30)), detail=detail)
