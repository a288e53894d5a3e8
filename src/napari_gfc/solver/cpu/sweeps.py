"""The loop of the compiled multigrid, which runs a table of passes over its grids.

A *pass* is a list of operations that go down a grid's rows together, each a row behind the last
(in a volume, a slice). So a row is read from memory once for all of them.

A row is stored as two *halves*: its even columns, then its odd ones. Each is one colour of the
checkerboard, so a sweep uses every lane, and finds its neighbours side by side in the other half.
A half is padded with at least one zero, to whole registers. With ``A = D − N`` as in
`solver.multigrid`, a grid's *gains* are ``1 / D`` inside the mask and zero outside. Solutions are
zero there too, so operations go only through a row's *runs*: the stretches of lanes that touch the
mask in either half. A row's table of them is their number, and then each one's start and stop.
"""

import itertools
import math
from collections.abc import Iterator
from enum import IntEnum
from typing import Any

from napari_gfc.solver.coarsening import wall_share
from napari_gfc.solver.cpu.jit.lanes import (
    DOUBLE,
    INDEX,
    INT32,
    LANES,
    Value,
    constant,
    lane_numbers,
    larger,
    shuffle,
    smaller,
    where,
)
from napari_gfc.solver.cpu.jit.memory import Memory, Variable
from napari_gfc.solver.cpu.jit.tracing import count, either, traced_and_unrolled, when
from napari_gfc.solver.cpu.rows import position, sides

_HALF = LANES // 2

CELLS_PER_ENTRY = _HALF
"""With an entry for so many cells, the table of runs is long enough for any mask."""


class Op(IntEnum):
    """What a pass does to a row: the method of `_Row` that has this name."""

    SWEEP_RED = 0
    SWEEP_BLACK = 1
    START = 2
    RESTRICT = 3
    PROLONG = 4
    CLEAR = 5
    DOT = 6
    NEW_DIRECTION = 7
    MULTIPLY = 8
    ADVANCE = 9
    LOAD = 10
    LOAD_MASK = 11
    FIND_RUNS = 12
    BUILD = 13
    MEASURE = 14


class _Level:
    """A row of the table of levels: three offsets, a half's length, the shape, and the factors."""

    def __init__(self, table: Memory, index: Value, ndim: int) -> None:
        entries = [table[index * table.shape[1] + i] for i in range(4 + 2 * ndim)]
        self.x, self.b, self.gains, self.half = entries[:4]
        self.shape, self.factors = entries[4 : 4 + ndim], entries[4 + ndim :]


class _Row:
    """One row of a grid, and the operations on it. They gather two `sums` and a maximum."""

    def __init__(self, arrays: Any, levels: Any, terms: Any, row: Value, sums: Any) -> None:
        self._vectors, gains, runs, mask, plane = arrays
        self._level, self._coarse = level, _ = levels
        *self._weights, self._pull, self._is_finest, self._alpha, self._beta = terms
        self._half, self._length, (*self._sums, self._largest) = level.half, level.shape[-1], sums
        at, self._indices = row * 2 * level.half, position(level.shape, row)
        self._x, self._b, self._direction = (
            self._vectors + (start + at) for start in (level.x, level.b, LANES)
        )
        self._gains = gains + (level.gains + at)
        self._runs = runs + (level.gains + at) // CELLS_PER_ENTRY
        self._mask, self._plane = mask + row * self._length, plane + row * self._length
        self._sides = sides([*level.shape[:-1], 2 * level.half], row)[:-1]

    def _parity(self, colour: Any) -> Value:
        """Which half has this colour."""
        return sum(self._indices, constant(0, INDEX, 0) + colour) & 1

    def _runs_of_half(self, odd: Any) -> Iterator[tuple[Value, Value]]:
        """The places of the lanes in the runs, and their gains."""
        for run in count(0, self._runs[0]):
            start, stop = (odd * self._half + self._runs[2 * run + end] for end in (1, 2))
            for i in count(start, stop, LANES):
                yield i, self._gains.read(i)

    def _runs_of_row(self) -> Iterator[Value]:
        for i, _ in self._runs_of_half(0):
            yield from (i, i + self._half)

    def _neighbours(self, x: Memory, i: Value, odd: Value) -> list[tuple[Value, Value]]:
        """The neighbours' values and weights; the last two are to the left and the right."""
        left = i + where(odd == 1, -self._half, self._half - 1)
        return [
            *(
                (x.read(i + side.row), where(side.row == 0, 0, weight))
                for pair, weight in zip(self._sides, self._weights, strict=False)
                for side in pair
            ),
            *((x.read(left + step), self._weights[-1]) for step in (0, 1)),
        ]

    def _links(self, x: Memory, i: Value, odd: Value) -> list[tuple[Value, Value]]:
        """`_neighbours`, with no weight beyond the row's ends."""
        *others, left, right = self._neighbours(x, i, odd)
        columns = lane_numbers().to(INT32) * 2 + (2 * (i - odd * self._half) + odd)
        ends = zip((left, right), (0, self._length - 1), strict=True)
        return [*others, *((y, where(columns == end, 0, weight)) for (y, weight), end in ends)]

    def _right_side(self, i: Value, odd: Value) -> Value:
        """``b + N x``."""
        terms = (y * weight for y, weight in self._neighbours(self._x, i, odd))
        return sum(terms, self._b.read(i))

    def _products(self, x: Memory) -> Iterator[tuple[Value, Value, Value]]:
        """Places on the finest grid, with `x` and ``A x``. Differences keep a smooth one exact."""
        for odd in count(0, 2):
            for i, gains in self._runs_of_half(odd):
                here = x.read(i)
                terms = ((here - y) * weight for y, weight in self._links(x, i, odd))
                yield i, here, where(gains > 0, sum(terms, here * self._pull), 0)

    def _coarse_row(self, start: Value) -> Memory:
        row: Any = 0
        for axis, index in enumerate(self._indices):
            halved = self._level.factors[axis] == 2
            row = row * self._coarse.shape[axis] + where(halved, index // 2, index)
        return self._vectors + (start + row * 2 * self._coarse.half)

    def _add_to_coarse(self, start: Value, i: Value, odd: Value, values: Value) -> None:
        sums, k = self._coarse_row(start), i - odd * self._half
        for halved in either(self._level.factors[-1] == 2):
            if not halved:
                sums.write(i, sums.read(i) + values)
            for own in (0, 1) if halved else ():
                at, part = own * self._coarse.half + k // 2, shuffle(values, range(own, LANES, 2))
                sums.write(at, sums.read(at, count=_HALF) + part, count=_HALF)

    def _in_order(self) -> Iterator[tuple[Value, Value | None]]:
        """All places in the even half, with their `_existing_columns`."""
        for i in count(0, (self._length + 1) // 2, LANES):
            for only in self._existing_columns(i):
                yield i, only

    def _existing_columns(self, i: Value) -> Iterator[Value | None]:
        """Which of the columns of these lanes in both halves exist; `None` if all do."""
        for whole in either(2 * (i + LANES) <= self._length):
            yield None if whole else lane_numbers(2 * LANES) + 2 * i < self._length

    def _deinterleaved(self, i: Value, columns: Value) -> list[tuple[Value, Value]]:
        """Split consecutive columns into the even and the odd ones, each with its place."""
        return [
            (i + odd * self._half, shuffle(columns, range(odd, 2 * LANES, 2))) for odd in (0, 1)
        ]

    def _track_largest(self, lanes: Value) -> None:
        self._largest.value = larger(self._largest.value, abs(lanes))

    def _prefetch(self, k: Value, *more: Memory) -> None:
        """Prefetch these lanes of both halves, two rows on. Only the finest grid repays that."""
        for array, halves in itertools.product((self._x, self._b, self._gains, *more), (4, 5)):
            array.prefetch(k + halves * self._half)

    def _prefetch_plane(self, k: Value) -> None:
        for start in (0, LANES):
            self._plane.prefetch(2 * (k + self._length) + start)

    def start(self) -> None:
        """A red sweep from zero."""
        for i, gains in self._runs_of_half(self._parity(0)):
            self._x.write(i, self._b.read(i) * gains)

    def sweep(self, colour: Value) -> None:
        """Gauss-Seidel on ``A x = b``, on one colour."""
        odd = self._parity(colour)
        for i, gains in self._runs_of_half(odd):
            self._x.write(i, self._right_side(i, odd) * gains)

    def restrict(self) -> None:
        """Add ``b − A x`` to the coarser grid's ``b``. A black sweep leaves only the red part."""
        odd = self._parity(0)
        for i, gains in self._runs_of_half(odd):
            residual = self._right_side(i, odd) - self._x.read(i) / gains
            self._add_to_coarse(self._coarse.b, i, odd, where(gains > 0, residual, 0))

    def prolong(self) -> None:
        """Add the coarser grid's ``x`` to the red cells. A black sweep will replace the others."""
        cells, odd = self._coarse_row(self._coarse.x), self._parity(0)
        for halved in either(self._level.factors[-1] == 2):
            for i, gains in self._runs_of_half(odd):
                with when(self._is_finest > 0):
                    self._prefetch(i - odd * self._half)
                if halved:
                    at = (i - odd * self._half) // 2
                    added = _interleaved(
                        *(cells.read(at + n, count=_HALF) for n in (0, self._coarse.half))
                    )
                else:
                    added = cells.read(i)
                self._x.write(i, self._x.read(i) + where(gains > 0, added, 0))

    def clear(self) -> None:
        """``b = 0``, ready for the next `restrict`."""
        for i in self._runs_of_row():
            self._b.write(i, 0)

    def measure(self) -> None:
        """Sum the largest ``|x|`` of each lane, and track the largest of all."""
        longest = Variable(constant(0, self._x.element))
        for i in self._runs_of_row():
            longest.value = larger(longest.value, abs(self._x.read(i)))
        self._sums[0].value += longest.value
        self._track_largest(longest.value)

    def dot(self) -> None:
        """Sum ``x · b`` and ``x · A x``, and track the largest ``x``."""
        for i, x, product in self._products(self._x):
            self._track_largest(x)
            for total, other in zip(self._sums, (self._b.read(i), product), strict=True):
                total.value += x.wide() * other

    def new_direction(self) -> None:
        """``direction = beta · direction + x``."""
        for k, _ in self._runs_of_half(0):
            self._prefetch(k, self._direction)
            for i in (k, k + self._half):
                self._direction.write(i, self._direction.read(i) * self._beta + self._x.read(i))

    def multiply(self) -> None:
        """``x = A direction``."""
        for i, _, product in self._products(self._direction):
            self._x.write(i, product)

    def advance(self) -> None:
        """Take a step of `alpha` towards ``A plane = −b``. Track its largest cell."""
        for i, _ in self._runs_of_half(0):
            self._prefetch_plane(i)
            for only in self._existing_columns(i):
                places = i, i + self._half
                steps = [self._direction.read(at) * self._alpha for at in places]
                before = self._plane.read(2 * i, only, count=2 * LANES)
                self._plane.write(2 * i, before - _interleaved(*steps), only, count=2 * LANES)
                for at in places:
                    self._b.write(at, self._b.read(at) - self._x.read(at) * self._alpha)
                self._track_largest(larger(abs(steps[0]), abs(steps[1])))

    def load(self) -> None:
        """Move the plane's values inside the mask to ``b``, and leave zeros."""
        for i, _ in self._runs_of_half(0):
            self._prefetch(i)
            self._prefetch_plane(i)
            for only in self._existing_columns(i):
                for at, values in self._deinterleaved(
                    i, self._plane.read(2 * i, only, count=2 * LANES)
                ):
                    self._b.write(at, where(self._gains.read(at) > 0, values, 0))
        for i, only in self._in_order():
            self._plane.write(2 * i, 0, only, count=2 * LANES)

    def load_mask(self) -> None:
        """``x = 1`` inside the mask, as `build` would set it for a coarser grid."""
        for i, only in self._in_order():
            mask = self._mask.read(2 * i, only, count=2 * LANES)
            with when((mask != 0).any()):
                for at, values in self._deinterleaved(i, (mask != 0).to(self._x.element)):
                    self._x.write(at, values)

    def find_runs(self) -> None:
        """List the runs, given how full each cell is in ``x``.

        Make that 0 or 1, and new_direction ``b`` into the sinks.
        """
        runs, stop = Variable(constant(0, INDEX, 0)), Variable(constant(-1, INDEX, 0))
        for i in count(0, self._half, LANES):
            even, odd = (self._x.read(at) for at in (i, i + self._half))
            with when((even + odd > 0).any()):
                with when(i != stop.value):
                    runs.value += 1
                    self._runs[2 * runs.value - 1] = i
                self._runs[2 * runs.value] = stop.value = i + LANES
                for at, fullness in (i, even), (i + self._half, odd):
                    self._b.write(at, self._b.read(at) * wall_share(fullness))
                    self._x.write(at, fullness > 0)
        self._runs[0] = runs.value

    def build(self) -> None:
        """Write the gains, and what `find_runs` needs on the coarser grid."""
        volume = math.prod(self._level.factors)
        for odd in count(0, 2):
            for i, _ in self._runs_of_half(odd):
                inside, links = self._x.read(i), self._links(self._x, i, odd)
                # Links that leave the mask are sinks on the finest grid. Coarser ones inherit them.
                leaving = ((1 - y) * where(self._is_finest > 0, w, 0) for y, w in links)
                sink = sum(leaving, self._b.read(i))
                diagonal = sum((y * weight for y, weight in links), sink + self._pull)
                self._gains.write(i, where(inside > 0, 1 / diagonal, 0))
                self._add_to_coarse(self._coarse.b, i, odd, sink * inside)
                self._add_to_coarse(self._coarse.x, i, odd, inside / volume)
                self._b.write(i, 0)


def _interleaved(even: Value, odd: Value) -> Value:
    lanes = even.code.type.count
    return shuffle(even, [i // 2 + i % 2 * lanes for i in range(2 * lanes)], odd)


@traced_and_unrolled
def run_passes(
    table: Memory,
    coefficients: Memory,
    passes: Memory,
    arrays: Any,
    numbers: Memory,
    sums: Memory,
    planes: Memory,
    channel: Value,
    share: Value,
    first: Value,
    last: Value,
    *rows: Value,
    ndim: int,
) -> None:
    """Run ``passes[first:last]``, each a level, a number of operations, and those.

    ``numbers[channel]`` are the `alpha` and `beta` of a step. ``sums[channel, share]`` gathers two
    sums and the largest value tracked. `rows` are where to start and to stop: each a row, and how
    many rows further it lies for each operation.
    """
    vectors, *shared = arrays
    arrays = vectors.row(channel), *shared, planes.row(channel)
    step, start, stop = [numbers.row(channel)[i] for i in range(2)], rows[:2], rows[2:]
    totals = [Variable(constant(0, element)) for element in (DOUBLE, DOUBLE, vectors.element)]
    for number in count(first, last):
        entries = passes + number * passes.shape[1]
        depth, length = entries[0], entries[1]
        levels = [_Level(table, depth + down, ndim) for down in (0, 1)]
        terms = [coefficients.row(depth)[i] for i in range(ndim + 2)] + step
        lag: Any = math.prod(levels[0].shape[1:-1])
        end = smaller(stop[0], math.prod(levels[0].shape[:-1]))
        for front in count(start[0], end + (length - 1) * (lag + stop[1])):
            for k in count(0, length):
                index, op = front - k * lag, entries[2 + k]
                with when((index >= start[0] + k * start[1]) & (index < end + k * stop[1])):
                    row = _Row(arrays, levels, terms, index.opaque(), totals)
                    with when(op <= Op.SWEEP_BLACK.value):
                        row.sweep(op)
                    for each in list(Op)[Op.START :]:
                        with when(op == each.value):
                            getattr(row, each.name.lower())()
    own = sums.row(channel).row(share)
    own[0], own[1] = own[0] + totals[0].value.sum(), own[1] + totals[1].value.sum()
    own[2] = larger(own[2], totals[2].value.reduce(larger))
