"""The grids of the multigrid that solves inside a mask.

On each grid the operator is ``A x = Σ w (x − neighbour) + (sink + pull) x``, summed over the
neighbours inside the mask, with one weight ``w`` for each axis. A coarser cell joins two cells
along some axes, and is inside if any of them is. Residuals are summed over it, and its correction
is added to each.

Discretising again for cells of ``volume`` finer ones gives the weight ``w · volume / factor²`` and
the pull ``pull · volume``. The ``sink`` stands for the mask's *walls*, where ``x`` is 0.
On the finest grid it is the weight of the links that leave the mask. A coarser cell has a
`wall_share` of its cells' sinks, so that walls too fine to show on it still count.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from napari_gfc.runtime.interrupts import checkpoint

MAX_STEPS = 300
"""The limit on steps of conjugate gradients. A solve takes about ten."""


class Grid(NamedTuple):
    """A level of the multigrid, without its mask."""

    shape: tuple[int, ...]
    weights: tuple[float, ...]
    pull: float
    factors: tuple[int, ...]
    """How many cells along each axis make a coarser one."""


def grids(shape: Sequence[int], spacing: Sequence[float], pull: float, cells: int) -> list[Grid]:
    """Ever coarser grids, down to the first that has at most this number of `cells`."""
    weights, levels = [step**-2.0 for step in spacing], []
    while True:
        weights = [weight if n > 1 else 0.0 for weight, n in zip(weights, shape, strict=True)]
        # Relaxation smooths the error only along strong links, so only those axes may be halved.
        factors = tuple(2 if 0 < weight >= max(weights) / 2 else 1 for weight in weights)
        levels.append(Grid(tuple(shape), tuple(weights), pull, factors))
        if math.prod(shape) <= cells:
            return levels
        volume = math.prod(factors)
        shape = [-(-n // factor) for n, factor in zip(shape, factors, strict=True)]
        weights = [w * volume / factor**2 for w, factor in zip(weights, factors, strict=True)]
        pull *= volume


def wall_share(fullness: Any) -> Any:
    """How much of its parts' sinks a cell has, given the share of them that is inside the mask.

    A full cell's centre is further from the walls than those parts' are, and an emptier one's is
    nearer. The line is fitted for the fewest steps on round, square, holed and thin masks.
    """
    return 1.4 - 0.6 * fullness


def is_solved(energy: float, first: float, eps: float, step: int) -> bool:
    """Whether the error's `energy` has fallen from `first` to rounding. Raises if it never will."""
    checkpoint()
    if not math.isfinite(energy):
        raise ValueError("the values are too large to solve for in their dtype")
    if step >= MAX_STEPS:
        raise RuntimeError(f"the solve inside the mask did not converge in {MAX_STEPS} steps")
    return energy <= first * eps**2
