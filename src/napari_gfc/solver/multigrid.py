"""A multigrid cycle: a rough, cheap and symmetric inverse of the Laplacian inside a mask."""

import math
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from napari_gfc.solver.backend import compiled_twin
from napari_gfc.solver.grid import Grid, Plane

# A cell's walls leak as if they ran through its centre; on average they are further off.
_WALL_SHARE = 0.8


@compiled_twin
def grid_class(like: Tensor) -> type[Grid]:
    """The kind of grid that works on tensors such as `like`."""
    return Grid


class Multigrid:
    """Ever coarser grids, down to one cell."""

    def __init__(self, like: Tensor, inside: Tensor, spacing: Sequence[float], pull: float) -> None:
        self._kind = kind = grid_class(like)
        weights = [step**-2.0 for step in spacing]
        self.finest = self._level(kind.view(inside), None, weights, pull)
        self._levels = [self.finest]
        while any(self._levels[-1].weights):
            self._levels.append(self._coarsen(self._levels[-1], kind.view(like)))

    def _level(self, inside: Plane, sink: Plane, weights: Sequence[float], pull: float) -> Grid:
        weights = [weight * (n > 1) for weight, n in zip(weights, inside.shape, strict=True)]
        return self._kind(inside, sink, weights, pull)

    def _coarsen(self, fine: Grid, like: Plane) -> Grid:
        ones, zeros = fine.zeros(like, 2, 1, *fine.inside.shape)
        ones[0] = fine.inside
        count, leak = fine.zeros(like, 2, 1, *fine.coarse_shape)
        fine.restrict(zeros, ones, count)
        replace(fine, pull=0).restrict(ones, zeros, leak)  # −A·1: what the walls take.
        volume = math.prod(fine.factors)
        weights = [
            w * volume / factor**2 for w, factor in zip(fine.weights, fine.factors, strict=True)
        ]
        return self._level(count[0] > 0, abs(leak[0]) * _WALL_SHARE, weights, fine.pull * volume)

    def rooms(self, like: Plane) -> list[tuple[Plane, ...]]:
        """Room on each coarse grid for a solution and its problem."""
        return [tuple(g.zeros(like, 2, len(like), *g.inside.shape)) for g in self._levels[1:]]

    def cycle(self, x: Plane, b: Plane, rooms: list[tuple[Plane, ...]], depth: int = 0) -> None:
        """Write an approximate solution of ``A x = b``."""
        grid = self._levels[depth]
        if depth == len(rooms):
            grid.relax(x, b, 1, fresh=True)
            return
        coarse_x, coarse_b = rooms[depth]
        sweeps = 2 + 2 * min(depth, 2)  # Coarse sweeps are cheap, and save whole cycles.
        grid.relax(x, b, sweeps, fresh=True)
        grid.restrict(x, b, coarse_b)
        self.cycle(coarse_x, coarse_b, rooms, depth + 1)
        grid.prolong(x, coarse_x)
        grid.relax(x, b, sweeps, fresh=False)
