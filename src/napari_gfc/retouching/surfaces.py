"""Integrating slopes that are known on a part of the plane, and surfaces that have steps.

A link between two measured pixels has two slopes ``s``, one measured at each end. With a weight
``w`` for each end, the surface ``z`` minimises

    Σ w_start (∇z − s_start)² + w_end (∇z − s_end)².

With all weights ½, that is least squares inside the mask. Where a surface occludes itself, its
height jumps by an amount that no slope shows, and least squares spreads the jump everywhere.
Bilateral normal integration (Cao et al., 2022) assumes that a pixel is joined to at least one of
its two neighbours on each axis. A pixel's two links along an axis share a weight of 1, and the one
with the smaller step gets more. Weights and surface are found in turn.
"""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from napari_gfc.solver.differences import divergence, gradient, touching
from napari_gfc.solver.weighted import solve_weighted

_SHARPNESS = 2.0  # The paper's k: how quickly the weight moves to the side with the smaller step.
_MIN_WEIGHT = 1e-8  # Keeps a part that is cut off all round at the level of its surroundings.
_MAX_ROUNDS = 150
_ENERGY_TOLERANCE = 1e-5  # The relative change of the energy at which the rounds stop.
_ROUND_TOLERANCE = 1e-3  # Of the solve in each round.
_FLOAT32_TOLERANCE = 1e-7  # Of the last solve, unless the slopes are float64.


def integrate_inside(
    slopes: Tensor, spacing: Sequence[float], reach: float | None, *, steps: bool
) -> Tensor:
    """Map ``(axes, *solved)``, NaN where not measured, to the surface, ``(1, *solved)``.

    Each connected part has mean 0. Derivatives treat the weights of `steps` as constants.
    """
    measured, dtype = slopes.isfinite().all(0), slopes.dtype
    slopes = torch.where(measured, slopes, 0)
    slopes = slopes if slopes.is_mps else slopes.double()
    linked = ~touching(~measured, len(spacing))
    lengths = slopes.new_tensor(spacing).view(-1, *[1] * len(spacing))
    pull = None if reach is None else torch.full_like(slopes[0], reach**-2)

    def solve(
        slopes: Tensor, ahead: Tensor, behind: Tensor, start: Tensor | None, tolerance: float | None
    ) -> Tensor:
        """`ahead` and `behind` are each pixel's weight on its next and on its previous link."""
        weights = (ahead + _shifted(behind, -1)).where(linked, 0) / lengths**2
        flux = (ahead * slopes + _shifted(behind * slopes, -1)).where(linked, 0)
        laplacian = divergence(flux[:, None], spacing)
        return solve_weighted(laplacian, weights, pull, measured, start=start, tolerance=tolerance)

    ahead = behind = torch.full_like(slopes, 0.5)
    surface, scaled = None, slopes.detach()
    if steps and (steepness := functools.reduce(torch.hypot, scaled).abs()).any():
        # The typical slope stands for 45°, so that the slopes' unit does not matter.
        typical = steepness[steepness > 0].median()
        scaled = scaled / typical
        facing = 1 / (1 + (steepness / typical) ** 2)  # The squared z of the unit normal.
        ahead = behind = ahead * facing + _MIN_WEIGHT
        energy = math.inf
        for _ in range(_MAX_ROUNDS):
            surface = solve(scaled, ahead, behind, surface, _ROUND_TOLERANCE)
            forward = gradient(surface[0], spacing).where(linked, 0)
            backward = _shifted(forward, 1)
            share = torch.sigmoid(_SHARPNESS * facing * (backward**2 - forward**2))
            ahead, behind = (each * facing + _MIN_WEIGHT for each in (share, 1 - share))
            misfit = ahead * (forward - scaled) ** 2 + _shifted(
                behind * (backward - scaled) ** 2, -1
            )
            previous, energy = energy, float(misfit.where(linked, 0).sum())
            if abs(previous - energy) <= _ENERGY_TOLERANCE * energy:
                break
        surface = None if surface is None else surface * typical
    tolerance = None if dtype == torch.float64 else _FLOAT32_TOLERANCE
    surface = solve(slopes, ahead, behind, surface, tolerance)
    return torch.where(measured, surface, math.nan).to(dtype)


def _shifted(field: Tensor, shift: int) -> Tensor:
    """Move each component along its own axis. What wraps round lands on no link."""
    return torch.stack([component.roll(shift, axis) for axis, component in enumerate(field)])
