"""A multigrid cycle: a rough, cheap and symmetric inverse of the Laplacian inside a mask."""

import math
from collections.abc import Sequence

from torch import Tensor

from napari_gfc.solver.cpu.grid import CompiledGrid
from napari_gfc.solver.cpu.runtime import fusable
from napari_gfc.solver.grid import OUTSIDE, Grid, Plane

# A cell's walls leak as if they ran through its centre; on average they are further off.
_WALL_SHARE = 0.75


class Multigrid:
    """Ever coarser grids, down to one cell."""

    def __init__(self, like: Tensor, inside: Tensor, spacing: Sequence[float], pull: float) -> None:
        self._kind = kind = CompiledGrid if fusable(like) else Grid
        mask = kind.view(inside[None])[0]
        weights = [0.0] * (mask.ndim - len(spacing)) + [step**-2 for step in spacing]
        self.finest = self._level(kind.zeros(kind.view(like)), mask, weights, pull)
        self._levels = [self.finest]
        while any(self._levels[-1].weights):
            self._levels.append(self._coarsen(self._levels[-1]))

    def _level(self, sink: Plane, inside: Plane, weights: Sequence[float], pull: float) -> Grid:
        weights = [weight * (n > 1) for weight, n in zip(weights, inside.shape, strict=True)]
        return self._kind(self._kind.where(inside, sink, OUTSIDE), weights, pull)

    def _coarsen(self, fine: Grid) -> Grid:
        ones, zeros = fine.zeros(fine.sink, 2, 1, *fine.sink.shape)
        ones[0] = fine.sink != OUTSIDE
        count, leak = fine.zeros(ones, 2, 1, *fine.coarse_shape)
        fine.restrict(zeros, ones, count)
        self._kind(fine.sink, fine.weights, 0).restrict(ones, zeros, leak)  # −A·1: what walls take.
        volume = math.prod(fine.factors)
        weights = [
            w * volume / factor**2 for w, factor in zip(fine.weights, fine.factors, strict=True)
        ]
        return self._level(abs(leak[0]) * _WALL_SHARE, count[0] > 0, weights, fine.pull * volume)

    def rooms(self, like: Plane) -> list[tuple[Plane, ...]]:
        """Room on each coarse grid for a solution and its problem."""
        return [tuple(g.zeros(like, 2, len(like), *g.sink.shape)) for g in self._levels[1:]]

    def cycle(self, x: Plane, b: Plane, rooms: list[tuple[Plane, ...]], depth: int = 0) -> None:
        """Write an approximate solution of ``A x = b``."""
        grid = self._levels[depth]
        if depth == len(rooms):
            grid.relax(x, b, 1, fresh=True)
            return
        coarse_x, coarse_b = rooms[depth]
        sweeps = 4 if depth else 2  # Coarse sweeps are cheap.
        grid.relax(x, b, sweeps, fresh=True)
        grid.restrict(x, b, coarse_b)
        self.cycle(coarse_x, coarse_b, rooms, depth + 1)
        grid.prolong(x, coarse_x)
        grid.relax(x, b, sweeps, fresh=False)
