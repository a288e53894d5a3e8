"""The exact solve inside a mask, by conjugate gradients.

``Δu − u / reach² = L`` holds at every pixel inside, ``u`` is zero outside, and the flux is
zero where the mask meets the border. No transform diagonalises that. A multigrid cycle
preconditions it in a number of steps that hardly depends on the mask's size or shape.
"""

import math

import torch
from torch import Tensor

from napari_gfc.solver.backend import runs_compiled
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.green import convolve
from napari_gfc.solver.host import in_host_memory
from napari_gfc.solver.linear import is_tracked, symmetric
from napari_gfc.solver.multigrid import Multigrid
from napari_gfc.solver.threads import planned_threads, spread

MOST_STEPS = 300
_LARGE = 200_000


def solve_inside(
    laplacian: Tensor, inside: Tensor, equation: Equation, tolerance: float = 0.0
) -> Tensor:
    """Solve for ``(channels, *inside.shape)``, reusing the memory of `laplacian`.

    It stops at rounding, or when a step moves no pixel by more than `tolerance`.
    """
    if (inside.numpy() if in_host_memory(inside) else inside).all():
        return convolve(laplacian, equation, centred=True, overwrite=True)
    tracked = is_tracked(laplacian)

    def operator(values: Tensor) -> Tensor:
        values = values.clone(memory_format=torch.contiguous_format) if tracked else values
        values = values.contiguous()
        multigrid = Multigrid(values, inside.contiguous(), equation.spacing, equation.pull)
        # Large channels go one by one, so that more of each stays in cache.
        groups = values.split(1 if inside.numel() > _LARGE else len(values))

        def solve(start: int, stop: int) -> None:
            for group in groups[start:stop]:
                _conjugate_gradients(group, multigrid, 0 if tracked else tolerance)

        # Threads take a channel each while there are enough, and share the rest by rows.
        apart = len(groups) - len(groups) % planned_threads() if runs_compiled(values) else 0
        spread(solve, apart, values.numel())
        solve(apart, len(groups))
        return values

    return symmetric(laplacian, operator)


def _conjugate_gradients(values: Tensor, multigrid: Multigrid, tolerance: float) -> None:
    """Replace a Laplacian by its solution."""
    grid = multigrid.finest
    residual = grid.view(values)
    solution, direction, scratch = (grid.zeros(residual, *residual.shape) for _ in range(3))
    rooms = multigrid.rooms(residual)
    multigrid.cycle(scratch, residual, rooms)
    energy, beta = grid.dot(residual, scratch), 0.0
    rounding = energy * torch.finfo(values.dtype).eps ** 2
    for step in range(MOST_STEPS):
        if not math.isfinite(energy):
            raise ValueError(f"the values are too large to solve for in {values.dtype}")
        if energy <= rounding:
            break
        grid.turn(direction, beta, scratch)
        alpha = energy / grid.multiply(direction, scratch)
        if grid.advance(solution, residual, alpha, direction, scratch, tolerance) and step:
            break
        multigrid.cycle(scratch, residual, rooms)
        previous, energy = energy, grid.dot(residual, scratch)
        beta = energy / previous
    else:
        raise RuntimeError(f"the solve inside the mask did not converge in {MOST_STEPS} steps")
    residual[...] = solution
