"""The grids of the multigrid that solves inside a mask.

On each grid the operator is ``A x = Σ w (x − neighbour) + (sink + pull) x``, with one weight ``w``
for each axis, and ``x = 0`` outside the mask. A coarser cell joins two cells along some axes, and
is inside if any of them is. Residuals are summed over it, and its correction is added to each.

Discretising again for cells of ``volume`` finer ones gives the weight ``w · volume / factor²`` and
the pull ``pull · volume``. Walls of the mask that are too fine to show on a coarser grid become
its ``sink``: the sum over the cell of ``A · 1`` without the pull, which is what the walls absorb.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from napari_gfc.solver.interrupts import checkpoint

WALL_SHARE = 0.8
"""A sink acts as if its walls ran through the cell's centre; on average they are further off."""

MOST_STEPS = 300
"""Of conjugate gradients. A solve takes about ten."""


class Grid(NamedTuple):
    """What a level of the multigrid is, apart from its mask."""

    shape: tuple[int, ...]
    weights: tuple[float, ...]
    pull: float
    factors: tuple[int, ...]
    """How many cells along each axis make a coarser one."""


def grids(shape: Sequence[int], spacing: Sequence[float], pull: float, cells: int) -> list[Grid]:
    """Ever coarser grids, down to the first that has at most so many `cells`."""
    weights, levels = [step**-2.0 for step in spacing], []
    while True:
        weights = [weight * (n > 1) for weight, n in zip(weights, shape, strict=True)]
        # Relaxation smooths the error only along strong links, so only those axes may be halved.
        factors = tuple(2 if 0 < weight >= max(weights) / 2 else 1 for weight in weights)
        levels.append(Grid(tuple(shape), tuple(weights), pull, factors))
        if math.prod(shape) <= cells:
            return levels
        volume = math.prod(factors)
        shape = [-(-n // factor) for n, factor in zip(shape, factors, strict=True)]
        weights = [w * volume / factor**2 for w, factor in zip(weights, factors, strict=True)]
        pull *= volume


def is_solved(energy: float, first: float, eps: float, step: int) -> bool:
    """Whether the error's `energy` has fallen from `first` to rounding. Raises if it never will."""
    checkpoint()
    if not math.isfinite(energy):
        raise ValueError("the values are too large to solve for in their dtype")
    if step >= MOST_STEPS:
        raise RuntimeError(f"the solve inside the mask did not converge in {MOST_STEPS} steps")
    return energy <= first * eps**2
