"""Converting between the caller's pixels, in any memory order, and working planes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.solver.cpu.runtime import as_volumes, compiled, inlined
from napari_gfc.solver.cpu.threads import spread

Array = NDArray[Any]

_ONE, _TWO, _THREE = map(np.uintp, (1, 2, 3))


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
    if dtype == np.float32 and (packed := _packed(array)):
        corner = int(widths[1][0]), int(widths[2][0])
        spread(_split, array.shape[1], array.size, *packed, whole, corner, array.shape[2])
        return whole
    axis = int(array.ndim > 1 and len(array) < array.shape[1])  # Share out rows, not channels.

    def copy(start: int, stop: int) -> None:
        share = (*[slice(None)] * axis, slice(start, stop))
        with np.errstate(over="ignore", invalid="ignore"):
            np.copyto(out[share], array[share], casting="unsafe")

    spread(copy, array.shape[axis], array.size)
    return whole


def store_rounded(values: Tensor, out: Array, low: int, high: int) -> None:
    """Round and saturate ``(channels, *solved)`` into integers of up to 16 bits."""
    volumes = as_volumes(values)
    bounds = map(volumes.dtype.type, (low, high))
    if packed := _packed(out):
        spread(_join, out.shape[1], out.size, volumes, *packed, *bounds)
        return
    out = out[(slice(None), *[None] * (4 - out.ndim))]
    spread(_store, out.shape[1] * out.shape[2], out.size, volumes, out, *bounds)


def _packed(array: Array) -> tuple[Array, int] | None:
    """If this is a plane of RGB counts side by side: its memory, and the distance between rows."""
    size = array.itemsize
    if array.shape[:-2] != (3,) or array.dtype not in (np.uint8, np.uint16):
        return None
    channel, row, column = array.strides
    if (channel, column) != (size, 3 * size) or row <= 0 or row % size:
        return None
    length = (array.shape[1] - 1) * row // size + 3 * array.shape[2]
    return as_strided(array, (length,), (size,)), row // size


@inlined
def _count(value: float, low: float, high: float) -> Any:
    value = value if value == value else low - low
    value = value if value > low else low
    return np.int32(np.rint(value if value < high else high))


@compiled
def _store(values: Array, out: Array, low: float, high: float, start: int, stop: int) -> None:
    channels, _, rows, columns = values.shape
    rounded = np.empty(columns, np.int32)
    for row in range(start, stop):
        k, i = divmod(row, rows)
        for c in range(channels):
            for j in range(columns):
                rounded[j] = _count(values[c, k, i, j], low, high)
            for j in range(columns):
                out[c, k, i, j] = rounded[j]


@compiled
def _split(
    packed: Array, pitch: int, out: Array, corner: Any, width: int, start: int, stop: int
) -> None:
    """Unpack RGB. The constant 3 and unsigned indices let the loop vectorise."""
    (top, left), columns = corner, np.uintp(width)
    for row in range(start, stop):
        at, i, first = np.uintp(row * pitch), np.uintp(top + row), np.uintp(left)
        for j in range(columns):
            out[0, i, first + j] = packed[at + _THREE * j]
            out[1, i, first + j] = packed[at + _THREE * j + _ONE]
            out[2, i, first + j] = packed[at + _THREE * j + _TWO]


@compiled
def _join(
    values: Array, packed: Array, pitch: int, low: float, high: float, start: int, stop: int
) -> None:
    for row in range(np.uintp(start), np.uintp(stop)):
        at = row * np.uintp(pitch)
        for j in range(np.uintp(values.shape[3])):
            packed[at + _THREE * j] = _count(values[0, 0, row, j], low, high)
            packed[at + _THREE * j + _ONE] = _count(values[1, 0, row, j], low, high)
            packed[at + _THREE * j + _TWO] = _count(values[2, 0, row, j], low, high)
