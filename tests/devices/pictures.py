"""Small pictures that are hard on arithmetic: each has one thing that breaks careless code."""

import functools

import numpy as np
from skimage import data

SHAPE = 61, 84
"""One side is prime, and neither is a multiple of a network's stride."""


def _photograph():
    return data.astronaut()[40:223:3, 100:352:3].copy()


def _counts(noise=2):
    """Camera counts from about 100 to 620."""
    clean = data.camera()[40:162:2, 130:298:2] * 2.0 + 108
    return np.random.default_rng(0).normal(clean, noise).astype(np.uint16)


def _black_frame():
    image = _photograph()
    image[:4] = image[-2:] = image[:, :3] = 0
    return image


def _saturated_frame():
    image = _counts(noise=0)  # Its flat sky shows any rounding that the frame causes.
    image[0] = image[:, 0] = 65535
    return image


def _hot_pixels():
    image = _counts()
    image[0, 0] = image[30, 41] = image[52, 9] = 65535
    return image


def _large_offset():
    """float32 has steps of 1/1024 here, and TF32 steps of 8."""
    return _counts().astype(np.float32) + 15_000


def _missing_data():
    image = _photograph().astype(np.float32) / 255
    image[0, 0] = image[20:27, 15:30] = image[44, 50:] = np.nan
    image[33, 44, 1] = np.inf
    return image


PICTURES = {
    "black frame": _black_frame,
    "saturated frame": _saturated_frame,
    "hot pixels": _hot_pixels,
    "large offset": _large_offset,
    "missing data": _missing_data,
    "float64": lambda: _counts() * 1e-9,
}


@functools.cache
def picture(name):
    """One of `PICTURES`, read-only."""
    image = PICTURES[name]()
    image.flags.writeable = False
    return image


def oval(share, shape=SHAPE):
    """A mask in the middle, which spans this share of each side."""
    rows, columns = (np.linspace(-1, 1, length) for length in shape)
    return np.hypot(rows[:, None], columns) < share


def bounds(image):
    """The range of the picture itself, without its frame's or its outliers' values."""
    inner = image[5:-5, 5:-5]
    low, high = np.percentile(inner[np.isfinite(inner)], [0.5, 99.5])
    return float(low), float(high)


def lit(image, gains):
    """The image times gains for its rows and columns, or for a stack of them, in its dtype."""
    result = image * (gains[..., None] if image.ndim == 3 else gains)
    if image.dtype.kind == "u":
        result = result.round().clip(0, np.iinfo(image.dtype).max)
    return result.astype(image.dtype)


def volume(image, planes=9):
    """A corner of the picture that drifts from plane to plane."""
    return np.stack([image[:32, step : step + 36] for step in range(planes)])
