"""A multigrid cycle: a rough, cheap and symmetric inverse of the Laplacian inside a mask."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from napari_gfc.solver.cpu.grid import CompiledGrid
from napari_gfc.solver.cpu.runtime import fusable
from napari_gfc.solver.grid import OUTSIDE, Grid

# A cell's walls leak as if they ran through its centre; on average they are further off.
_WALL_SHARE = 0.75


class Multigrid:
    """Ever coarser grids, down to one cell, and room on each for a problem and its solution."""

    def __init__(self, like: Tensor, inside: Tensor, spacing: Sequence[float], pull: float) -> None:
        self._kind = CompiledGrid if fusable(like) else Grid
        self.finest = self._level(like.new_zeros(()), inside, [step**-2 for step in spacing], pull)
        self._levels = [self.finest]
        while any(self._levels[-1].weights):
            self._levels.append(self._coarsen(self._levels[-1]))
        self._rooms = [
            like.new_empty((2, len(like), *g.sink.shape)).unbind() for g in self._levels[1:]
        ]

    def _level(self, sink: Tensor, inside: Tensor, weights: Sequence[float], pull: float) -> Grid:
        weights = [weight * (n > 1) for weight, n in zip(weights, inside.shape, strict=True)]
        return self._kind(torch.where(inside, sink, OUTSIDE).contiguous(), weights, pull)

    def _coarsen(self, fine: Grid) -> Grid:
        ones = (fine.sink != OUTSIDE).to(fine.sink.dtype)[None]
        zeros = torch.zeros_like(ones)
        count, leak = ones.new_empty((2, 1, *fine.coarse_shape))
        fine.restrict(zeros, ones, count)
        self._kind(fine.sink, fine.weights, 0).restrict(ones, zeros, leak)  # −A·1: what walls take.
        volume = math.prod(fine.factors)
        weights = [
            w * volume / factor**2 for w, factor in zip(fine.weights, fine.factors, strict=True)
        ]
        return self._level(leak[0].abs() * _WALL_SHARE, count[0] > 0, weights, fine.pull * volume)

    def cycle(self, x: Tensor, b: Tensor, depth: int = 0) -> None:
        """Write an approximate solution of ``A x = b``."""
        grid = self._levels[depth]
        if depth == len(self._rooms):
            grid.relax(x, b, 1, fresh=True)
            return
        coarse_x, coarse_b = self._rooms[depth]
        sweeps = 4 if depth else 2  # Coarse sweeps are cheap.
        grid.relax(x, b, sweeps, fresh=True)
        grid.restrict(x, b, coarse_b)
        self.cycle(coarse_x, coarse_b, depth + 1)
        grid.prolong(x, coarse_x)
        grid.relax(x, b, sweeps, fresh=False)
