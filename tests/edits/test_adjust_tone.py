import dask
import dask.array as da
import numpy as np
import pytest
import torch
from skimage import color, data, transform

import napari_gfc as gfc

PHOTO = data.astronaut()[::4, ::4]
TEXTURE = data.gravel()[:96, :192] / 255 - 0.5
LEFT = np.arange(192) < 96


def light(levels):
    """sRGB's curve, undone by scikit-image."""
    return color.rgb2xyz(np.repeat(levels[..., None], 3, -1))[..., 1]


def room():
    """Linear light, with a window a thousand times as bright as the rest."""
    lamp = np.full((128, 128, 1), 0.05)
    lamp[16:64, 64:112] = 50
    return np.float32(((PHOTO / 255) ** 2.2 + 0.01) * lamp)


def test_shadows_rise_and_highlights_fall_and_both_keep_their_detail():
    scene = np.where(LEFT, 0.12 + 0.06 * TEXTURE, 0.88 + 0.06 * TEXTURE)
    dark, bright = np.s_[:, :90], np.s_[:, 102:]
    lifted = gfc.adjust_tone(scene, shadows=1, highlights=0)
    tamed = gfc.adjust_tone(scene, shadows=0, highlights=1)
    assert lifted[dark].mean() > 1.7 * scene[dark].mean()
    assert tamed[bright].mean() < scene[bright].mean() - 0.08
    assert lifted[dark].std() > 1.6 * scene[dark].std()
    assert tamed[bright].std() > 1.5 * scene[bright].std()
    np.testing.assert_allclose(lifted[bright], scene[bright], atol=0.005)
    np.testing.assert_allclose(tamed[dark], scene[dark], atol=0.005)


@pytest.mark.parametrize("side", [64, 700], ids=["solved whole", "solved on a copy"])
def test_an_edge_gets_no_halo(side):
    scene = np.tile(np.where(np.arange(side) < side // 2 + 1, 30, 220).astype("u1"), (side, 1))
    result = gfc.adjust_tone(scene, shadows=1, highlights=1)
    for level in 30, 220:
        assert abs(int(result[scene == level][0]) - level) > 10
        assert np.ptp(result[scene == level]) <= 4


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize("exposure", [-1, 0, 2])
def test_black_white_and_hue_stay(dtype, exposure):
    white = {"u1": 255, "u2": 65535, "f4": 1}[dtype]
    image = (PHOTO / 255 * white).astype(dtype)
    image[:9, :9], image[-9:, -9:] = 0, white
    result = gfc.adjust_tone(image, shadows=1, highlights=1, exposure=exposure)
    np.testing.assert_array_equal(result[:9, :9], 0)
    np.testing.assert_allclose(result[-9:, -9:], white, rtol=1e-6)
    before, after = (color.rgb2hsv(each) for each in (image, result))
    coloured = (before[..., 1] > 0.3) & (before[..., 2] > 0.3)
    assert abs((after - before + 0.5)[coloured][:, :2] % 1 - 0.5).max() < 0.02


@pytest.mark.parametrize("stops", [-1, 1, 2])
def test_exposure_is_in_stops_of_light(stops):
    ramp = np.linspace(0, 1, 256)[None]
    result = gfc.adjust_tone(ramp, shadows=0, highlights=0, exposure=stops)
    np.testing.assert_allclose(light(result)[0, 1:70] / light(ramp)[0, 1:70], 2.0**stops, rtol=0.04)
    assert (np.diff(result) > 0).all()


def test_the_amounts_follow_the_picture():
    even = np.uint8(140 + 60 * TEXTURE)
    np.testing.assert_array_equal(gfc.adjust_tone(even), even)
    assert gfc.adjust_tone(PHOTO // 4).mean() > 1.4 * (PHOTO // 4).mean()
    np.testing.assert_array_equal(gfc.adjust_tone(PHOTO, shadows=0, highlights=0), PHOTO)


@pytest.mark.parametrize("unit", [1e-4, 1e-2, 1, 5, 1e4])
def test_linear_light_in_any_unit_becomes_the_same_picture(unit):
    result = gfc.adjust_tone(room() * np.float32(unit))
    assert 0 <= result.min() < 0.1
    assert 0.9 < result.max() <= 1
    for part in result[16:64, 64:112], result[70:]:  # Each shows its own detail.
        assert 0.15 < part.mean() < 0.9
        assert part.std() > 0.1
    np.testing.assert_allclose(result, gfc.adjust_tone(room()), atol=0.005)


def test_linear_light_fills_the_range_of_integers():
    expected = gfc.adjust_tone(room()) * 255
    np.testing.assert_allclose(gfc.adjust_tone(room(), dtype="u1"), expected, atol=0.51)


@pytest.mark.parametrize("white", [1, 255])
def test_a_finished_picture_in_floats_is_edited_as_in_counts(white):
    result = gfc.adjust_tone(PHOTO * (white / 255))
    np.testing.assert_allclose(result * (255 / white), gfc.adjust_tone(PHOTO), atol=0.6)


@pytest.mark.parametrize("value", [-3, 1e9, np.nan, np.inf])
def test_one_bad_pixel_changes_nothing_far_from_it(value):
    spoilt = room()
    spoilt[30, 90] = value
    result = gfc.adjust_tone(spoilt)
    np.testing.assert_allclose(result[70:], gfc.adjust_tone(room())[70:], atol=0.005)
    assert np.isfinite(result).sum() == np.isfinite(spoilt).sum()


@pytest.mark.parametrize("image", [np.zeros((5, 6)), np.full((5, 6), np.nan), np.uint8([[255]])])
def test_an_image_with_no_tones_stays(image):
    np.testing.assert_array_equal(gfc.adjust_tone(image), image)


def test_a_large_picture_looks_like_a_small_one():
    small = data.coffee()[::2, ::2] / 255
    large = transform.rescale(small, 3, order=0, channel_axis=-1)
    toned = [gfc.adjust_tone(each, shadows=1, highlights=1) for each in (small, large)]
    assert np.std(toned[1][1::3, 1::3] - toned[0]) < 0.25 * np.std(toned[0] - small)


def test_a_stack_is_judged_once():
    plane = PHOTO[..., 1]
    result = gfc.adjust_tone(np.stack([plane, plane // 4, plane]))
    np.testing.assert_array_equal(result[0], result[2])
    assert result[0].mean() > gfc.adjust_tone(plane).mean() + 1


@pytest.mark.parametrize("image", [data.coffee(), room()], ids=["finished", "linear"])
def test_dask_and_tensors_agree_with_arrays(image):
    expected, tolerance = gfc.adjust_tone(image), 1 if image.dtype == "u1" else 1e-3
    np.testing.assert_allclose(gfc.adjust_tone(torch.tensor(image)), expected, atol=tolerance)
    with dask.config.set({"array.chunk-size": "100KiB", "scheduler": "synchronous"}):
        lazy = gfc.adjust_tone(da.from_array(image, (90, 110, 3)))
        np.testing.assert_allclose(lazy.compute(), expected, atol=tolerance)
