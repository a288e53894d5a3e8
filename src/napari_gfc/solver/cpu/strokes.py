"""The compiled twin of `stylising.painting.stroke_means`: each pixel's whole walk in registers.

Lanes sample at different places, so each loads its own pair of neighbouring pixels. That is about
as fast as a gather instruction at its best, and many processors have none, or a slow one.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from napari_gfc.runtime.host import aligned, viewed
from napari_gfc.solver.cpu.decay import decay
from napari_gfc.solver.cpu.jit.lanes import (
    INDEX,
    INT32,
    LANES,
    Value,
    built_in,
    constant,
    lane_numbers,
    larger,
    shuffle,
    smaller,
    where,
)
from napari_gfc.solver.cpu.jit.memory import Memory, Variable
from napari_gfc.solver.cpu.jit.team import share_out
from napari_gfc.solver.cpu.jit.tracing import count, traced
from napari_gfc.solver.cpu.rows import across

_MAX_CHANNELS = 4  # Each number of channels is compiled separately.
_MAX_SIDE = 2**24  # A float32 holds every index up to here.


def stroke_means(
    values: Tensor, flow: Tensor, sizes: Tensor | None, tolerance: Tensor | float, stroke: Any
) -> Tensor:
    """See `stylising.painting.stroke_means`."""
    channels, rows, columns = values.shape
    if channels > _MAX_CHANNELS or columns < 2 or max(rows, columns) > _MAX_SIDE:
        return NotImplemented
    source = viewed(values)
    out, weights = aligned(source.shape, source.dtype), np.array(stroke.weights)

    def spread(plane: Tensor) -> Any:
        return viewed(plane.to(values.dtype).expand(-1, rows, columns))

    share_out(
        _walk(channels=channels, gaps=stroke.gaps, turns=len(weights) > 1),
        rows,
        source.size * len(weights),
        (source, spread(flow), out),
        None if sizes is None else spread(sizes),
        spread(tolerance) if isinstance(tolerance, Tensor) else float(tolerance),
        weights,
        tuple(stroke.step / each for each in stroke.spacing),
    )
    return torch.from_numpy(out)


class _Places:
    """A place in the plane for each lane, at `offsets` from the pixels at `origins`."""

    def __init__(self, shape: Sequence[Value], origins: Sequence[Value], offsets: Sequence[Value]):
        corners, self._shares = [], []
        for length, origin, offset in zip(shape, origins, offsets, strict=True):
            # The offset is split, and not the place, which has fewer digits to spare.
            within = smaller(larger(offset, -origin), length - 1 - origin)
            whole = larger(smaller(built_in("floor", within), length - 2 - origin), -origin)
            corners.append((origin + whole).to(INT32).to(INDEX))
            self._shares.append(within - whole)
        self._indices = Memory.scratch(LANES, INDEX)
        self._indices.write(0, corners[0] * shape[1] + corners[1])
        self._below = where(shape[0] > 1, shape[1], 0)

    def corners(self, plane: Memory) -> list[Value]:
        """The four pixels around each place, row by row."""
        corners = []
        for row in plane, plane + self._below:
            parts, width = [row.read(self._indices[n], count=2) for n in range(LANES)], 2
            while len(parts) > 2:
                width *= 2
                pairs = zip(parts[::2], parts[1::2], strict=True)
                parts = [shuffle(first, range(width), second) for first, second in pairs]
            corners += [shuffle(parts[0], range(side, 2 * LANES, 2), parts[1]) for side in (0, 1)]
        return corners

    def between(self, corners: Sequence[Value]) -> Value:
        """Interpolate the `corners`."""
        down, right = self._shares
        upper, lower = (corners[n] + (corners[n + 1] - corners[n]) * right for n in (0, 2))
        return upper + (lower - upper) * down


def _tangent(c: Value, s: Value) -> list[Value]:
    """A unit vector at half the angle of ``(c, s)``, in either sense; see `edges.flow`."""
    c += 1e-6
    longer = built_in("sqrt", c * c + s * s) + abs(c) + 1e-18
    return _normalised(where(c >= 0, longer, s), where(c >= 0, s, longer), 0)


def _normalised(y: Value, x: Value, floor: float) -> list[Value]:
    scale = 1 / built_in("sqrt", y * y + x * x + floor)
    return [y * scale, x * scale]


def _all_finite(channels: Sequence[Value]) -> Value:
    return functools.reduce(operator.and_, (each.finite() for each in channels))


def _differences(
    places: _Places, planes: Sequence[Memory], own: Sequence[Value], gaps: bool
) -> tuple[list[Value], Value | None]:
    """The samples less the pixels' `own` colours; and with `gaps`, where they count."""
    corners = [places.corners(plane) for plane in planes]
    counts = None
    if gaps:
        known = [_all_finite(corner) for corner in zip(*corners, strict=True)]
        corners = [[where(k, c, 0) for k, c in zip(known, each, strict=True)] for each in corners]
        missing = places.between([(each == 0).to(own[0].element) for each in known])
        counts = (missing < 1e-3) & _all_finite(own)
    differences = [places.between(each) - here for each, here in zip(corners, own, strict=True)]
    return [each if counts is None else where(counts, each, 0) for each in differences], counts


@traced
def _walk(
    arrays: Any,
    sizes: Memory | None,
    tolerance: Any,
    weights: Memory,
    strides: tuple[Value, Value],
    start: Value,
    stop: Value,
    *,
    channels: int,
    gaps: bool,
    turns: bool,
) -> None:
    """`strides` are a step's length in rows and in columns. Without `turns` there is one step."""
    values, flow, out = arrays
    shape, floats = values.shape[1:], values.element
    planes, flows = [values.row(n) for n in range(channels)], [flow.row(n) for n in range(2)]
    for row in count(start, stop):
        first = row * shape[1]
        for window in across(shape[1]):
            zero = constant(0, floats)
            origins = zero + row, lane_numbers().to(INT32).to(floats) + window.start
            own = [window.stream(plane + first) for plane in planes]
            along = _tangent(*(window.stream(each + first) for each in flows))
            size = window.stream(sizes + first) if sizes else zero + 1
            is_plane = isinstance(tolerance, Memory)
            strictness = math.sqrt(0.5) / (
                window.read(tolerance + first, beyond=1) if is_plane else zero + tolerance
            )
            sums, total = [Variable(zero) for _ in planes], Variable(zero + 1)
            for sense in count(-1, 2, 2):
                heading = [Variable(each * sense) for each in along]
                offsets = [Variable(zero) for _ in along]
                for number in count(0, weights.shape[0] if turns else 1):
                    for offset, towards, stride in zip(offsets, heading, strides, strict=True):
                        offset.value += towards.value * (size * stride)
                    places = _Places(shape, origins, [each.value for each in offsets])
                    differences, counts = _differences(places, planes, own, gaps)
                    distance = functools.reduce(larger, map(abs, differences)) * strictness
                    weight = decay(distance * distance) * weights[number]
                    total.value += weight if counts is None else where(counts, weight, 0)
                    for channel_sum, difference in zip(sums, differences, strict=True):
                        channel_sum.value += weight * difference
                    if turns:
                        _turn(heading, *(places.between(places.corners(each)) for each in flows))
            for channel, (here, channel_sum) in enumerate(zip(own, sums, strict=True)):
                window.write(out.row(channel) + first, here + channel_sum.value / total.value)


def _turn(heading: Sequence[Variable], c: Value, s: Value) -> None:
    """Turn onto the flow; see `edges.flow.streamline`."""
    y, x = (each.value for each in heading)
    heading[0].value, heading[1].value = _normalised(y + c * y + s * x, x + s * y - c * x, 1e-12)
