"""Gradient, edit and divergence of ``(channels, *solved)`` in one pass over memory.

Each loop takes a range of rows, counted through all `planes` of a batch, and goes through the
channels. `weights` are those of the links along each axis. With `gaps`, links of missing values
count as flat.
"""

import math
from collections.abc import Iterator
from typing import Any

from napari_gfc.solver.cpu.jit.lanes import Value, constant, larger, where
from napari_gfc.solver.cpu.jit.memory import Memory, Variable
from napari_gfc.solver.cpu.jit.tracing import count, traced
from napari_gfc.solver.cpu.rows import HERE, Side, Window, across, sides


class _Pixels:
    """Lanes of a row's pixels, and the offsets of their neighbours."""

    def __init__(self, window: Window, at: Value, neighbours: list[tuple[Side, Side]]) -> None:
        self.window, self.at, self.neighbours = window, at, neighbours

    def row(self, plane: Memory, channel: Any = 0) -> Memory:
        """Their row in a channel."""
        return plane + (self.at + channel * math.prod(plane.shape[1:]))

    def read(self, row: Memory, side: Side = HERE) -> Value:
        """Their values or their neighbours', as floats. At a border each is its own neighbour."""
        return self.window.read(row, side, self.window.read(row)).to(row.floats)

    def step(self, row: Memory, side: Side, gaps: bool) -> Value:
        """The difference from these pixels to their neighbours."""
        step = self.read(row, side) - self.read(row)
        return where(step.finite(), step, 0) if gaps else step


def _pixels(plane: Memory, row: Value) -> Iterator[_Pixels]:
    shape = plane.shape[1:]
    neighbours = sides(shape, row)
    for window in across(shape[-1], reach=1):
        yield _Pixels(window, row * shape[-1], neighbours)


def _rows(
    array: Memory, planes: Any, start: Value, stop: Value
) -> Iterator[tuple[Value, Value, Value]]:
    """Each plane, channel and row. The channels of a row follow each other, as they share gains."""
    rows, channels = math.prod(array.shape[1:-1]), array.shape[0] // planes
    for number in count(start, stop):
        plane = number // rows if len(array.shape) > 2 else number
        for channel in count(plane * channels, (plane + 1) * channels):
            yield plane, channel, number - plane * rows


def _channel_in(array: Memory, values: Memory, plane: Value, channel: Value) -> Value:
    """An array that goes with `values` has all its channels, one for each plane, or just one."""
    return where(array.shape[0] == values.shape[0], channel, where(array.shape[0] > 1, plane, 0))


@traced
def strengths(
    values: Memory,
    weights: Any,
    planes: Value,
    out: Memory,
    unit: Value,
    limit: Value | None,
    start: Value,
    stop: Value,
    *,
    gaps: bool,
) -> None:
    """Write ``|gradient · unit|²``, or whether it is below `limit`.

    If `out` has one channel for each plane, it gets the largest.
    """
    group = values.shape[0] // out.shape[0]
    for _, channel, number in _rows(out, planes, start, stop):
        for pixels in _pixels(out, number):
            largest = Variable(constant(0, values.floats))
            for member in count(channel * group, (channel + 1) * group):
                row = pixels.row(values, member)
                steps = [pixels.step(row, ahead, gaps) * unit for _, ahead in pixels.neighbours]
                first, *others = (s * w * s for s, w in zip(steps, weights, strict=True))
                largest.value = larger(sum(others, first), largest.value)
            result = largest.value if limit is None else largest.value < limit
            pixels.window.write(pixels.row(out, channel), result)


@traced
def energies(
    values: Memory,
    weights: Any,
    gains: Memory | None,
    inside: Memory | None,
    unit: Value,
    start: Value,
    stop: Value,
    *,
    gaps: bool,
) -> Value:
    """The sum of ``|gradient · gains · unit|²`` over the links with either end `inside`."""
    total = Variable(constant(0))
    for plane, channel, number in _rows(values, 1, start, stop):
        own = _channel_in(gains, values, plane, channel) if gains else 0
        for pixels in _pixels(values, number):
            row, read, squares = pixels.row(values, channel), pixels.window.read, []
            for (_, ahead), weight in zip(pixels.neighbours, weights, strict=True):
                step = pixels.step(row, ahead, gaps)
                step = (step * read(pixels.row(gains, own)) if gains else step) * unit
                if inside:
                    mask = pixels.row(inside)
                    step = where(read(mask) | read(mask, ahead) != 0, step, 0)
                squares.append(step * weight * step)
            total.value += sum(squares[1:], squares[0])
    return total.value.sum()


@traced
def amplify(
    values: Memory,
    weights: Any,
    planes: Value,
    out: Memory,
    gains: tuple[Memory | None, ...],
    scales: Memory,
    bases: Memory | None,
    start: Value,
    stop: Value,
    *,
    gaps: bool,
) -> None:
    """Write the divergence of ``gradient · (bases[channel] + scale · gains[axis])``."""
    for plane, channel, number in _rows(values, planes, start, stop):
        scale = scales[_channel_in(scales, values, plane, channel)]
        base = bases[channel] if bases else 0
        channels = [each and _channel_in(each, values, plane, channel) for each in gains]
        for pixels in _pixels(values, number):
            row, target, terms = pixels.row(values, channel), pixels.row(out, channel), []
            factors = [
                each and pixels.row(each, c) for each, c in zip(gains, channels, strict=True)
            ]
            for each in filter(None, (target, *factors)):  # Their next rows.
                each.prefetch(pixels.window.start + values.shape[-1])
            for (back, ahead), weight, factor in zip(
                pixels.neighbours, weights, factors, strict=True
            ):
                fluxes = []
                for side, owner in ((back, back), (ahead, HERE)):  # A link has its start's gain.
                    gain = base
                    if factor:
                        gain += pixels.window.read(factor, owner).to(values.floats) * scale
                    fluxes.append(pixels.step(row, side, gaps) * gain)
                terms.append((fluxes[0] + fluxes[1]) * weight)
            pixels.window.write(target, sum(terms[1:], terms[0]))
