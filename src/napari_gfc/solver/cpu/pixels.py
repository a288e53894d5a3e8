"""Converting between the caller's pixels, in any memory order, and working planes."""

import math
from collections.abc import Iterator
from itertools import repeat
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


class _Rows(NamedTuple):
    """A plane whose rows hold `channels` side by side, in pixels that are `step` apart."""

    memory: HostArray
    """Its first sample, from which the loops index on."""
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    """Of all axes but the last."""
    channels: int
    step: int

    @classmethod
    def of(cls, plane: HostArray) -> "_Rows | None":
        """Read ``(channels, *solved)``, if it is planar, RGB or RGBA."""
        strides, rests = zip(*map(divmod, plane.strides, repeat(plane.itemsize)), strict=True)
        if min(strides) < 0 or any(rests):
            return None
        memory = plane[(slice(1),) * plane.ndim]
        if strides[-1] == 1:
            return cls(memory, plane.shape, strides[:-1], 1, 1)
        if len(plane) == 3 and strides[0] == 1 and strides[-1] in (3, 4):
            return cls(memory, (1, *plane.shape[1:]), strides[:-1], 3, strides[-1])
        return None

    def share(self, loop: Any, *arguments: Any) -> None:
        """Run one of the loops below on every row."""
        loop, rows = loop(channels=self.channels, step=self.step), math.prod(self.shape[:-1])
        share_out(loop, rows, rows * self.shape[-1] * self.channels, self[:3], *arguments)


def copy_pixels(array: HostArray, out: HostArray) -> None:
    """See `arrays.convert.copy_pixels`. NumPy is quick on all but interleaved channels."""
    unpacks = array.dtype in _UNPACKED and out.dtype in (array.dtype, np.float32)
    if unpacks and (rows := _Rows.of(array)) and rows.step > 1 and (planar := _Rows.of(out)):
        return rows.share(_unpack, planar.memory, planar.strides)
    return NotImplemented


def store_rounded(values: Tensor, out: HostArray, low: int, high: int) -> None:
    """See `arrays.convert.store_rounded`. This takes integers of up to 16 bits."""
    if out.itemsize > 2 or out.dtype == bool or not out.dtype.isnative:
        return NotImplemented
    if rows := _Rows.of(out):
        return rows.share(_pack, viewed(values), float(low), float(high))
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
