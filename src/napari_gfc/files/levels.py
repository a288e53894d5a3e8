"""Which values of a picture are black and white, and mapping them to an integer type's range."""

import math
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import NDArray

_SAMPLES = 2**18  # About as many values are looked at.
_BLOCKS = 8  # And as many blocks of a lazy image.
_PERCENTILES = (0.1, 50, 99.9, 0, 100)  # In the order of `Survey`.
_OVERSHOOT = 0.25  # An edit's floats may pass black or white by this share of the range.
_DARKEST = 1 / 64  # A picture whose brightest value is below this share of white looks black.
_WHITES = (1.0, 255.0, 65535.0)  # Floats that were integers keep their values.


class Survey(NamedTuple):
    """The finite values of a sample of an image: three percentiles, and the extremes."""

    low: float
    median: float
    high: float
    minimum: float
    maximum: float


def survey(data: Any) -> Survey:
    """Look at evenly spread values of a NumPy array, or of a few blocks of a dask array."""
    parts = [data]
    if isinstance(data, da.Array):
        numbers = np.unique(np.linspace(0, data.npartitions - 1, _BLOCKS).round().astype(int))
        parts = [data.blocks[np.unravel_index(each, data.numblocks)] for each in numbers]
    samples = da.compute(*map(_thinned, parts))
    values = np.concatenate([np.ma.compressed(each) for each in samples], dtype=float)
    if not (values := values[np.isfinite(values)]).size:
        return Survey(0, 0, 0, 0, 0)
    return Survey(*np.percentile(values, _PERCENTILES).tolist())


def _thinned(data: Any) -> Any:
    step = max(math.isqrt(data.size // _SAMPLES), 1)
    longest = sorted(range(data.ndim), key=data.shape.__getitem__)[-2:]
    return data[tuple(slice(None, None, step if a in longest else 1) for a in range(data.ndim))]


def white_of(data: Any, *, rgb: bool, linear: bool = False) -> float | None:
    """Give the value of white, where black is 0; None if the values are on a scale of their own.

    For uint8 and uint16 it is the type's largest. For floats it is 1 if they are linear light, or
    lie about in 0..1. Colour floats may also be on the scale of either integer type.
    """
    if data.dtype.kind != "f":
        return float(np.iinfo(data.dtype).max) if data.dtype.name in ("uint8", "uint16") else None
    if linear:
        return 1.0
    found = survey(data[..., :3] if rgb else data)
    if rgb and found.median <= 1 and found.maximum >= _DARKEST and found.low >= -_OVERSHOOT:
        is_levels = 255 * 0.5 <= found.high <= 255 and found.median == 0  # On a black ground.
        return 255.0 if is_levels else 1.0
    for white in _WHITES if rgb else _WHITES[:1]:
        fits = -_OVERSHOOT * white <= found.low and found.high <= (1 + _OVERSHOOT) * white
        if fits and not 0 < found.maximum < _DARKEST * white:
            return white
    return None


def rounded(fractions: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Map 0..1 to the range of an unsigned type. What lies outside is clipped, and NaN is 0."""
    levels = np.nan_to_num(fractions * np.float32(top := np.iinfo(dtype).max), copy=False)
    return np.rint(levels.clip(0, top, out=levels), out=levels).astype(dtype)
