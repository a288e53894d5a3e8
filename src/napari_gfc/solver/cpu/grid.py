"""The compiled twin of `solver.grid`, for up to three axes.

It works on NumPy arrays of ``(channels, depth, rows, columns)`` throughout: after an operation
of torch's, its threads spin for a while and hold up ours.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.solver.cpu import sweeps as loops
from napari_gfc.solver.cpu.lanes import LANES
from napari_gfc.solver.cpu.runtime import as_volumes
from napari_gfc.solver.cpu.threads import spread
from napari_gfc.solver.grid import Grid

Array = NDArray[Any]


class CompiledGrid(Grid):
    """A `Grid` whose every method is one pass over memory."""

    where = staticmethod(np.where)

    @staticmethod
    def view(plane: Tensor) -> Array:
        return as_volumes(plane)

    @staticmethod
    def zeros(like: Array, *shape: int) -> Array:
        return np.zeros(shape, like.dtype)

    @functools.cached_property
    def _operator(self) -> tuple[Array, tuple[Any, ...]]:
        numbers = [*self.weights, self.pull, self.pull + 2 * sum(self.weights)]
        return self.sink, tuple(map(self.sink.dtype.type, numbers))

    @functools.cached_property
    def _shifts(self) -> tuple[int, ...]:
        return tuple(factor - 1 for factor in self.factors)

    @functools.cached_property
    def _checkers(self) -> Array:
        return (np.arange(LANES + 1) % 2 == 0).astype(self.sink.dtype)

    def _over_rows(self, loop: Any, first: Array, *more: Any) -> list[Any]:
        rows = first.size // first.shape[-1]
        return spread(loop, rows, len(first) * self.sink.size, first, *more)

    def _over_samples(self, loop: Any, planes: list[Array], *numbers: float) -> list[Any]:
        flat = [plane.ravel() for plane in planes]
        return spread(loop, flat[0].size, flat[0].size, *flat, *map(flat[0].dtype.type, numbers))

    def dot(self, first: Array, second: Array) -> float:
        return sum(self._over_samples(loops.dot, [first, second]))

    def multiply(self, x: Array, out: Array) -> float:
        return sum(self._over_rows(loops.multiply, x, out, *self._operator))

    def relax(self, x: Array, b: Array, sweeps: int, *, fresh: bool) -> None:
        """All sweeps go down the rows together, each a row behind the last.

        Threads keep away from each other's rows, a row further with each sweep. The wedges
        that this leaves between them are done afterwards.
        """
        _, depth, height, columns = x.shape
        rows, lag = x.size // columns, height if depth > 1 else 1
        arguments = x, b, *self._operator, self._checkers, sweeps, fresh, lag
        shares = max(rows // (2 * sweeps * lag), 1)

        def own_rows(first: int, last: int) -> int:
            start, stop = rows * first // shares, rows * last // shares
            loops.relax(*arguments, start, lag * (start > 0), stop, -lag * (stop < rows))
            return start

        for border in spread(own_rows, shares, x.size)[1:]:
            loops.relax(*arguments, border, -lag, border, lag)

    def restrict(self, x: Array, b: Array, out: Array) -> None:
        self._over_rows(loops.restrict, out, x, b, *self._operator, self._shifts)

    def prolong(self, x: Array, coarse: Array) -> None:
        self._over_rows(loops.prolong, x, coarse, self.sink, self._shifts)

    def turn(self, direction: Array, beta: float, towards: Array) -> None:
        self._over_samples(loops.turn, [direction, towards], beta)

    def advance(
        self,
        x: Array,
        residual: Array,
        alpha: float,
        direction: Array,
        product: Array,
        small: float,
    ) -> bool:
        planes = [x, residual, direction, product]
        return not any(self._over_samples(loops.advance, planes, alpha, small))
