"""The compiled twin of `solver.grid`, for up to three axes. Each loop takes a range of rows."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.solver.cpu.runtime import as_volumes, compiled, row_index, spread, summing
from napari_gfc.solver.grid import RED, Grid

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

    def _over_rows(self, loop: Any, planes: list[Tensor], *more: Any) -> list[Any]:
        """Share out the rows of the first plane."""
        volumes = [as_volumes(plane) for plane in planes]
        rows = volumes[0].size // volumes[0].shape[-1]
        return spread(loop, rows, max(v.size for v in volumes), *volumes, *more)

    def _over_samples(self, loop: Any, planes: list[Tensor], *numbers: float) -> list[Any]:
        flat = [plane.numpy().ravel() for plane in planes]
        return spread(loop, flat[0].size, flat[0].size, *flat, *map(flat[0].dtype.type, numbers))

    def dot(self, first: Tensor, second: Tensor) -> float:
        return sum(self._over_samples(_dot, [first, second]))

    def multiply(self, x: Tensor, out: Tensor) -> float:
        return sum(self._over_rows(_multiply, [x, out], *self._operator))

    def start(self, x: Tensor, b: Tensor) -> None:
        self._over_rows(_relax, [x, b], *self._operator, RED, True)

    def relax(self, x: Tensor, b: Tensor, colour: int) -> None:
        self._over_rows(_relax, [x, b], *self._operator, colour, False)

    def restrict(self, x: Tensor, b: Tensor, out: Tensor) -> None:
        self._over_rows(_restrict, [out, x, b], *self._operator, self._shifts)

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
def _product(x: Array, sink: Array, numbers: Any, c: Any, k: Any, i: Any, out: Array) -> None:
    """Write one row of ``A x``. Summing differences keeps smooth rows exact."""
    deep, down, across, pull, _ = numbers
    _, depth, rows, columns = x.shape
    front, back = np.uintp(max(k, _ONE) - _ONE), np.uintp(min(k + _ONE, np.uintp(depth - 1)))
    above, below = np.uintp(max(i, _ONE) - _ONE), np.uintp(min(i + _ONE, np.uintp(rows - 1)))
    last = np.uintp(columns - 1)
    out[0] = out[last] = 0
    if columns > 1:
        out[0] = x[c, k, i, 0] - x[c, k, i, 1]
        out[last] = x[c, k, i, last] - x[c, k, i, last - _ONE]
    for j in range(_ONE, last):
        out[j] = (x[c, k, i, j] - x[c, k, i, j - _ONE]) + (x[c, k, i, j] - x[c, k, i, j + _ONE])
    for j in range(last + _ONE):
        here = x[c, k, i, j]
        total = across * out[j] + down * ((here - x[c, k, above, j]) + (here - x[c, k, below, j]))
        if depth > 1:
            total += deep * ((here - x[c, front, i, j]) + (here - x[c, back, i, j]))
        out[j] = total + (sink[k, i, j] + pull) * here


@summing
def _multiply(x: Array, out: Array, sink: Array, numbers: Any, start: int, stop: int) -> float:
    product, total = np.empty(x.shape[3], x.dtype), 0.0
    for row in range(start, stop):
        c, k, i = row_index(x, row)
        _product(x, sink, numbers, c, k, i, product)
        for j in range(len(product)):
            out[c, k, i, j] = product[j] * (sink[k, i, j] >= 0)
            total += np.float64(product[j]) * x[c, k, i, j]
    return total


@compiled
def _relax(
    x: Array, b: Array, sink: Array, numbers: Any, colour: int, fresh: bool, start: int, stop: int
) -> None:
    product = np.empty(x.shape[3], x.dtype)
    for row in range(start, stop):
        c, k, i = row_index(x, row)
        if fresh:
            for j in range(len(product)):
                x[c, k, i, j] = product[j] = 0
        else:
            _product(x, sink, numbers, c, k, i, product)
        parity = np.intp(k + i) + colour
        for j in range(len(product)):
            old = x[c, k, i, j]
            new = old + (b[c, k, i, j] - product[j]) / (sink[k, i, j] + numbers[4])
            x[c, k, i, j] = new if ((j + parity) & 1 == 0) & (sink[k, i, j] >= 0) else old


@compiled
def _restrict(
    out: Array, x: Array, b: Array, sink: Array, numbers: Any, shifts: Any, start: int, stop: int
) -> None:
    _, depth, rows, columns = x.shape
    product, total = np.empty(columns, x.dtype), np.empty(columns + 1, x.dtype)
    for row in range(start, stop):
        c, layer, line = row_index(out, row)
        for j in range(len(total)):
            total[j] = 0
        for k in range(np.intp(layer) << shifts[0], min(np.intp(layer) + 1 << shifts[0], depth)):
            for i in range(np.intp(line) << shifts[1], min(np.intp(line) + 1 << shifts[1], rows)):
                _product(x, sink, numbers, c, np.uintp(k), np.uintp(i), product)
                for j in range(columns):
                    total[j] += (b[c, k, i, j] - product[j]) * (sink[k, i, j] >= 0)
        if shifts[2]:
            for j in range(np.uintp(out.shape[3])):
                out[c, layer, line, j] = total[j + j] + total[j + j + _ONE]
        else:
            for j in range(columns):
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
