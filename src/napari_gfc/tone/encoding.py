"""Whether an image is a finished picture or linear light, and the curve between the two."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.arrays.statistics import Statistics

_SAMPLES = 2**17
_FLOAT_WHITES = 1.0, 255.0
_OVERSHOOT = 1.25  # An edit may leave a finished picture's floats this far above white.
_DIMMEST_WHITE = 0.2  # A finished picture's brightest parts reach this share of white,
_DIMMEST_MEDIAN = 0.02  # and its median this share, leaving out what is black.
_BRIGHTEST_PERCENTILE = 99.9  # Above it may be hot pixels.


def sampled_brightness(statistics: Statistics) -> NDArray[Any]:
    """The largest channel of some pixels of the whole image, where it is above 0."""
    # An odd step does not keep to the same columns.
    step = sum(plane[0].size for plane in statistics.planes) // _SAMPLES | 1
    pixels = [plane.reshape(len(plane), -1)[:, ::step] for plane in statistics.planes]
    brightness = np.concatenate(pixels, 1).max(0).astype(float)
    return brightness[np.isfinite(brightness) & (brightness > 0)]


def brightest(brightness: NDArray[Any]) -> float:
    """The top of a sample, without hot pixels; 1 if it is empty."""
    return float(np.percentile(brightness, _BRIGHTEST_PERCENTILE)) if brightness.size else 1.0


def looks_finished(brightness: NDArray[Any]) -> bool:
    """Whether floats fill the range 0..1 or 0..255, as those of a finished picture do."""
    top, median = brightest(brightness), np.median(brightness) if brightness.size else 1.0
    return any(
        _DIMMEST_WHITE <= top / white <= _OVERSHOOT and median / white >= _DIMMEST_MEDIAN
        for white in _FLOAT_WHITES
    )


def white_level(brightness: NDArray[Any], dtype: np.dtype[Any], *, rgb: bool) -> float:
    """The value of white in a finished picture. A camera's counts may leave bits unused."""
    top = brightest(brightness)
    if dtype.kind in "fb":
        return next((white for white in _FLOAT_WHITES if top <= _OVERSHOOT * white), top)
    if dtype.itemsize == 1 or (rgb and dtype == np.uint16):
        return float(np.iinfo(dtype).max)
    return min(2.0 ** max(int(top).bit_length(), 8) - 1, np.iinfo(dtype).max)


def srgb_encoded(light: Tensor) -> Tensor:
    """Linear light in 0..1, with the curve of sRGB."""
    curved = (light.clamp_min(0.0031308).log() / 2.4).exp() * 1.055 - 0.055
    return torch.minimum(light * 12.92, curved)


def srgb_decoded(values: Tensor) -> Tensor:
    """The inverse of `srgb_encoded`."""
    curved = (((values + 0.055) / 1.055).log() * 2.4).exp()
    return torch.where(values < 0.04045, values / 12.92, curved)
