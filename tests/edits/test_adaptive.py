"""The adaptive threshold and GDM, against known truths and plain Gaussians."""

import logging

import dask
import dask.array as da
import numpy as np
import pytest
import torch
from scipy import ndimage, special
from skimage import color, data, filters, transform

import napari_gfc as gfc
from napari_gfc import messages, samples

(NUCLEI, _, _), (LABELS, _, _) = samples.nuclei()
EDITS = [gfc.threshold_gradient, gfc.merge_edges]
each_edit = pytest.mark.parametrize("edit", EDITS)


def discs(softness):
    y, x = np.indices((160, 160)) % 80 - 40
    return 20 * special.ndtr((22 - np.hypot(y, x)) / softness) + 2


def exposed(light, random):
    return np.uint16(random.poisson(light) * 10 + 100)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("softness", [0.5, 2, 6])
def test_the_threshold_keeps_an_outline_of_any_softness(softness, random):
    """About as well as the Gaussian that suits that softness, which it is not told."""
    light = discs(softness)
    noisy, truth = exposed(light, random), light * 10 + 100
    best = min(rms(ndimage.gaussian_filter(noisy * 1.0, s) - truth) for s in (1, 1.5, 2))
    assert rms(gfc.threshold_gradient(noisy) - truth) < 1.3 * best


def test_noise_goes_from_bright_and_from_dark_areas_alike(random):
    light = np.where(np.arange(256) < 128, 3, 400) * np.ones((256, 1))
    noisy = exposed(light, random)
    result = gfc.threshold_gradient(noisy)
    for side in np.s_[:, :100], np.s_[:, 156:]:
        assert result[side].std(0).mean() < 0.2 * noisy[side].std()


def test_spots_and_filaments_lose_half_as_much_height_as_to_a_gaussian(random):
    light = np.zeros((128, 128))
    light[16:64:16, 16::16], light[96] = 900, 300
    light = ndimage.gaussian_filter(light, 1.3) + 5
    result = (gfc.threshold_gradient(exposed(light, random)) - 100.0) / 10
    for where in np.s_[16:64:16, 16::16], np.s_[96]:
        blur_loses = (light - ndimage.gaussian_filter(light, 1))[where].mean()
        assert abs((light - result)[where].mean()) < 0.6 * blur_loses


def test_gdm_parts_nuclei_that_a_gaussian_leaves_joined():
    def missing(image):
        found, _ = ndimage.label(image > filters.threshold_otsu(image))
        return LABELS.max() - (np.bincount(found.ravel())[1:] > 30).sum()

    assert abs(missing(gfc.merge_edges(NUCLEI))) <= 6
    assert missing(ndimage.gaussian_filter(NUCLEI * 1.0, 1.5)) >= 12


def test_gdm_does_not_cut_an_uneven_membrane(random):
    light = np.zeros((96, 192))
    light[48] = 200 + 60 * np.sin(np.arange(192) / 1.5)
    result = gfc.merge_edges(exposed(ndimage.gaussian_filter(light, 1.3) + 10, random))
    crest = result[46:51].max(0) - np.median(result)
    assert crest.min() > 0.6 * crest.mean()


def test_gdm_draws_no_line_where_the_image_has_no_valley():
    image, edges = np.zeros((2, 96, 96))
    image[16:80, 16:80], edges[:, 47:49] = 100, 1
    result = gfc.merge_edges(image, edges, detector="cells", method="adaptive")
    assert np.ptp(result[48, 40:56]) < 3


@pytest.mark.parametrize(
    "edit",
    [
        *EDITS,
        gfc.sharpen_edges,
        gfc.sparsify_gradient,
        lambda image: gfc.sharpen_edges(image, detector="gradient"),
        lambda image: gfc.sharpen_edges(image, detector="saliency"),
    ],
)
@pytest.mark.parametrize("clean", [NUCLEI[:160, :160], data.camera()[60:220, 160:320] * 1.0])
@pytest.mark.parametrize("outlier", [6e4, -6e4])
def test_an_outlier_changes_only_its_surroundings(edit, clean, outlier):
    clean = clean.astype("f4")
    hot = clean.copy()
    hot[9, 9] = outlier
    assert abs(edit(hot) - edit(clean))[90:, 90:].mean() < 0.003 * np.ptp(clean)


@each_edit
def test_a_hot_pixel_gets_no_glow(edit):
    around = np.s_[12:20, 5:14]
    assert abs(edit(with_hot_pixel())[around].mean() - edit(NUCLEI)[around].mean()) < 0.02 * np.ptp(
        NUCLEI
    )


@each_edit
def test_a_stack_is_judged_once(edit, random):
    """An empty plane stays empty, and an object looks the same whatever else its plane holds."""
    light = np.stack([np.full((160, 160), 2.0), discs(1), discs(1)])
    stack = exposed(light, random)
    stack[2] = stack[1]
    stack[2, 140:, 140:] += 500
    result = edit(stack)
    assert result[0].std() < 0.2 * stack[0].std()
    assert abs(result[2, :60, :60] * 1.0 - result[1, :60, :60]).max() <= 1


@each_edit
@pytest.mark.parametrize("step", [1, 3, 30])
def test_a_volume_keeps_its_objects_at_any_spacing(edit, step, random):
    z, y, x = np.indices((12, 64, 64), sparse=True)
    ball = np.sqrt((z - 6) ** 2 * min(step, 3) ** 2 + (y - 32) ** 2 + (x - 32) ** 2) < 14
    noisy = exposed(2 + 12 * ball, random)
    result = edit(noisy, axes=(0, 1, 2), spacing=(step, 1, 1))
    found = result > filters.threshold_otsu(result.ravel())
    assert (found & ball).sum() / (found | ball).sum() > 0.9
    assert result[:, :10].std() < 0.3 * noisy[:, :10].std()


@each_edit
def test_each_channel_is_judged_against_its_own_range_and_noise(edit):
    image = NUCLEI[:128, :128].astype("f4")
    result = edit(np.stack([image, image * 64]), channel_axis=0)
    np.testing.assert_allclose(result[1] / 64, result[0], rtol=1e-4)


@each_edit
@pytest.mark.parametrize("limit", ["128MiB", "128KiB"])
@pytest.mark.parametrize("axes", [None, (0, 1, 2)])
def test_dask_gives_what_memory_gives(edit, limit, axes):
    stack = NUCLEI[:360].reshape(9, 40, 384)[..., :96] if axes else NUCLEI.reshape(2, 192, 384)
    with dask.config.set({"array.chunk-size": limit}):
        lazy = edit(da.from_array(stack, (1, 100, 150)), axes=axes).compute()
    np.testing.assert_allclose(lazy, edit(stack, axes=axes), atol=1)


@each_edit
@pytest.mark.parametrize("shape", [(96, 50), (9, 20, 37), (300,)])
@pytest.mark.parametrize("gaps", [False, True])
def test_torch_gives_what_the_compiled_loops_give(edit, shape, gaps):
    image = np.resize(NUCLEI[30:, 70 : 70 + shape[-1]], shape).astype("f4")
    image[..., :15] += 3000
    if gaps:
        image.flat[5::41] = np.nan
    options = {"axes": tuple(range(len(shape))), "spacing": (2.5, 1, 1)[-len(shape) :]}
    tracked = edit(torch.tensor(image, requires_grad=True), **options)
    np.testing.assert_allclose(tracked.detach(), edit(image, **options), atol=0.05)
    assert np.array_equal(tracked.isnan(), np.isnan(image))


@each_edit
def test_under_a_mask_the_inside_is_edited_as_without_one(edit):
    mask = np.zeros(NUCLEI.shape, bool)
    mask[90:300, 90:300] = True
    result, core = edit(NUCLEI, mask=mask), np.s_[150:240, 150:240]
    np.testing.assert_array_equal(result[~mask], NUCLEI[~mask])
    np.testing.assert_allclose(result[core], edit(NUCLEI)[core], atol=4)


def test_gdm_gives_the_same_with_the_edges_of_detect_edges():
    image = NUCLEI[:128, :128]
    given = gfc.merge_edges(image, gfc.detect_edges(image), method="adaptive")
    np.testing.assert_array_equal(given, gfc.merge_edges(image))


def test_gdm_neither_burns_nor_discolours_a_portrait():
    image = data.astronaut()[:256, 100:356]
    result = gfc.merge_edges(image, method="adaptive")
    change = result.astype(int) - image
    assert rms(change) > 5
    assert np.ptp(change, axis=-1).max() <= 1
    assert not (np.isin(result, (0, 255)) & ~np.isin(image, (0, 255))).any()


def test_the_threshold_flattens_a_photograph_without_fog():
    image = data.coffee()
    result = gfc.threshold_gradient(image, method="adaptive")
    fog = ndimage.gaussian_filter(color.rgb2lab(result) - color.rgb2lab(image), (4, 4, 0))
    assert np.linalg.norm(fog, axis=-1).mean() < 2
    before, after = (abs(np.diff(each * 1.0, axis=1)).max(-1) for each in (image, result))
    assert after[before < 10].sum() < 0.45 * before[before < 10].sum()
    assert after[before > 60].sum() > 0.9 * before[before > 60].sum()


@each_edit
def test_a_large_photograph_looks_like_its_small_copy(edit):
    small = data.astronaut()[:200, 120:320]
    large = np.uint8(transform.rescale(small, 4, order=3, channel_axis=-1, preserve_range=True))

    def reduced(image):
        return transform.downscale_local_mean(image, (4, 4, 1))

    expected = edit(reduced(large), method="adaptive")
    result = reduced(edit(large, method="adaptive", detail=4))
    assert rms(result - expected) < 0.45 * rms(expected - reduced(large))


@pytest.mark.parametrize(
    ("call", "meant"),
    [
        (lambda **o: gfc.threshold_gradient(NUCLEI, **o), "adaptive"),
        (lambda **o: gfc.threshold_gradient(NUCLEI, 0.1, **o), "stable"),
        (lambda **o: gfc.threshold_gradient(data.chelsea(), **o), "stable"),
        (lambda **o: gfc.threshold_gradient(data.chelsea(), channel_axis=2, **o), "stable"),
        (lambda **o: gfc.merge_edges(NUCLEI[:64], **o), "adaptive"),
        (lambda **o: gfc.merge_edges(NUCLEI, LABELS > 0, **o), "stable"),
    ],
)
def test_what_no_method_means(call, meant):
    same = [m for m in ("adaptive", "stable") if np.array_equal(call(), call(method=m))]
    assert same == [meant]


def test_it_says_what_it_measured(random, caplog):
    image = np.float32(random.normal(1000, 20, (128, 128)))
    image[40:80, 40:80] += 500
    with caplog.at_level(logging.INFO, "napari_gfc"):
        gfc.merge_edges(image)
    assert 'The detector is "cells"' in caplog.text
    noise = float(caplog.text.partition("with noise of ")[2].split()[0])
    assert noise == pytest.approx(20, rel=0.1)


def with_hot_pixel():
    image = NUCLEI.copy()
    image[9, 9] = 60000
    return image


@pytest.mark.parametrize(
    "call",
    [
        lambda: gfc.threshold_gradient(with_hot_pixel(), 0.1),
        lambda: gfc.threshold_gradient(data.camera(), 1.5, method="published"),
        lambda: gfc.threshold_gradient(data.camera(), 5, method="adaptive"),
        lambda: gfc.threshold_gradient(np.random.default_rng(0).normal(size=(99, 99))),
        lambda: gfc.merge_edges(NUCLEI, np.zeros(NUCLEI.shape)),
    ],
)
def test_losing_nearly_every_gradient_warns(call):
    with pytest.warns(UserWarning, match="nearly every gradient"):
        call()


def test_a_lazy_result_warns_once_a_command_has_computed_it():
    with pytest.warns(UserWarning, match="nearly every gradient"), messages.listening():
        gfc.threshold_gradient(da.from_array(with_hot_pixel()), 0.1).compute()
