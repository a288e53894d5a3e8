"""Converting between the caller's pixels, in any memory order, and working planes."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.solver.cpu.runtime import as_volumes, compiled, spread

Array = NDArray[Any]


def contiguous(array: Array, dtype: Any) -> Array:
    """The array itself if torch can take it as it is, or else a copy."""
    if array.dtype == dtype and array.flags.carray and min(array.strides, default=0) >= 0:
        return array
    out = np.empty(array.shape, dtype)
    axis = int(array.ndim > 1 and len(array) < array.shape[1])  # Share out rows, not channels.

    def copy(start: int, stop: int) -> None:
        share = (*[slice(None)] * axis, slice(start, stop))
        with np.errstate(over="ignore", invalid="ignore"):
            np.copyto(out[share], array[share], casting="unsafe")

    spread(copy, array.shape[axis], array.size)
    return out


def add_to(change: Tensor, values: Tensor) -> Tensor:
    """Add in place, on our own threads. torch's would spin afterwards, and hold them up."""
    total, other = np.ascontiguousarray(change.numpy()), values.numpy().ravel()
    flat = total.ravel()

    def add(start: int, stop: int) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            flat[start:stop] += other[start:stop]

    spread(add, flat.size, flat.size)
    return torch.from_numpy(total)


def store_rounded(values: Tensor, out: Array, low: int, high: int) -> None:
    """Round and saturate ``(channels, *solved)`` into integers of up to 16 bits."""
    volumes = as_volumes(values)
    out = out[(slice(None), *[None] * (4 - out.ndim))]
    bounds = map(volumes.dtype.type, (low, high))
    spread(_store, out.shape[1] * out.shape[2], out.size, volumes, out, *bounds)


@compiled
def _store(values: Array, out: Array, low: float, high: float, start: int, stop: int) -> None:
    channels, _, rows, columns = values.shape
    rounded = np.empty(columns, np.int32)
    for row in range(start, stop):
        k, i = divmod(row, rows)
        for c in range(channels):
            for j in range(columns):
                value = values[c, k, i, j]
                value = value if value == value else low - low
                value = value if value > low else low
                rounded[j] = np.rint(value if value < high else high)
            for j in range(columns):
                out[c, k, i, j] = rounded[j]
