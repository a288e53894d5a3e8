"""Converting between the caller's pixels, in any memory order, and working planes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.solver.cpu.runtime import as_volumes, compiled
from napari_gfc.solver.cpu.threads import spread

Array = NDArray[Any]


def contiguous(
    array: Array, dtype: Any, margins: Sequence[tuple[int, int]] = (), fill: float = 0
) -> Array:
    """A copy with `margins` on its last axes; or the array, if torch can take it as it is."""
    widths = [*[(0, 0)] * (array.ndim - len(margins)), *margins]
    shape = tuple(
        before + n + after for (before, after), n in zip(widths, array.shape, strict=True)
    )
    if (
        (array.dtype, array.shape) == (dtype, shape)
        and array.flags.carray
        and min(array.strides) >= 0
    ):
        return array
    whole = out = np.empty(shape, dtype)
    for axis, ((before, _), n) in enumerate(zip(widths, array.shape, strict=True)):
        lead = (slice(None),) * axis
        out[(*lead, slice(before))] = out[(*lead, slice(before + n, None))] = fill
        out = out[(*lead, slice(before, before + n))]
    axis = int(array.ndim > 1 and len(array) < array.shape[1])  # Share out rows, not channels.

    def copy(start: int, stop: int) -> None:
        share = (*[slice(None)] * axis, slice(start, stop))
        with np.errstate(over="ignore", invalid="ignore"):
            np.copyto(out[share], array[share], casting="unsafe")

    spread(copy, array.shape[axis], array.size)
    return whole


def add_to(change: Tensor, values: Tensor, less: Array | None = None) -> Tensor:
    """``change = values + (change − less)``, with a number a channel in `less`.

    It runs on our own threads. torch's would spin afterwards, and hold them up.
    """
    total, other = (as_volumes(each).reshape(len(values), -1) for each in (change, values))
    less = np.zeros(len(total), total.dtype) if less is None else less.astype(total.dtype)
    spread(_add, total.shape[1], total.size, total, other, less)
    return torch.from_numpy(total.reshape(values.shape))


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


@compiled
def _add(change: Array, values: Array, less: Array, start: int, stop: int) -> None:
    for c, level in enumerate(less):
        for i in range(np.uintp(start), np.uintp(stop)):
            change[c, i] = values[c, i] + (change[c, i] - level)
