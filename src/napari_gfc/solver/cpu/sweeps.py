"""The loop of the compiled multigrid, which runs a table of passes over its grids.

A *pass* is a list of operations that go down a grid's rows together, each a row behind the last
(in a volume, a slice). So a row is read from memory once for all of them. Rows are padded to
whole registers. Solutions are zero outside the mask, so lanes wholly outside are passed over.
"""

import math
from collections.abc import Iterator
from enum import IntEnum
from typing import Any

from napari_gfc.solver.coarsening import WALL_SHARE
from napari_gfc.solver.cpu.lanes import (
    INT32,
    LANES,
    Value,
    constant,
    lane_numbers,
    shuffle,
    smaller,
    where,
)
from napari_gfc.solver.cpu.memory import Memory, Variable
from napari_gfc.solver.cpu.rows import across, position, sides
from napari_gfc.solver.cpu.tracing import count, either, traced, when

TRACE = 1e-30
"""Put on every cell inside while grids are built, so that its sum marks the coarser mask."""

_HALF = LANES // 2


class Op(IntEnum):
    """What a pass does to a row: the method of `_Row` that has this name."""

    SWEEP_RED = 0
    SWEEP_BLACK = 1
    START = 2
    RESTRICT = 3
    PROLONG = 4
    CLEAR = 5
    DOT = 6
    TURN = 7
    MULTIPLY = 8
    ADVANCE = 9
    BUILD = 10


class _Level:
    """A row of the table of levels: five offsets, the shape, and the factors."""

    def __init__(self, table: Memory, index: Value, ndim: int) -> None:
        entries = [table[index * table.shape[1] + i] for i in range(5 + 2 * ndim)]
        self.x, self.b, self.mask, self.sink, self.sink_pitch = entries[:5]
        self.shape, self.factors = entries[5 : 5 + ndim], entries[5 + ndim :]
        self.pitch = (self.shape[-1] + (LANES - 1)) // LANES * LANES


class _Row:
    """One row of a grid, and the operations on it. Each may add to `total`."""

    def __init__(self, arrays: Any, levels: Any, terms: Any, row: Value, total: Variable) -> None:
        vectors, masks, sinks, solution = arrays
        self._level, self._coarse = level, _ = levels
        *self._weights, self._pull, self._size, self._small = terms
        at, self._indices, self._total = row * level.pitch, position(level.shape, row), total
        self._x, self._b, self._direction = (
            vectors + (start + at) for start in (level.x, level.b, 0)
        )
        self._mask, self._sink = (
            masks + (level.mask + at),
            sinks + (level.sink + row * level.sink_pitch),
        )
        self._vectors, self._solution = vectors, solution + row * level.shape[-1]
        self._sides = sides([*level.shape[:-1], level.pitch], row)[:-1]

    def _lanes(self) -> Iterator[tuple[Value, Value]]:
        """The columns of the lanes that touch the mask, and which of the lanes lie inside."""
        for i in count(0, self._level.pitch, LANES):
            inside = self._mask.read(i) != 0
            with when(inside.any()):
                yield i, inside

    def _products(self, x: Memory) -> Iterator[tuple[Value, Value, Value, Value]]:
        """`_lanes`, with ``x`` and ``A x``. Summing differences keeps smooth rows exact."""
        # The left neighbours stay in a register: reading what a sweep just wrote would stall.
        last, before = self._level.shape[-1] - 1, Variable(constant(0, x.element))
        for i in count(0, self._level.pitch, LANES):
            inside, here, previous = self._mask.read(i) != 0, x.read(i), before.value
            before.value = here
            with when(inside.any()):
                left = shuffle(previous, range(LANES - 1, 2 * LANES - 1), here)
                columns = lane_numbers().to(INT32) + i
                pairs = [[x.read(i + side.row) for side in pair] for pair in self._sides]
                pairs.append(
                    [where(columns == 0, here, left), where(columns == last, here, x.read(i + 1))]
                )
                product = (self._sink.read(i) + self._pull) * here
                for (back, ahead), weight in zip(pairs, self._weights, strict=True):
                    product += ((here - back) + (here - ahead)) * weight
                yield i, inside, here, product

    def _chosen(self, colour: Any) -> Value:
        return (lane_numbers() + sum(self._indices, colour)) & 1 == 0

    def _diagonal(self, i: Value) -> Value:
        return self._sink.read(i) + (self._pull + 2 * sum(self._weights))

    def _coarse_row(self, start: Value) -> Memory:
        row: Any = 0
        for axis, index in enumerate(self._indices):
            row = row * self._coarse.shape[axis] + where(
                self._level.factors[axis] == 2, index // 2, index
            )
        return self._vectors + (start + row * self._coarse.pitch)

    def start(self) -> None:
        """A red sweep from zero."""
        chosen = self._chosen(0)
        for i, inside in self._lanes():
            self._x.write(i, where(inside & chosen, self._b.read(i) / self._diagonal(i), 0))

    def sweep(self, colour: Value) -> None:
        """Gauss-Seidel on ``A x = b``, on one colour of a checkerboard."""
        chosen = self._chosen(colour)
        for i, inside, here, product in self._products(self._x):
            step = (self._b.read(i) - product) / self._diagonal(i)
            self._x.write(i, where(inside & chosen, here + step, here))

    def restrict(self) -> None:
        """Add ``b − A x`` to the coarser grid's ``b``."""
        sums = self._coarse_row(self._coarse.b)
        for i, inside, _, product in self._products(self._x):
            residual = where(inside, self._b.read(i) - product, 0)
            for halved in either(self._level.factors[-1] == 2):
                if halved:
                    even, odd = (shuffle(residual, range(first, LANES, 2)) for first in (0, 1))
                    sums.write(i // 2, sums.read(i // 2, count=_HALF) + even + odd, count=_HALF)
                else:
                    sums.write(i, sums.read(i) + residual)

    def prolong(self) -> None:
        """Add the coarser grid's ``x``."""
        cells, halved = self._coarse_row(self._coarse.x), self._level.factors[-1] == 2
        for i, inside in self._lanes():
            coarse = cells.read(where(halved, i // 2, i))
            added = where(halved, shuffle(coarse, [lane // 2 for lane in range(LANES)]), coarse)
            self._x.write(i, self._x.read(i) + where(inside, added, 0))

    def clear(self) -> None:
        """``b = 0``, ready for the next `restrict`."""
        for i, _ in self._lanes():
            self._b.write(i, 0)

    def dot(self) -> None:
        """Sum ``x · b``."""
        for i, inside in self._lanes():
            self._total.value += where(inside, self._b.read(i), 0).wide() * self._x.read(i)

    def turn(self) -> None:
        """``direction = size · direction + x``."""
        for i, _ in self._lanes():
            self._direction.write(i, self._direction.read(i) * self._size + self._x.read(i))

    def multiply(self) -> None:
        """``x = A direction``, and sum ``x · direction``."""
        for i, inside, here, product in self._products(self._direction):
            self._x.write(i, where(inside, product, 0))
            self._total.value += where(inside, product, 0).wide() * here

    def advance(self) -> None:
        """Take a step of `size` towards ``A solution = −b``. Count where it is not `small`."""
        for window in across(self._level.shape[-1]):
            i = window.start
            with when((self._mask.read(i) != 0).any()):
                step = self._direction.read(i) * self._size
                window.write(self._solution, window.read(self._solution) - step)
                self._b.write(i, self._b.read(i) - self._x.read(i) * self._size)
                self._total.value += abs(step) > self._small

    def build(self) -> None:
        """Read mask and sink from ``b = −Σ (A · 1 + TRACE)``, and set up the same sum here."""
        for i in count(0, self._level.pitch, LANES):
            leak = -self._b.read(i)
            self._mask.write(i, leak > 0)
            self._sink.write(i, where(leak > math.sqrt(TRACE), leak * WALL_SHARE, 0))
            self._x.write(i, leak > 0)
            self._b.write(i, self._x.read(i) * -TRACE)


@traced
def run_passes(
    arrays: Any,
    table: Memory,
    coefficients: Memory,
    passes: Memory,
    size: Value,
    small: Value,
    start: Any,
    stop: Any,
    *,
    ndim: int,
) -> Value:
    """Run `passes`, each a level, a number of operations, and those. Return what they sum.

    `start` and `stop` are each a row, and how many rows further it lies for each operation.
    """
    total = Variable(constant(0))
    for number in count(0, passes.shape[0]):
        entries = passes + number * passes.shape[1]
        depth, length = entries[0], entries[1]
        levels = [_Level(table, depth + down, ndim) for down in (0, 1)]
        terms = [coefficients[depth * (ndim + 1) + i] for i in range(ndim + 1)] + [size, small]
        lag: Any = math.prod(levels[0].shape[1:-1])
        end = smaller(stop[0], math.prod(levels[0].shape[:-1]))
        for front in count(start[0], end + (length - 1) * (lag + stop[1])):
            for k in count(0, length):
                index, op = front - k * lag, entries[2 + k]
                with when((index >= start[0] + k * start[1]) & (index < end + k * stop[1])):
                    row = _Row(arrays, levels, terms, index, total)
                    with when(op <= Op.SWEEP_BLACK.value):
                        row.sweep(op)
                    for each in list(Op)[Op.START :]:
                        with when(op == each.value):
                            getattr(row, each.name.lower())()
    return total.value.sum()
