"""Converting between the caller's pixels, in any memory order, and working planes."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from napari_gfc.solver.cpu.lanes import (
    LANES,
    Value,
    built_in,
    lane_numbers,
    larger,
    shuffle,
    smaller,
    where,
)
from napari_gfc.solver.cpu.memory import Memory
from napari_gfc.solver.cpu.rows import Window, across, position
from napari_gfc.solver.cpu.team import share_out
from napari_gfc.solver.cpu.tracing import count, traced
from napari_gfc.solver.host import HostArray, viewed

_UNPACKED = tuple(map(np.dtype, (np.uint8, np.uint16, np.float32)))
_LEAST_SHARED = 2**20  # Bytes. Fewer are copied before other threads would start.


class _Rows(NamedTuple):
    """A plane whose rows hold `channels` side by side, in pixels that are `step` apart."""

    shape: tuple[int, ...]
    strides: tuple[int, ...]
    """Of all axes but the last."""
    channels: int
    step: int

    def share(self, loop: Any, plane: HostArray, *arguments: Any) -> None:
        """Run one of the loops below on every row."""
        loop, rows = loop(channels=self.channels, step=self.step), math.prod(self.shape[:-1])
        share_out(loop, rows, plane.size, (_first(plane), self.shape, self.strides), *arguments)


@functools.lru_cache(64)
def _rows(shape: tuple[int, ...], strides: tuple[int, ...], itemsize: int) -> _Rows | None:
    """Read the layout of ``(channels, *solved)``, if it is planar, RGB or RGBA."""
    if any(stride < 0 or stride % itemsize for stride in strides):
        return None
    *outer, step = (stride // itemsize for stride in strides)
    if step == 1:
        return _Rows(shape, tuple(outer), 1, 1)
    if shape[0] == 3 and strides[0] == itemsize and step in (3, 4):
        return _Rows((1, *shape[1:]), tuple(outer), 3, step)
    return None


def _first(plane: HostArray) -> HostArray:
    """Its first sample, from which the loops index on."""
    return plane[(slice(1),) * plane.ndim]


def copy_pixels(array: HostArray, out: HostArray) -> None:
    """See `arrays.convert.copy_pixels`. NumPy is quick on all but interleaved channels."""
    rows, planar = (_rows(each.shape, each.strides, each.itemsize) for each in (array, out))
    if not (rows and planar):
        return NotImplemented
    if (
        rows.step > planar.step == 1
        and array.dtype in _UNPACKED
        and out.dtype in (array.dtype, np.float32)
    ):
        return rows.share(_unpack, array, _first(out), planar.strides)
    if array.dtype == out.dtype and array.nbytes < _LEAST_SHARED:
        return np.copyto(out, array)
    return NotImplemented


def store_rounded(values: Tensor, out: HostArray, low: int, high: int) -> None:
    """See `arrays.convert.store_rounded`. This takes integers of up to 16 bits."""
    if out.itemsize > 2 or out.dtype == bool or not out.dtype.isnative:
        return NotImplemented
    if rows := _rows(out.shape, out.strides, out.itemsize):
        return rows.share(_pack, out, viewed(values), float(low), float(high))
    planar = np.empty(out.shape, out.dtype)
    store_rounded(values, planar, low, high)
    return np.copyto(out, planar)


def _offset(shape: Any, strides: Any, row: Value) -> Any:
    return sum(i * stride for i, stride in zip(position(shape, row), strides, strict=True))


def _pixels(length: Value, channels: int, step: int) -> Iterator[tuple[Window, Value | None]]:
    """Lanes of pixels, and which of their samples exist, unless all do."""
    for window in across(length, reach=step - channels):
        samples, end = lane_numbers(step * LANES), (length - window.start - 1) * step + channels
        yield window, None if window.length is None else samples < end


@traced
def _unpack(
    rows: Any, out: Memory, pitches: Any, start: Value, stop: Value, *, channels: int, step: int
) -> None:
    memory, shape, strides = rows
    for row in count(start, stop):
        source, target = memory + _offset(shape, strides, row), out + _offset(shape, pitches, row)
        for window, only in _pixels(shape[-1], channels, step):
            samples = source.read(window.start * step, only, count=step * LANES)
            for channel in range(channels):
                own = shuffle(samples, range(channel, step * LANES, step))
                window.write(target + channel * pitches[0], own)


@traced
def _pack(
    rows: Any,
    values: Memory,
    low: Value,
    high: Value,
    start: Value,
    stop: Value,
    *,
    channels: int,
    step: int,
) -> None:
    (memory, shape, strides), width = rows, step * LANES
    for row in count(start, stop):
        source, target = values + row * shape[-1], memory + _offset(shape, strides, row)
        for window, only in _pixels(shape[-1], channels, step):
            place = window.start * step
            samples = target.read(place, only, count=width)  # Alpha stays.
            for channel in range(channels):
                own = window.read(source + channel * math.prod(values.shape[1:]))
                own = built_in("rint", smaller(larger(where(own == own, own, 0), low), high))
                own = shuffle(own.to(memory.element), [i // step for i in range(width)])
                samples = shuffle(
                    samples, [i + width * (i % step == channel) for i in range(width)], own
                )
            target.write(place, samples, only, count=width)
