"""Converting between the caller's pixels, in any memory order, and working planes."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from napari_gfc.runtime.host import HostArray, aligned, viewed
from napari_gfc.solver.cpu.jit.lanes import LANES, Value, built_in, larger, shuffle, smaller, where
from napari_gfc.solver.cpu.jit.memory import Memory
from napari_gfc.solver.cpu.jit.team import share_out
from napari_gfc.solver.cpu.jit.tracing import count, traced
from napari_gfc.solver.cpu.rows import Window, position
from napari_gfc.solver.cpu.strided import Rows, Strided, rows_of

_UNPACKED_DTYPES = tuple(map(np.dtype, (np.uint8, np.uint16, np.float32)))
_MIN_THREADED_BYTES = 2**20  # Fewer are copied before other threads would start.


def copy_pixels(array: HostArray, out: HostArray) -> None:
    """See `arrays.convert.copy_pixels`. NumPy is quick on all but interleaved channels."""
    rows, target = rows_of(array), rows_of(out)
    if not (rows and target):
        return NotImplemented
    if (
        rows.step > target.step == 1
        and array.dtype in _UNPACKED_DTYPES
        and out.dtype in (array.dtype, np.float32)
    ):
        return _on_rows(_unpack, rows, array, target.describe(out))
    if array.dtype == out.dtype and array.nbytes < _MIN_THREADED_BYTES:
        return np.copyto(out, array)
    return NotImplemented


def planar(plane: HostArray) -> tuple[HostArray, Rows]:
    """The plane, or a copy if its channels are interleaved; with its layout."""
    if (rows := rows_of(plane)) and rows.step == 1:
        return plane, rows
    copy = aligned(plane.shape, plane.dtype)
    if rows:
        _on_rows(_unpack, rows, plane, planar(copy)[1].describe(copy))
    else:
        copy[...] = plane
    return planar(copy)


def add_pixels(plane: HostArray, change: HostArray, levels: Sequence[float]) -> None:
    """``change = plane + (change − levels)``, with a level for each channel."""
    plane, rows = (plane, rows) if (rows := rows_of(plane)) else planar(plane)
    _on_rows(_add, rows, plane, change, np.array(levels, change.dtype))


def store_rounded(values: Tensor, out: HostArray, low: int, high: int) -> None:
    """See `arrays.convert.store_rounded`. This takes integers of up to 16 bits."""
    if out.itemsize > 2 or out.dtype == bool or not out.dtype.isnative:
        return NotImplemented
    if rows := rows_of(out):
        return _on_rows(_pack, rows, out, viewed(values), float(low), float(high))
    store_rounded(values, copy := np.empty(out.shape, out.dtype), low, high)
    return np.copyto(out, copy)


def _on_rows(loop: Any, rows: Rows, plane: HostArray, *arguments: Any) -> None:
    """Run one of the loops below on every row."""
    loop, length = loop(channels=rows.channels, step=rows.step), math.prod(rows.shape[1:-1])
    share_out(loop, length, plane.size, rows.describe(plane), *arguments)


def _windows(
    plane: Strided, start: Value, stop: Value
) -> Iterator[tuple[Memory, Window, Value, Value]]:
    """Go through some rows of every channel. Each comes with its number and its first channel."""
    for group in count(0, plane.shape[0]):
        for number in count(start, stop):
            row = plane.row([group, *position(plane.shape[1:], number)])
            for window in plane.windows():
                yield row, window, number, group


def _row(plane: Memory, channel: Value, number: Value) -> Memory:
    return plane.row(channel) + number * plane.shape[-1]


@traced
def _unpack(
    described: Any, out: Any, start: Value, stop: Value, *, channels: int, step: int
) -> None:
    plane, target = Strided.of(described, channels, step), Strided.of(out)
    for row, window, number, first in _windows(plane, start, stop):
        for channel, own in enumerate(plane.split(plane.read(row, window))):
            window.write(target.row([first + channel, *position(target.shape[1:], number)]), own)


@traced
def _add(
    described: Any,
    change: Memory,
    levels: Memory,
    start: Value,
    stop: Value,
    *,
    channels: int,
    step: int,
) -> None:
    plane = Strided.of(described, channels, step)
    for row, window, number, first in _windows(plane, start, stop):
        for channel, own in enumerate(plane.split(plane.read(row, window))):
            target = _row(change, first + channel, number)
            window.write(target, own + (window.read(target) - levels[first + channel]))


@traced
def _pack(
    out: Any,
    values: Memory,
    low: Value,
    high: Value,
    start: Value,
    stop: Value,
    *,
    channels: int,
    step: int,
) -> None:
    plane, width = Strided.of(out, channels, step), step * LANES
    for row, window, number, first in _windows(plane, start, stop):
        samples = plane.read(row, window)  # To keep an alpha channel as it is.
        for channel in range(channels):
            own = window.read(_row(values, first + channel, number))
            own = built_in("rint", smaller(larger(where(own == own, own, 0), low), high))
            order = [i + width if i % step == channel else i for i in range(width)]
            samples = shuffle(samples, order, plane.repeated(own.to(samples.element)))
        plane.write(row, window, samples)
