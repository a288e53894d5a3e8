"""Gradient, edit and divergence of ``(channels, *solved)`` in one pass over memory.

Each loop takes a range of one channel's rows, and goes through the channels. `weights` are
those of the links along each axis. With `gaps`, links of missing values count as flat.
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
        """Their row in a channel. A plane of one channel serves for all."""
        return plane + (
            self.at + channel * where(plane.shape[0] > 1, math.prod(plane.shape[1:]), 0)
        )

    def read(self, row: Memory, side: Side = HERE) -> Value:
        """Their values or their neighbours', as floats. At a border each is its own neighbour."""
        return self.window.read(row, side, self.window.read(row)).to(row.floats)

    def step(self, row: Memory, side: Side, gaps: bool) -> Value:
        """The difference from these pixels to their neighbours."""
        step = self.read(row, side) - self.read(row)
        return where(step.finite(), step, 0) if gaps else step


def _pixels(plane: Memory, start: Value, stop: Value) -> Iterator[_Pixels]:
    shape = plane.shape[1:]
    for row in count(start, stop):
        neighbours = sides(shape, row)
        for window in across(shape[-1], reach=1):
            yield _Pixels(window, row * shape[-1], neighbours)


def _channels(plane: Memory, start: Value, stop: Value) -> Iterator[tuple[Value, _Pixels]]:
    for row in count(start, stop):
        for channel in count(0, plane.shape[0]):
            for pixels in _pixels(plane, row, row + 1):
                yield channel, pixels


@traced
def strengths(
    values: Memory,
    weights: Any,
    out: Memory,
    unit: Value,
    limit: Value | None,
    start: Value,
    stop: Value,
    *,
    gaps: bool,
) -> None:
    """Write ``|gradient · unit|²``, or whether it is below `limit`.

    If `out` has one channel, it gets the largest.
    """
    group = values.shape[0] // out.shape[0]
    for channel, pixels in _channels(out, start, stop):
        largest = Variable(constant(0, values.floats))
        for member in count(channel, channel + group):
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
    for channel, pixels in _channels(values, start, stop):
        row, read, squares = pixels.row(values, channel), pixels.window.read, []
        for (_, ahead), weight in zip(pixels.neighbours, weights, strict=True):
            step = pixels.step(row, ahead, gaps)
            step = (step * read(pixels.row(gains, channel)) if gains else step) * unit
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
    out: Memory,
    gains: tuple[Memory | None, ...],
    scale: Value,
    bases: Memory | None,
    start: Value,
    stop: Value,
    *,
    gaps: bool,
) -> None:
    """Write the divergence of ``gradient · (bases[channel] + scale · gains[axis])``."""
    for channel, pixels in _channels(values, start, stop):
        row, terms = pixels.row(values, channel), []
        for each in filter(None, (out, *gains)):  # Their next rows.
            pixels.row(each, channel).prefetch(pixels.window.start + values.shape[-1])
        for (back, ahead), weight, plane in zip(pixels.neighbours, weights, gains, strict=True):
            fluxes = []
            for side, owner in ((back, back), (ahead, HERE)):  # A link has its start's gain.
                gain = bases[channel] if bases else 0
                if plane:
                    own = pixels.window.read(pixels.row(plane, channel), owner)
                    gain += own.to(values.floats) * scale
                fluxes.append(pixels.step(row, side, gaps) * gain)
            terms.append((fluxes[0] + fluxes[1]) * weight)
        pixels.window.write(pixels.row(out, channel), sum(terms[1:], terms[0]))
