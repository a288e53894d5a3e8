import dask
import dask.array as da
import numpy as np
import pytest
from repairs.mosaics.scenes import specimen
from scipy import ndimage
from skimage import data

from napari_gfc import find_correction, remove_stripes
from napari_gfc.messages import listening

SCENE = specimen((200, 260))


def gains(angle, shape=SCENE.shape):
    """Stripes at an angle anticlockwise from the rows, which count downwards."""
    y, x = np.indices(shape)
    across = y * np.cos(np.radians(angle)) + x * np.sin(np.radians(angle))
    profile = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(0, 0.15, 2000), 1)
    return np.exp(ndimage.map_coordinates(profile, [across + 1000])).astype(np.float32)


def error(image, truth=SCENE):
    return np.log(image / truth).std()


@pytest.mark.parametrize("angle", [0, 90, 0.7, 3, -20, 45, 62, 101])
def test_stripes_are_found_and_removed_at_any_angle(angle):
    striped = SCENE * gains(angle)
    with listening() as heard:
        result = remove_stripes(striped)
    said = float(heard[0].removeprefix("Found stripes at ").partition("°")[0])
    assert abs((said - angle + 90) % 180 - 90) < 0.25
    assert error(result) < error(striped) / 1.7
    assert error(remove_stripes(striped, angle=angle + 180)) < error(striped) / 1.7


def test_stripes_that_start_halfway_go_and_the_other_half_gets_under_half_of_them():
    striped = SCENE * np.where(np.arange(260) > 130, gains(0), 1)
    result = remove_stripes(striped)
    assert error(result) < error(striped) / 1.5
    assert error(result[:, :70], SCENE[:, :70]) < np.log(gains(0)).std() / 2


@pytest.mark.parametrize("picture", [data.camera, data.astronaut, data.brick, lambda: SCENE / 30])
def test_a_picture_without_stripes_stays_above_40_db(picture):
    image = picture()
    assert np.sqrt(np.mean((remove_stripes(image) - np.float32(image)) ** 2)) < 2.55


def test_where_none_are_found_nothing_changes_and_it_says_so():
    with listening() as heard:
        assert np.array_equal(remove_stripes(SCENE), SCENE)
    assert "No stripes were found" in heard[0]


def test_the_models_and_dark():
    added = 3000 * np.log(gains(90))
    result = remove_stripes(SCENE - 3000 + added, model="offset")
    assert (result + 3000 - SCENE).std() < added.std() / 2
    striped = SCENE * gains(90)
    assert np.allclose(remove_stripes(striped + 500, dark=500), remove_stripes(striped) + 500, 1e-3)


def test_a_reach_keeps_wider_bands():
    striped = 1000 + 100 * np.sin(np.arange(260) / 3) * np.ones((400, 1))
    assert remove_stripes(striped, angle=90).std() < 0.3 * striped.std()
    assert remove_stripes(striped, angle=90, reach=0.5).std() > 0.8 * striped.std()


def test_outside_a_mask_every_bit_stays():
    striped, mask = SCENE * gains(10), np.indices(SCENE.shape).sum(0) > 180
    result = remove_stripes(striped, mask=mask)
    assert np.array_equal(result[~mask], striped[~mask])
    assert error(result[mask], SCENE[mask]) < error(striped) / 1.5


@pytest.mark.parametrize("limit", ["128MiB", "128KiB"])
@pytest.mark.slow
def test_each_plane_of_a_lazy_stack_gets_its_own_angle(limit):
    stack = np.stack([SCENE * gains(10), SCENE * gains(90), SCENE])
    with dask.config.set({"array.chunk-size": limit}):
        result = remove_stripes(da.from_array(stack, (1, 90, 110))).compute()
    assert np.allclose(result, [remove_stripes(plane) for plane in stack], rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"angle": np.nan}, "angle is nan"), ({"reach": 0}, "reach is 0"), ({"axes": 0}, "two axes")],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        remove_stripes(SCENE, **options)


def test_short_lines_in_one_part_of_a_picture_are_no_stripes():
    image = specimen((400, 400)) ** 0.2
    image[20:170, 30:230] *= gains(90, (150, 200)) ** 3  # A fence.
    assert np.array_equal(remove_stripes(image), image)


def test_lines_in_half_of_a_colour_scene_are_its_own_but_in_grey_they_are_stripes():
    half = np.where(np.arange(260) > 130, gains(0), 1)
    grey = np.dstack([SCENE * half] * 3)
    assert error(remove_stripes(grey)[..., 0]) < error(grey[..., 0]) / 1.5
    colour = np.dstack([SCENE, SCENE[::-1], SCENE[:, ::-1]]) * half[..., None]
    assert np.array_equal(remove_stripes(colour), colour)


def test_stripes_across_a_colour_picture_go_from_every_channel():
    truth = np.dstack([SCENE, SCENE[::-1], SCENE[:, ::-1]])
    striped = truth * gains(90)[..., None]
    result = remove_stripes(striped)
    for channel in range(3):
        assert error(result[..., channel], truth[..., channel]) < np.log(gains(90)).std() / 1.7


def test_a_fluorescence_channel_without_stripes_stays_beside_one_with_them():
    channels = np.stack([SCENE * gains(90), SCENE[::-1], SCENE[:, ::-1]])
    result = remove_stripes(channels, channel_axis=0)
    assert error(result[0]) < error(channels[0]) / 1.7
    assert np.array_equal(result[1:], channels[1:])


@pytest.mark.parametrize("length", [511, 513, 767, 768, 901, 1023, 1024, 1500])
def test_the_angle_is_found_at_every_size(length):
    with listening() as heard:
        remove_stripes(1000 * gains(30, (150, length)))
    assert heard[0].startswith("Found stripes at 30.0°. Gains run from")


def test_a_straight_edge_that_runs_with_the_stripes_keeps_its_height():
    truth = SCENE**0.3 * np.where(np.arange(260) < 130, 1, 12)
    striped = truth * gains(90) ** 0.4
    result = remove_stripes(striped)
    assert error(result, truth) < error(striped, truth) / 1.5
    assert np.log(result / truth)[:, 120:140].mean(0).std() < 0.1


def test_a_lone_dark_band_is_no_edge(random):
    truth = random.normal(1000, 5, (600, 300))
    striped = truth * np.where(abs(np.arange(300) - 150) < 6, 0.5, 1)
    assert error(remove_stripes(striped, angle=90), truth) < error(striped, truth) / 2


def test_stripes_that_fan_out_are_found_and_removed():
    truth = specimen((384, 384))
    y, x = np.indices(truth.shape) - 191.5
    profile = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(0, 0.15, 600), 1)
    striped = truth * np.exp(ndimage.map_coordinates(profile, [y / (1 + 4e-4 * x) + 300]))
    assert find_correction(striped, "stripes").found["fan"] == pytest.approx(8.8, abs=0.7)
    assert error(remove_stripes(striped), truth) < error(striped, truth) / 1.7


def test_heights_round_zero_get_offsets(random):
    heights = 5 * np.log(SCENE / 3000)
    scan = heights + random.normal(0, 0.5, (200, 1))
    correction = find_correction(scan, "stripes")
    assert correction.found["model"] == "offset"
    assert (scan + correction.offset - heights).std() < (scan - heights).std() / 2


def test_the_dark_level_is_found():
    light = SCENE**0.3 * (20 + 400 * np.cos(np.arange(200)[:, None] / 25) ** 2)
    found = find_correction(light * gains(90) + 2000, "stripes").found
    assert (found["model"], found["dark"]) == ("gain", [pytest.approx(2000, rel=0.2)])


@pytest.mark.parametrize("counts", [1, 4])
def test_stripes_in_a_few_counts_go(counts, random):
    stripes = gains(90, (512, 512)) ** 3
    result = remove_stripes(np.float32(random.poisson(counts * stripes)))
    assert np.log(result.mean(0)).std() < np.log(stripes).std() / 2


def test_a_bright_border_does_not_glow_inwards(random):
    image = 150 * np.exp(random.normal(0, 0.03, 300)) + random.normal(0, 4, (300, 300))
    image[:, [0, -1]] *= 1.3
    result = remove_stripes(image).mean(0)
    assert np.allclose([result[:10], result[-10:]], 150, rtol=0.03)


def test_a_specimen_that_runs_with_constant_stripes_keeps_its_broad_shape(random):
    turn, x = np.linspace(0, np.pi, 300)[:, None], np.linspace(-1, 1, 256)
    truth = np.exp(-2 * np.sqrt((0.4 - (x - 0.12 * np.cos(turn)) ** 2).clip(0)))
    striped = truth * random.normal(1, 0.02, 256) * random.normal(1, 0.005, truth.shape)
    assert error(remove_stripes(striped), truth) < error(striped, truth) / 1.5


NOISY = np.random.default_rng(1).normal(1000, 100, (12, 128, 256)).astype(np.float32)
FAINT = np.exp(np.random.default_rng(2).normal(0, 0.008, 256)).astype(np.float32)


@pytest.mark.parametrize("kind", [np.asarray, da.from_array])
def test_stripes_too_faint_for_one_plane_are_found_from_all(kind):
    striped = NOISY * FAINT
    left = np.log(np.asarray(remove_stripes(kind(striped))) / NOISY).std((1, 2))
    assert left.max() < np.log(FAINT).std() / 2
    assert error(remove_stripes(striped[0]), NOISY[0]) > 1.5 * left[0]


def test_a_shared_correction_is_one_plane_and_gives_the_repairs_pixels():
    striped = NOISY * FAINT
    correction = find_correction(striped, "stripes")
    assert (len(correction.gain), correction.found["shared"]) == (1, True)
    assert np.array_equal(correction.gain * striped + correction.offset, remove_stripes(striped))


def test_a_plane_without_the_shared_stripes_stays_unless_sharing_is_insisted_on():
    stack = NOISY * FAINT**8
    stack[3] = NOISY[3]
    assert np.array_equal(remove_stripes(stack)[3], stack[3])
    gain = remove_stripes(stack, shared=True) / stack
    assert np.allclose(gain[3], gain[0], rtol=1e-5)
    apart = remove_stripes(stack, shared=False, model="gain", dark=0)
    assert np.array_equal(apart[0], remove_stripes(stack[0], model="gain", dark=0))


def test_planes_with_stripes_of_their_own_share_none(random):
    stack = NOISY * np.exp(random.normal(0, 0.06, (12, 1, 256))).astype(np.float32)
    correction = find_correction(stack, "stripes")
    assert not correction.found["shared"]
    assert np.log(correction.gain * stack / NOISY).std((1, 2)).max() < 0.06 / 2
