"""The range of an array's values."""

import math
from typing import Any

import dask
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.arrays import checks
from napari_gfc.arrays.kinds import Array, is_lazy, to_numpy
from napari_gfc.runtime.threads import parallel_map
from napari_gfc.solver.backend import compiled_twin

_PIECE = 2**17  # Samples that are still in cache when their maximum follows their minimum.


def extremes(array: Array) -> tuple[float, float]:
    """The least and greatest value of an array in memory; both are NaN if any value is."""
    if isinstance(array, Tensor) and not array.is_cpu:
        low, high = torch.stack(array.detach().float().aminmax()).tolist()
        return low, high
    values = to_numpy(array)
    values = values.transpose(sorted(range(values.ndim), key=lambda axis: -values.strides[axis]))
    if not values.flags.c_contiguous:
        return float(values.min()), float(values.max())
    return flat_extremes(values.reshape(-1))


@compiled_twin
def flat_extremes(flat: NDArray[Any]) -> tuple[float, float]:
    """`extremes` of a contiguous line."""

    def of_pieces(start: int, stop: int) -> list[tuple[Any, Any]]:
        pieces = (flat[i * _PIECE : (i + 1) * _PIECE] for i in range(start, stop))
        return [(piece.min(), piece.max()) for piece in pieces]

    both = np.concatenate(parallel_map(of_pieces, math.ceil(flat.size / _PIECE), flat.size // 8))
    return float(both.min()), float(both.max())


def finite_range(array: Array) -> tuple[float, float]:
    """The least and greatest finite value, or (inf, −inf). A dask array is read, once."""
    if is_lazy(array):
        ranges = dask.compute(*map(dask.delayed(finite_range), array.to_delayed().ravel()))
    elif isinstance(array, Tensor) and not array.is_cpu and array.is_floating_point():
        raised, lowered = (array.detach().nan_to_num(v, v, v) for v in (math.inf, -math.inf))
        return float(raised.min()), float(lowered.max())
    else:
        array = to_numpy(array)
        low, high = extremes(array)
        if math.isfinite(low) and math.isfinite(high):
            return low, high
        flags = ["external_loop", "buffered"]
        pieces = (p[np.isfinite(p)] for p in np.nditer(array, flags, buffersize=2**16))  # type: ignore[arg-type]
        ranges = [(float(piece.min()), float(piece.max())) for piece in pieces if piece.size]
    lows, highs = zip((math.inf, -math.inf), *ranges, strict=True)
    return min(lows), max(highs)


def given_range(value_range: Any) -> tuple[float, float]:
    """Read the argument ``value_range``."""
    ends = checks.several("value_range", value_range, 2, "each end")
    low, high = (checks.number("an end of value_range", end) for end in ends)
    if not low < high:
        raise ValueError(f"value_range is {value_range!r}; it must be (low, high), with low < high")
    return low, high


def robust_range(plane: NDArray[Any]) -> tuple[float, float]:
    """The least and greatest value that all pixels of a 2×2 square reach, or (inf, −inf).

    These are the extremes after a grey-scale closing and opening. No hot or dead pixel, row or
    column can stretch them, yet unlike percentiles they notice the smallest real object.
    """
    low, high = square_extremes(plane)
    return (low, high) if low < high else finite_range(plane)


@compiled_twin
def square_extremes(plane: NDArray[Any]) -> tuple[float, float]:
    """`robust_range` of a contiguous plane, over the squares in which nothing is missing."""

    def of_squares(pick: np.ufunc) -> NDArray[Any]:
        pairs = pick(plane[1:], plane[:-1]) if len(plane) > 1 else plane
        return pick(pairs[:, 1:], pairs[:, :-1]) if pairs.shape[1] > 1 else pairs

    return finite_range(of_squares(np.maximum))[0], finite_range(of_squares(np.minimum))[1]
