"""The loops of the compiled multigrid. Each takes a range of the rows of all channels.

A `grid` is the mask, the sink or `None`, the weights of the links, and the pull. Solutions are
zero outside the mask from the start, so lanes that lie wholly outside are passed over.
"""

import math
from collections.abc import Iterator
from typing import Any

from napari_gfc.solver.cpu.lanes import LANES, Value, constant, lane_numbers, shuffle, where
from napari_gfc.solver.cpu.memory import Memory, Variable
from napari_gfc.solver.cpu.rows import Window, across, position, sides
from napari_gfc.solver.cpu.tracing import count, either, traced, when

_HALF = LANES // 2


class _Row:
    """One row of the operator."""

    def __init__(self, grid: Any, row: Value) -> None:
        inside, sink, self._weights, self._pull = grid
        self.shape, self.at = inside.shape, row * inside.shape[-1]
        self._own = row % math.prod(self.shape[:-1])
        self._inside = inside + self._own * self.shape[-1]
        self._sink = sink and sink + self._own * self.shape[-1]

    @property
    def indices(self) -> list[Value]:
        return position(self.shape, self._own)

    def windows(self, reach: int = 0) -> Iterator[tuple[Window, Value]]:
        """The lanes that touch the mask, and which of them lie inside."""
        for window in across(self.shape[-1], reach=reach):
            inside = window.read(self._inside) != 0
            with when(inside.any()):
                yield window, inside

    def leak(self, window: Window) -> Value:
        return window.read(self._sink) + self._pull if self._sink else self._pull

    def products(self, x: Memory) -> Iterator[tuple[Window, Value, Value, Value]]:
        """`windows`, with ``x`` and ``A x``. Summing differences keeps smooth rows exact."""
        *others, (_, right) = sides(self.shape, self._own)
        x += self.at
        # The left neighbours stay in a register: a load that overlaps a fresh store would stall.
        before = Variable(constant(0, x.element) + x[0])
        for window in across(self.shape[-1], reach=1):
            inside, here, previous = window.read(self._inside) != 0, window.read(x), before.value
            before.value = here
            with when(inside.any()):
                left = shuffle(previous, range(LANES - 1, 2 * LANES - 1), here)
                pairs = [[window.read(x, side) for side in pair] for pair in others]
                pairs.append([left, window.read(x, right, here)])
                product = self.leak(window) * here
                for (back, ahead), weight in zip(pairs, self._weights, strict=True):
                    product += ((here - back) + (here - ahead)) * weight
                yield window, inside, here, product

    def step(self, window: Window, residual: Value) -> Value:
        """The residual over the diagonal."""
        diagonal = self.leak(window) + 2 * sum(self._weights)
        return residual / diagonal if self._sink else residual * (1 / diagonal)


@traced
def multiply(x: Memory, out: Memory, grid: Any, start: Value, stop: Value) -> Value:
    """Write ``A x``, and return ``x · A x``."""
    total = Variable(constant(0))
    for number in count(start, stop):
        row = _Row(grid, number)
        for window, inside, here, product in row.products(x):
            window.write(out + row.at, where(inside, product, 0))
            total.value += where(inside, product, 0).wide() * here
    return total.value.sum()


@traced
def relax(
    x: Memory, b: Memory, grid: Any, wave: Any, start: Any, stop: Any, *, fresh: bool
) -> None:
    """Sweep rows in a wave, each sweep `lag` rows behind the last.

    `start` and `stop` are each a row, and how much further on it is with every sweep.
    """
    sweeps, lag = wave
    for front in count(start[0], stop[0] + (sweeps - 1) * (lag + stop[1])):
        for sweep in count(0, sweeps):
            number = front - sweep * lag
            with when(
                (number >= start[0] + sweep * start[1]) & (number < stop[0] + sweep * stop[1])
            ):
                row = _Row(grid, number)
                colour = sum(row.indices, sweep + int(not fresh))
                _relax_row(
                    x, b, row, (lane_numbers() + colour) & 1 == 0, sweep == 0 if fresh else None
                )


def _relax_row(x: Memory, b: Memory, row: _Row, chosen: Value, is_blank: Value | None) -> None:
    for blank in [False] if is_blank is None else either(is_blank):
        lanes = ((*each, 0, 0) for each in row.windows()) if blank else row.products(x)
        for window, inside, here, product in lanes:
            step = row.step(window, window.read(b + row.at) - product)
            window.write(x + row.at, where(inside & chosen, here + step, here))


@traced
def restrict(
    out: Memory, x: Memory, b: Memory, grid: Any, factors: Any, start: Value, stop: Value
) -> None:
    """Write ``b − A x``, summed over each coarser cell."""
    length = out.shape[-1]
    for coarse in count(start, stop):
        sums = out + coarse * length
        for window in across(length):
            window.write(sums, 0)
        for number in _finer_rows(x.shape, position(out.shape, coarse), factors):
            row = _Row(grid, number)
            for window, inside, _, product in row.products(x):
                residual = where(inside, window.read(b + row.at) - product, 0)
                for halved in either(factors[-1] == 2):
                    if halved:
                        even, odd = (shuffle(residual, range(i, LANES, 2)) for i in (0, 1))
                        first, only = _halves(window, length)
                        total = sums.read(first, only, count=_HALF) + even + odd
                        sums.write(first, total, only, count=_HALF)
                    else:
                        window.write(sums, window.read(sums) + residual)


def _finer_rows(shape: Any, indices: list[Value], factors: Any) -> Iterator[Value]:
    """The rows that make up the coarser one at `indices`, whose first is the channel."""
    *outer, last = indices
    if not outer:
        yield last
        return
    length, factor = shape[len(outer)], factors[len(outer) - 1]
    for row in _finer_rows(shape, outer, factors):
        for index in count(last * factor, (last + 1) * factor):
            with when(index < length):
                yield row * length + index


def _halves(window: Window, length: Value) -> tuple[Value, Value | None]:
    """Where a window's cells start on a coarser row, and which exist, unless all do."""
    first = window.start // 2
    return first, None if window.length is None else lane_numbers(_HALF) + first < length


@traced
def prolong(x: Memory, coarse: Memory, grid: Any, factors: Any, start: Value, stop: Value) -> None:
    """Add each coarser cell's value to its cells."""
    for number in count(start, stop):
        row, (above, *indices) = _Row(grid, number), position(x.shape, number)
        for index, factor, length in zip(indices, factors, coarse.shape[1:], strict=False):
            above = above * length + index // factor
        cells = coarse + above * coarse.shape[-1]
        for window, inside in row.windows():
            for halved in either(factors[-1] == 2):
                if halved:
                    first, only = _halves(window, coarse.shape[-1])
                    added = shuffle(
                        cells.read(first, only, count=_HALF), [i // 2 for i in range(LANES)]
                    )
                else:
                    added = window.read(cells)
                window.write(x + row.at, window.read(x + row.at) + where(inside, added, 0))


def _samples(grid: Any, start: Value, stop: Value, *planes: Memory) -> Iterator[Any]:
    """The lanes that touch the mask, and the row of each plane that they are on."""
    for number in count(start, stop):
        row = _Row(grid, number)
        for window, _ in row.windows():
            yield window, *(plane + row.at for plane in planes)


@traced
def dot(first: Memory, second: Memory, grid: Any, start: Value, stop: Value) -> Value:
    """The scalar product, summed in float64."""
    total = Variable(constant(0))
    for window, left, right in _samples(grid, start, stop, first, second):
        total.value += window.read(left).wide() * window.read(right)
    return total.value.sum()


@traced
def turn(
    direction: Memory, towards: Memory, beta: Value, grid: Any, start: Value, stop: Value
) -> None:
    """``direction = beta · direction + towards``."""
    for window, old, new in _samples(grid, start, stop, direction, towards):
        window.write(old, window.read(old) * beta + window.read(new))


@traced
def advance(
    x: Memory, others: Any, alpha: Value, small: Value, grid: Any, start: Value, stop: Value
) -> Value:
    """Take a step, and say if it was more than `small` anywhere."""
    large = Variable(constant(0) != 0)
    for window, solution, residual, direction, product in _samples(grid, start, stop, x, *others):
        step = window.read(direction) * alpha
        window.write(solution, window.read(solution) - step)
        window.write(residual, window.read(residual) - window.read(product) * alpha)
        large.value |= abs(step) > small
    return large.value.any()
