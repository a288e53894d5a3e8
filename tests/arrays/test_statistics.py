"""The range and the noise, against the values that an image was made with."""

import numpy as np
import pytest
from scipy import ndimage

from napari_gfc.arrays.ranges import robust_range, square_extremes
from napari_gfc.pipeline.pixels import Pixels


def statistics(image):
    return Pixels("image", image, None).statistics


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "f4", "f8"])
@pytest.mark.parametrize("shape", [(30, 70), (2, 17), (9, 5)])
def test_the_robust_range_is_that_of_an_opening_and_a_closing(dtype, shape, random):
    image = random.uniform(0, 200, shape).astype(dtype)
    opened = ndimage.minimum_filter(image, 2)[1:, 1:].max()
    closed = ndimage.maximum_filter(image, 2)[1:, 1:].min()
    assert square_extremes(image) == square_extremes.__wrapped__(image) == (closed, opened)


def test_hot_pixels_columns_and_gaps_leave_the_range_but_a_small_object_sets_it():
    image = np.full((64, 64), 10, "f4")
    image[5, 5], image[:, 20], image[40, 40], image[50:53, 9:12] = 6e4, 5e4, -1e4, np.nan
    image[30:32, 30:32] = 90
    assert robust_range(image) == (10, 90)


@pytest.mark.parametrize(("gain", "read_noise"), [(1, 0.5), (10, 30), (0.2, 8)])
@pytest.mark.parametrize("padding", [0, 40])
def test_the_noise_grows_with_brightness_as_the_camera_s_does(gain, read_noise, padding, random):
    light = np.kron(random.choice([20, 20, 100, 400], (6, 6)), np.ones((50, 50)))
    image = gain * random.poisson(light) + random.normal(100, read_noise, light.shape)
    found = statistics(np.pad(image, padding))
    (noise,), (ends,) = found.noises, found.ranges
    for photons in 20, 400:
        measured = noise.deviation((100 + gain * photons - ends.low) / ends.span) * ends.span
        assert measured == pytest.approx(np.hypot(gain * photons**0.5, read_noise), rel=0.15)


def test_resampled_noise_counts_as_correlated(random):
    noise = random.normal(size=(200, 200))
    assert statistics(noise).noises[0].correlation < 1.2
    assert statistics(ndimage.shift(noise, 0.5, order=1)).noises[0].correlation > 5


def test_a_clean_drawing_has_no_noise():
    y, x = np.indices((200, 200)) % 50 - 25
    assert statistics(np.hypot(y, x) < 15).noises[0].deviation(1) == 0


def test_only_a_bounded_sample_of_a_vast_stack_is_read():
    found = statistics(np.broadcast_to(np.uint8(0), (500, 4, 30_000, 40_000)))
    assert sum(plane.size for plane in found.planes) <= 2**24
