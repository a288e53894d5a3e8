"""The one-dimensional Green's function as a recursion down each column and back.

After cosine transforms along the other axes, a column obeys
``u[i-1] − (2 + λ) u[i] + u[i+1] = f[i]``. With ``r + 1/r = 2 + λ`` that factors into
``y[i] = f[i] + r y[i-1]`` and ``u[i] = r (u[i+1] − y[i])``. A free boundary is a
mirror, which gives both recursions their first value. The running value of the low modes is
float64, since they hold most of a picture, and rounding grows as ``1 / (1 − r)``.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from napari_gfc.runtime.host import HostArray
from napari_gfc.solver.cpu.jit.lanes import DOUBLE, LANES, Value, constant, larger, smaller, where
from napari_gfc.solver.cpu.jit.memory import Memory, Variable
from napari_gfc.solver.cpu.jit.team import share_out, share_out_with
from napari_gfc.solver.cpu.jit.tracing import count, either, traced, when
from napari_gfc.solver.cpu.rows import Window, across
from napari_gfc.solver.equation import Equation

_MAX_HIGH_MODE_RATIO = 0.6  # A mode with r below this share of the largest needs no float64.
_STRIP_COLUMNS = 2048  # Their running values stay in the L1 cache.
_BAND_ROWS = 8  # Through these, they stay in registers.
_EXTRA_DECAYS = 3  # The mirror image counts until it has decayed to eps · exp(−3).
_FLUSH_MARGIN = 1024  # Running values within this factor of subnormal numbers become 0.


class Recursion:
    """Solves ``(second difference along the rows) / step² − decay · u = f``, column by column."""

    def __init__(self, rows: int, step: float, decay: HostArray, dtype: Any) -> None:
        rate = 2 * np.arcsinh(step * np.sqrt(decay.ravel()) / 2)  # r = exp(−rate)
        with np.errstate(divide="ignore", under="ignore"):
            depth = np.minimum(rows, np.ceil(_EXTRA_DECAYS - np.log(np.finfo(dtype).eps) / rate))
            ratio = np.exp(-rate)
            # The weights of the mirror image above the first row, and of that below the last.
            near_gain, end_gain = -1 / np.expm1(-2 * rows * rate), 1 / np.expm1(rate)
            near_gain[rate == 0] = end_gain[rate == 0] = 0  # This column must be centred.
            tables = ratio, near_gain, np.exp(-rows * rate) * near_gain, end_gain
        depth = np.maximum.reduceat(depth, range(0, len(rate), LANES)).astype(np.int64)
        constants = (
            *tables,
            depth,
            step**2,
            float(np.finfo(dtype).tiny) * _FLUSH_MARGIN,
            _MAX_HIGH_MODE_RATIO * ratio.max(),
        )
        self._solve, self._project = _solve().partial(constants), _project().partial(constants)
        self._groups, self.nbytes = len(depth), sum(each.nbytes for each in (*tables, depth))

    @classmethod
    def of(cls, equation: Equation, dtype: Any) -> "Recursion":
        """Along an equation's first axis."""
        others = map(equation.eigenvalues, range(1, len(equation.shape)))
        decay = functools.reduce(np.add.outer, others, np.zeros(())) + equation.pull
        return cls(equation.shape[0], equation.spacing[0], decay, dtype)

    def __call__(self, planes: HostArray, *, centred: bool) -> None:
        """Solve ``(planes, rows, columns)`` in place. If `centred`, without column 0's mean."""
        share_out(self._solve, len(planes) * self._groups, planes.size, planes, None, int(centred))

    def solve(self, planes: HostArray, source: tuple[HostArray, HostArray]) -> None:
        """The same, with ``source[0][plane, row] * source[1][column]`` added to ``f``."""
        share_out(self._solve, len(planes) * self._groups, planes.size, planes, source, 0)

    def project(self, planes: HostArray, weights: HostArray) -> HostArray:
        """``u @ weights``, leaving the planes as they are."""
        groups, shape = len(planes) * self._groups, planes.shape[:2]
        _, sums = share_out_with(self._project, groups, planes.size, shape, float, planes, weights)
        return sums.sum(0)


class _Strip:
    """Some columns of a plane, with a running value for each."""

    def __init__(self, planes: Memory, tables: Any, source: Any, index: Value, bounds: Any) -> None:
        self._ratio, self._near_gain, self._far_gain, self._end_gain, self._depth = tables[:5]
        self._step_squared, self._tiny, self._high = tables[5:]
        _, self._rows, self._columns = planes.shape
        self._first_row, self._source, self._bounds = index * self._rows, source, bounds
        self._planes, self._state = planes, self._per_column()

    def solve(self) -> None:
        """Replace ``f`` by ``y``, and that by ``u``."""
        self._start_from_mirror()
        for top in count(0, self._rows, _BAND_ROWS):
            for window, i, ratio, y in self._band(top, down=True):
                y.value = self._f(window, i, ratio.element) + ratio * y.value
                window.write(self._row(i), y.value)
        for window in self._windows():
            last = self._state.read(window.start) * window.read(self._end_gain)
            self._state.write(window.start, last * -self._step_squared)
        for top in count(0, self._rows, _BAND_ROWS):
            for window, i, ratio, u in self._band(top, down=False):
                u.value = ratio * u.value - (ratio * self._step_squared) * window.read(self._row(i))
                window.write(self._row(i), u.value)

    def centre(self) -> None:
        """Take its mean from column 0, if that lies in this strip."""
        with when(self._bounds[0] == 0):
            total = Variable(constant(0, count=0))
            for i in count(0, self._rows):
                total.value += self._row(i)[0]
            mean = total.value / self._rows
            for i in count(0, self._rows):
                self._row(i)[0] -= mean

    def project(self, weights: Memory, sums: Memory) -> None:
        """Add ``u @ weights`` to `sums`, without storing ``y``.

        ``u[i] = −r / (1 − r²) · (y[i] + r z[i+1])``, where ``z`` is ``y`` taken upwards.
        """
        factors, lanes = self._per_column(), Memory.scratch(_BAND_ROWS * LANES)
        for window in self._windows():
            factor = (
                window.read(self._end_gain) / (window.read(self._ratio) + 1) * -self._step_squared
            )
            factors.write(window.start, window.read(weights) * factor)
        self._start_from_mirror()
        for down in (True, False):
            for top in count(0, self._rows, _BAND_ROWS):
                for place in range(_BAND_ROWS):
                    lanes.write(place * LANES, 0)
                for window, i, ratio, running in self._band(top, down=down):
                    before = ratio * running.value
                    running.value = self._f(window, i, ratio.element) + before
                    own, term = i % _BAND_ROWS * LANES, running.value if down else before
                    lanes.write(own, lanes.read(own) + term * factors.read(window.start))
                for i in self._rows_from(top, down=down):
                    sums[self._first_row + i] += lanes.read(i % _BAND_ROWS * LANES).sum()

    def _per_column(self) -> Memory:
        return Memory.scratch(_STRIP_COLUMNS) + -self._bounds[0]

    def _windows(self) -> Iterator[Window]:
        return across(self._columns, *self._bounds)

    def _row(self, i: Value) -> Memory:
        return self._planes + (self._first_row + i) * self._columns

    def _f(self, window: Window, i: Value, element: Any = DOUBLE) -> Value:
        given = window.read(self._row(i)).to(element)
        if self._source is None:
            return given
        by_row, by_column = self._source
        return given + by_row[self._first_row + i] * window.read(by_column).to(element)

    def _start_from_mirror(self) -> None:
        """Start from ``y[-1]``: the sum over the mirror image, as deep as it matters."""
        for window in self._windows():
            ratio, depth = window.read(self._ratio), self._depth[window.start // LANES]
            near, far = Variable(constant(0)), Variable(constant(0))
            for i in count(0, depth):
                near.value = self._f(window, depth - 1 - i) + ratio * near.value
                with when(depth == self._rows):
                    far.value = self._f(window, i) + ratio * far.value
            first = near.value * window.read(self._near_gain) + far.value * window.read(
                self._far_gain
            )
            self._state.write(window.start, first)

    def _rows_from(self, top: Value, *, down: bool) -> Iterator[Value]:
        for done in count(top, smaller(top + _BAND_ROWS, self._rows)):
            yield done if down else self._rows - 1 - done

    def _band(self, top: Value, *, down: bool) -> Iterator[tuple[Window, Value, Value, Variable]]:
        """Go through a band of rows, giving the columns, the row, r and the running value."""
        for window in self._windows():
            for high in either((window.read(self._ratio) > self._high).any() == 0):
                element = self._planes.element if high else DOUBLE
                ratio = window.read(self._ratio).to(element)
                running = Variable(self._state.read(window.start).to(element))
                for i in self._rows_from(top, down=down):
                    self._row(i + (_BAND_ROWS if down else -_BAND_ROWS)).prefetch(window.start)
                    yield window, i, ratio, running
                # Where f is zero, it would decay into subnormal numbers, which are slow.
                flushed = where(abs(running.value) < self._tiny, 0, running.value)
                self._state.write(window.start, flushed)


def _strips(
    planes: Memory, tables: Any, source: Any, start: Value, stop: Value
) -> Iterator[_Strip]:
    """The strips in a range of groups of `LANES` columns, numbered across all planes."""
    groups = (planes.shape[2] + (LANES - 1)) // LANES
    for index in count(start // groups, (stop - 1) // groups + 1):
        first, last = larger(start - index * groups, 0), smaller(stop - index * groups, groups)
        for left in count(first * LANES, last * LANES, _STRIP_COLUMNS):
            yield _Strip(
                planes, tables, source, index, (left, smaller(left + _STRIP_COLUMNS, last * LANES))
            )


@traced
def _solve(
    tables: Any, planes: Memory, source: Any, centred: Value, start: Value, stop: Value
) -> None:
    for strip in _strips(planes, tables, source, start, stop):
        with when(centred != 0):
            strip.centre()
        strip.solve()
        with when(centred != 0):
            strip.centre()


@traced
def _project(
    tables: Any,
    planes: Memory,
    weights: Memory,
    sums: Memory,
    share: Value,
    start: Value,
    stop: Value,
) -> None:
    for i in count(0, planes.shape[0] * planes.shape[1]):
        sums.row(share)[i] = 0
    for strip in _strips(planes, tables, None, start, stop):
        strip.project(weights, sums.row(share))
