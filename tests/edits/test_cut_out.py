"""`cut_out`, and the blends that use its matte."""

import dask
import dask.array as da
import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import color, data, transform

import napari_gfc as gfc
from napari_gfc import messages

HORSE = np.pad(~data.horse()[::3, ::3], 20)
LOOSE = ndimage.binary_fill_holes(ndimage.binary_dilation(HORSE, iterations=9))
GRAIN = data.gravel()[: len(HORSE), : HORSE.shape[1], None] / 255 - 0.5
FIELD = np.uint8([70, 130, 60] + 40 * GRAIN)
SCENE = np.where(HORSE[..., None], np.uint8([200, 150, 110] + 30 * GRAIN[::-1]), FIELD)
SKY = np.full_like(SCENE, (40, 70, 150))


def overlap(matte, truth):
    found = np.asarray(matte) > 0.5
    return (found & truth).sum() / (found | truth).sum()


@pytest.mark.parametrize(
    "image",
    [SCENE, SCENE[..., 0] * np.uint16(200), torch.tensor(SCENE / 255), da.from_array(SCENE, 64)],
    ids=["colour", "grey counts", "tensor", "dask"],
)
def test_it_finds_the_object_inside_a_loose_mask(image):
    matte = gfc.cut_out(image, LOOSE)
    assert type(matte) is type(image)
    matte = np.asarray(matte)
    assert (matte.dtype, matte.min(), matte.max()) == ("float32", 0, 1)
    assert overlap(LOOSE, HORSE) < 0.6
    assert overlap(matte, HORSE) > 0.95
    assert not matte[~LOOSE].any()


@pytest.mark.parametrize("mask", [HORSE, True], ids=["tight", "everything"])
def test_the_mask_may_be_tight_or_cover_everything(mask):
    assert overlap(gfc.cut_out(SCENE, mask), HORSE) > 0.93


def test_a_large_image_gets_its_own_outline_and_not_that_of_the_reduced_copy():
    disc = np.hypot(*np.indices((900, 900)) - 450) < 300
    image = np.where(disc[..., None], np.uint8([220, 60, 40]), np.uint8([60, 90, 120]))
    matte = gfc.cut_out(image, np.pad(np.ones((700, 700)), 100))
    assert abs(matte - disc).sum() < 0.5 * 2 * np.pi * 300  # Half a pixel along the outline.


def test_a_line_of_the_backgrounds_colour_does_not_crack_the_object():
    radius = np.hypot(*np.indices((120, 120)) - 60)
    bright = (radius < 35) & ~((radius < 22) & (abs(np.arange(120) - 60) < 2))
    assert gfc.cut_out(np.where(bright, 200, 30), radius < 50)[radius < 30].min() > 0.9


def test_a_ball_is_found_in_a_noisy_volume(random):
    radius = np.linalg.norm(np.indices((16, 32, 32)).T * [2, 1, 1] - 16, axis=-1).T
    volume = 100 + 80 * (radius < 8) + random.normal(0, 10, radius.shape)
    matte = gfc.cut_out(volume, radius < 13, axes=(0, 1, 2), spacing=(2, 1, 1))
    assert overlap(matte, radius < 8) > 0.9


def test_a_stack_equals_its_planes():
    stack = gfc.cut_out(np.stack([SCENE, SCENE[::-1]]), np.stack([LOOSE, LOOSE[::-1]]))
    np.testing.assert_array_equal(stack[1], gfc.cut_out(SCENE[::-1], LOOSE[::-1]))


RAMP = transform.resize(np.array([[0.2, 0.4], [0.5, 0.9]]), HORSE.shape, mode="edge")


@pytest.mark.parametrize("image", [SKY, FIELD, RAMP], ids=["flat", "texture", "shading"])
def test_a_mask_without_an_object_gives_an_empty_matte_and_a_plain_blend(image):
    with pytest.warns(UserWarning, match="no object was found"):
        assert not gfc.cut_out(image, LOOSE).any()
    with messages.listening() as heard:
        kept = gfc.blend(image[::-1], image, LOOSE, keep_colour=1)
    np.testing.assert_allclose(
        kept, gfc.blend(image[::-1], image, LOOSE), atol=1e-9 + (kept.dtype == "u1")
    )
    assert "No object was found" in heard[0]


def test_an_empty_mask_is_warned_of():
    with pytest.warns(UserWarning, match="mask is empty"):
        assert not gfc.cut_out(SCENE, False).any()


def tint(result):
    return color.deltaE_cie76(color.rgb2lab(result), color.rgb2lab(SCENE))[HORSE].mean()


def test_keep_colour_moves_the_object_steadily_to_its_own_colours_and_leaves_no_rim():
    results = [gfc.blend(SKY, SCENE, LOOSE, keep_colour=keep) for keep in (0, 0.3, 0.6, 1)]
    tints = list(map(tint, results))
    assert tints == sorted(tints, reverse=True)
    assert tints[-1] < tints[0] / 15
    rim = LOOSE & ~ndimage.binary_erosion(LOOSE, iterations=3)
    assert abs(results[-1][rim].astype(int) - results[0][rim]).max() <= 1
    np.testing.assert_array_equal(results[-1][~LOOSE], SKY[~LOOSE])


@pytest.mark.parametrize("keep", [1, 0.4])
def test_with_a_matte_the_blend_becomes_a_composite(keep):
    matte = np.float32(HORSE)
    matte[60:70] /= 2
    alpha, target = matte[..., None], FIELD[::-1]
    composite = alpha * SCENE + (1 - alpha) * target
    rgba = np.dstack([SCENE, 200 * matte]).astype("u1")
    for source, mask in (SCENE, matte), (rgba, None), (rgba, HORSE):
        result = gfc.blend(target, source, mask, keep_colour=keep, dtype="f4")
        plain = gfc.blend(target, source, mask, dtype="f4")
        np.testing.assert_allclose(result, (1 - keep) * plain + keep * composite, atol=1e-3)


def test_matching_the_light_is_one_gain_for_each_channel_towards_the_scenes():
    rgba, dusk = np.dstack([SCENE, 255 * HORSE]).astype("u1"), np.uint8(GRAIN * 30 + (90, 70, 50))
    gains = [
        gfc.blend(dusk, rgba, keep_colour=1, match_light=match, dtype="f4")[HORSE] / SCENE[HORSE]
        for match in (0, 0.5, 1)
    ]
    assert max(np.ptp(each, axis=0).max() for each in gains) < 1e-5
    none, half, (red, green, blue) = (each[0] for each in gains)
    np.testing.assert_allclose([none, half**2], [[1, 1, 1], [red, green, blue]], rtol=1e-5)
    assert 0.8 > red > green > blue > 0.3


def test_a_transparent_source_keeps_what_is_opaque_and_hides_the_rest():
    sources = [
        np.dstack([image, HORSE * np.uint8(255)]) for image in (SCENE, SCENE * HORSE[..., None])
    ]
    result = gfc.blend(SKY, sources[0], keep_colour=1)
    np.testing.assert_array_equal(result, np.where(HORSE[..., None], SCENE, SKY))
    np.testing.assert_array_equal(*(gfc.blend(SKY, source, LOOSE) for source in sources))


def test_keep_colour_is_lazy_and_follows_an_offset():
    target = da.from_array(np.tile(SKY, (2, 2, 1)), 100)
    result = gfc.blend(target, SCENE, LOOSE, offset=(30, 50), keep_colour=1)
    assert tint(result[30 : 30 + len(SCENE), 50 : 50 + SCENE.shape[1]].compute()) < 4
    with dask.config.set({"array.chunk-size": "200KiB"}):
        result = gfc.blend(target, SCENE, LOOSE, extent="image", keep_colour=1)
        assert tint(result[: len(SCENE), : SCENE.shape[1]].compute()) < 4


def test_an_object_that_overhangs_is_found_as_a_whole():
    cut, matte = np.s_[:, 95:], gfc.cut_out(SCENE, LOOSE)
    plain, kept = (
        gfc.blend(SKY[cut], SCENE, LOOSE, offset=(0, -95), keep_colour=k, dtype="f4")
        for k in (0, 1)
    )
    np.testing.assert_allclose(
        kept, plain + matte[cut][..., None] * (SCENE[cut] - plain), atol=1e-3
    )


def test_one_source_keeps_its_colours_under_a_mask_for_each_plane():
    result = gfc.blend(np.stack([SKY, SKY]), SCENE, np.stack([LOOSE, 0 * LOOSE]), keep_colour=1)
    assert tint(result[0]) < 4
    np.testing.assert_array_equal(result[1], SKY)
