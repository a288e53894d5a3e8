"""The compiled twin of `solver.grid`.

It works on NumPy arrays throughout: after an operation of torch's, its threads spin for a while
and hold up ours.
"""

import functools
import math
from typing import Any

import numpy as np
from torch import Tensor

from napari_gfc.solver.cpu import sweeps as loops
from napari_gfc.solver.grid import Grid
from napari_gfc.solver.host import HostArray, aligned, viewed
from napari_gfc.solver.threads import spread


def grid_class(like: Tensor) -> type[Grid]:
    """See `solver.multigrid.grid_class`."""
    return CompiledGrid


class CompiledGrid(Grid):
    """A `Grid` whose every method is one pass over memory."""

    @staticmethod
    def view(plane: Tensor) -> HostArray:
        return viewed(plane)

    @staticmethod
    def zeros(like: HostArray, *shape: int) -> HostArray:
        return aligned(shape, like.dtype, np.zeros)

    @functools.cached_property
    def _grid(self) -> tuple[Any, ...]:
        return self.inside.view(np.uint8), self.sink, tuple(self.weights), float(self.pull)

    def _over_rows(self, loop: Any, first: HostArray, *more: Any) -> list[Any]:
        return spread(
            loop(), first.size // first.shape[-1], len(first) * self.inside.size, first, *more
        )

    def dot(self, first: HostArray, second: HostArray) -> float:
        return sum(self._over_rows(loops.dot, first, second, self._grid))

    def multiply(self, x: HostArray, out: HostArray) -> float:
        return sum(self._over_rows(loops.multiply, x, out, self._grid))

    def relax(self, x: HostArray, b: HostArray, sweeps: int, *, fresh: bool) -> None:
        """All sweeps go down the rows together, each a row behind the last.

        Threads keep away from each other's rows, a row further with each sweep. The wedges
        that this leaves between them are done afterwards.
        """
        rows, lag = x.size // x.shape[-1], math.prod(x.shape[2:-1])
        loop = functools.partial(loops.relax(fresh=fresh), x, b, self._grid, (sweeps, lag))
        shares = max(rows // (2 * sweeps * lag), 1)

        def own_rows(first: int, last: int) -> int:
            start, stop = rows * first // shares, rows * last // shares
            loop((start, lag * (start > 0)), (stop, -lag * (stop < rows)))
            return start

        for border in spread(own_rows, shares, x.size)[1:]:
            loop((border, -lag), (border, lag))

    def restrict(self, x: HostArray, b: HostArray, out: HostArray) -> None:
        self._over_rows(loops.restrict, out, x, b, self._grid, self.factors)

    def prolong(self, x: HostArray, coarse: HostArray) -> None:
        self._over_rows(loops.prolong, x, coarse, self._grid, self.factors)

    def turn(self, direction: HostArray, beta: float, towards: HostArray) -> None:
        self._over_rows(loops.turn, direction, towards, beta, self._grid)

    def advance(
        self,
        x: HostArray,
        residual: HostArray,
        alpha: float,
        direction: HostArray,
        product: HostArray,
        small: float,
    ) -> bool:
        others = residual, direction, product
        return not any(self._over_rows(loops.advance, x, others, alpha, float(small), self._grid))
