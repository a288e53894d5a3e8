"""The compiled twin of `solver.grid`, for up to three axes. Each loop takes a range of rows."""

import functools
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.solver.cpu.lanes import LANES, load, load_row, store_row, unless_negative
from napari_gfc.solver.cpu.runtime import as_volumes, compiled, inlined, row_index, summing
from napari_gfc.solver.cpu.threads import spread
from napari_gfc.solver.grid import Grid

Array = NDArray[Any]

_ONE = np.uintp(1)  # Unsigned indices cannot count from the end, which lets loops vectorise.


class CompiledGrid(Grid):
    """A `Grid` whose every method is one pass over memory."""

    @functools.cached_property
    def _operator(self) -> tuple[Array, tuple[Any, ...]]:
        sink = as_volumes(self.sink[None])[0]
        weights = [0, 0, *self.weights][-3:]
        numbers = [*weights, self.pull, self.pull + 2 * sum(weights)]
        return sink, tuple(map(sink.dtype.type, numbers))

    @functools.cached_property
    def _shifts(self) -> tuple[int, ...]:
        return tuple(factor - 1 for factor in [1, 1, *self.factors][-3:])

    @functools.cached_property
    def _checkers(self) -> Array:
        return (np.arange(LANES + 1) % 2 == 0).astype(self._operator[0].dtype)

    @staticmethod
    def _view(plane: Tensor) -> Array:
        values = plane.numpy()
        return values.reshape(len(values), *(1, 1, *values.shape[1:])[-3:])

    def _over_rows(self, loop: Any, planes: list[Tensor], *more: Any) -> list[Any]:
        """Share out the rows of the first plane."""
        volumes = [self._view(plane) for plane in planes]
        rows = volumes[0].size // volumes[0].shape[-1]
        return spread(loop, rows, max(v.size for v in volumes), *volumes, *more)

    def _over_samples(self, loop: Any, planes: list[Tensor], *numbers: float) -> list[Any]:
        flat = [plane.numpy().ravel() for plane in planes]
        return spread(loop, flat[0].size, flat[0].size, *flat, *map(flat[0].dtype.type, numbers))

    def zeros(self, count: int, like: Tensor) -> list[Tensor]:
        # By NumPy: torch's threads would spin afterwards, and hold up ours.
        return [torch.from_numpy(np.zeros_like(like.numpy())) for _ in range(count)]

    def dot(self, first: Tensor, second: Tensor) -> float:
        return sum(self._over_samples(_dot, [first, second]))

    def multiply(self, x: Tensor, out: Tensor) -> float:
        return sum(self._over_rows(_multiply, [x, out], *self._operator, self._checkers))

    def relax(self, x: Tensor, b: Tensor, sweeps: int, *, fresh: bool) -> None:
        """All sweeps go down the rows together, each a row behind the last.

        Threads keep away from each other's rows, a row further with each sweep. The wedges
        that this leaves between them are done afterwards.
        """
        values = self._view(x)
        _, depth, height, columns = values.shape
        rows, lag = values.size // columns, height if depth > 1 else 1
        arguments = values, self._view(b), *self._operator, self._checkers, sweeps, fresh, lag
        shares = max(rows // (2 * sweeps * lag), 1)

        def own_rows(first: int, last: int) -> int:
            start, stop = rows * first // shares, rows * last // shares
            _relax(*arguments, start, lag * (start > 0), stop, -lag * (stop < rows))
            return start

        for border in spread(own_rows, shares, values.size)[1:]:
            _relax(*arguments, border, -lag, border, lag)

    def restrict(self, x: Tensor, b: Tensor, out: Tensor) -> None:
        self._over_rows(_restrict, [out, x, b], *self._operator, self._checkers, self._shifts)

    def prolong(self, x: Tensor, coarse: Tensor) -> None:
        self._over_rows(_prolong, [x, coarse], self._operator[0], self._shifts)

    def turn(self, direction: Tensor, beta: float, towards: Tensor) -> None:
        self._over_samples(_turn, [direction, towards], beta)

    def advance(
        self,
        x: Tensor,
        residual: Tensor,
        alpha: float,
        direction: Tensor,
        product: Tensor,
        small: float,
    ) -> bool:
        return not any(
            self._over_samples(_advance, [x, residual, direction, product], alpha, small)
        )


@compiled
def _around(shape: Any, row: int) -> Any:
    """Where a row starts, and its row of the sink, and the rows beside it, or itself at a border."""
    _, depth, rows, columns = shape
    k, i, at, slab = row // rows % depth, row % rows, row * columns, rows * columns
    above, below = at - columns * (i > 0), at + columns * (i < rows - 1)
    return (
        at,
        k * slab + i * columns,
        above,
        below,
        at - slab * (k > 0),
        at + slab * (k < depth - 1),
        k + i,
    )


@inlined
def _product(x: Array, sink: Array, numbers: Any, starts: Any, j: int, zero: Any) -> Any:
    """Lanes of ``x``, the sink and ``A x``. Summing differences keeps smooth rows exact."""
    deep, down, across, pull, _ = numbers
    (at, own, above, below, front, back, _), n = starts, x.shape[3]
    here, leak = load_row(x, at, j, n, zero), load_row(sink, own, j, n, zero)
    total = (leak + pull) * here
    total += (
        (here - load_row(x, at, j - 1, n, here)) + (here - load_row(x, at, j + 1, n, here))
    ) * across
    total += (
        (here - load_row(x, above, j, n, zero)) + (here - load_row(x, below, j, n, zero))
    ) * down
    if deep:
        total += (
            (here - load_row(x, front, j, n, zero)) + (here - load_row(x, back, j, n, zero))
        ) * deep
    return here, leak, total


@summing
def _multiply(
    x: Array, out: Array, sink: Array, numbers: Any, checkers: Array, start: int, stop: int
) -> float:
    n, zero, total = x.shape[3], load(checkers, 0) * 0, 0.0
    for row in range(start, stop):
        starts = _around(x.shape, row)
        for j in range(0, n, LANES):
            _, leak, product = _product(x, sink, numbers, starts, j, zero)
            store_row(out, starts[0], j, n, unless_negative(leak, product))
        c, k, i = row_index(x, row)
        for j in range(n):
            total += np.float64(out[c, k, i, j]) * x[c, k, i, j]
    return total


@compiled
def _relax(
    x: Array,
    b: Array,
    sink: Array,
    numbers: Any,
    checkers: Array,
    sweeps: int,
    fresh: bool,
    lag: int,
    start: int,
    start_step: int,
    stop: int,
    stop_step: int,
) -> None:
    n, zero = x.shape[3], load(checkers, 0) * 0
    for wave in range(start, stop + (sweeps - 1) * (lag + stop_step)):
        for sweep in range(sweeps):
            row = wave - sweep * lag
            if not start + sweep * start_step <= row < stop + sweep * stop_step:
                continue
            starts = _around(x.shape, row)
            at, chosen = starts[0], load(checkers, (starts[6] + sweep + (not fresh)) & 1)
            waiting = zero  # Stored a step late: a load that overlaps a fresh store would stall.
            for j in range(0, n, LANES):
                if fresh and sweep == 0:
                    here, leak, product = zero, load_row(sink, starts[1], j, n, zero), zero
                else:
                    here, leak, product = _product(x, sink, numbers, starts, j, zero)
                step = (load_row(b, at, j, n, zero) - product) / (leak + numbers[4])
                if j:
                    store_row(x, at, j - LANES, n, waiting)
                waiting = here + unless_negative(leak, step * chosen)
            store_row(x, at, (n - 1) // LANES * LANES, n, waiting)


@compiled
def _restrict(
    out: Array,
    x: Array,
    b: Array,
    sink: Array,
    numbers: Any,
    checkers: Array,
    shifts: Any,
    start: int,
    stop: int,
) -> None:
    _, depth, rows, n = x.shape
    total, zero = np.empty(n + LANES, x.dtype), load(checkers, 0) * 0
    for row in range(start, stop):
        c, layer, line = row_index(out, row)
        for j in range(len(total)):
            total[j] = 0
        for k in range(np.intp(layer) << shifts[0], min(np.intp(layer) + 1 << shifts[0], depth)):
            for i in range(np.intp(line) << shifts[1], min(np.intp(line) + 1 << shifts[1], rows)):
                starts = _around(x.shape, (np.intp(c) * depth + k) * rows + i)
                for j in range(0, n, LANES):
                    _, leak, product = _product(x, sink, numbers, starts, j, zero)
                    residual = unless_negative(leak, load_row(b, starts[0], j, n, zero) - product)
                    store_row(total, 0, j, n, load(total, j) + residual)
        if shifts[2]:
            for j in range(np.uintp(out.shape[3])):
                out[c, layer, line, j] = total[j + j] + total[j + j + _ONE]
        else:
            for j in range(n):
                out[c, layer, line, j] = total[j]


@compiled
def _prolong(x: Array, coarse: Array, sink: Array, shifts: Any, start: int, stop: int) -> None:
    wide = np.empty(x.shape[3] + 1, x.dtype)
    for row in range(start, stop):
        c, k, i = row_index(x, row)
        layer, line = np.intp(k) >> shifts[0], np.intp(i) >> shifts[1]
        if shifts[2]:
            for j in range(np.uintp(coarse.shape[3])):
                wide[j + j] = wide[j + j + _ONE] = coarse[c, layer, line, j]
        else:
            for j in range(x.shape[3]):
                wide[j] = coarse[c, layer, line, j]
        for j in range(x.shape[3]):
            x[c, k, i, j] += wide[j] * (sink[k, i, j] >= 0)


@summing
def _dot(first: Array, second: Array, start: int, stop: int) -> float:
    total = 0.0
    for i in range(np.uintp(start), np.uintp(stop)):
        total += np.float64(first[i]) * second[i]
    return total


@compiled
def _turn(direction: Array, towards: Array, beta: float, start: int, stop: int) -> None:
    for i in range(np.uintp(start), np.uintp(stop)):
        direction[i] = beta * direction[i] + towards[i]


@compiled
def _advance(
    x: Array,
    residual: Array,
    direction: Array,
    product: Array,
    alpha: float,
    small: float,
    start: int,
    stop: int,
) -> bool:
    large = False
    for i in range(np.uintp(start), np.uintp(stop)):
        x[i] -= alpha * direction[i]
        residual[i] -= alpha * product[i]
        large |= abs(alpha * direction[i]) > small
    return large
