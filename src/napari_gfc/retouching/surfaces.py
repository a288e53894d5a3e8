"""Integrating slopes that are known on a part of the plane, and surfaces that have steps.

A link between two measured pixels has two slopes ``s``, one measured at each end. With a weight
``w`` for each end, the surface ``z`` minimises

    Σ w_start (∇z − s_start)² + w_end (∇z − s_end)².

With all weights ½, that is least squares inside the mask. A camera measures a surface's normal, and
a small error in it is a large one in a steep slope. So for such a surface the weights are scaled by
the normal's squared z, ``1 / (1 + |s|²)``.

Where a surface occludes itself, its
height jumps by an amount that no slope shows, and least squares spreads the jump everywhere.
Bilateral normal integration (Cao et al., 2022) assumes that a pixel is joined to at least one of
its two neighbours on each axis. A pixel's two links along an axis share a weight of 1, and the one
with the smaller step gets more. Weights and surface are found in turn.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from napari_gfc.arrays.boxes import bounding_box
from napari_gfc.arrays.indexing import whole_box
from napari_gfc.arrays.kinds import cropped, padded
from napari_gfc.solver.backend import compiled_twin
from napari_gfc.solver.differences import divergence, gradient, touching
from napari_gfc.solver.weighted import WeightedSolver, solve_weighted

_SHARPNESS = 2.0  # The paper's k: how quickly the weight moves to the side with the smaller step.
_MIN_WEIGHT = 1e-8  # Keeps a part that is cut off all round at the level of its surroundings.
_MAX_ROUNDS = 150
_ENERGY_TOLERANCE = 1e-5  # The relative change of the energy at which the rounds stop.
_FIRST_TOLERANCE = 1e-3  # Of the solve in the first round.
_ROUND_TOLERANCE = 1.0  # Later solves take one step. More would not make the rounds any fewer.
_LAST_TOLERANCE = 1e-5  # Of the solve after the rounds, whose weights are far less certain.
_FLOAT32_TOLERANCE = 1e-7  # Of a solve without rounds, unless the slopes are float64.


@dataclass(frozen=True)
class Slopes:
    """The slopes of a plane. They count in `unit`s, and its heights in `unit`s times `length`."""

    values: Tensor
    """``(2, rows, columns)``, which may hold anything where they are not `measured`."""
    measured: Tensor
    unit: float
    steps: tuple[float, ...]
    """The spacing, in `length`s."""

    def scaled(self) -> Tensor:
        """In `unit`s, and 0 where not measured; in float64 where the device has it."""
        known = torch.where(self.measured, self.values, 0)
        return (known if known.is_mps else known.double()) / self.unit

    def facing(self) -> Tensor:
        """The squared z of the unit normal."""
        return 1 / (1 + self.scaled().detach().square().sum(0))

    def linked(self) -> Tensor:
        """The links whose two ends are measured."""
        linked = ~touching(~self.measured, 2)
        linked[0, -1], linked[1, :, -1] = False, False
        return linked


def integrate_inside(
    values: Tensor, spacing: Sequence[float], reach: float | None, *, steps: bool, surface: bool
) -> Tensor:
    """Map ``(2, rows, columns)``, NaN where not measured, to the surface, ``(1, rows, columns)``.

    Each connected part has mean 0. Derivatives treat the weights as constants.
    """
    whole, length = values.isfinite().all(0), min(spacing)
    box = bounding_box(whole, 2) or whole_box(whole.shape)
    values, measured = (cropped(each, box).contiguous() for each in (values, whole))
    slopes = Slopes(values, measured, 1.0, tuple(step / length for step in spacing))
    if steps and not surface:  # The typical slope stands for 45°, so that the unit does not matter.
        slopes = replace(slopes, unit=_typical_slope(slopes))
    pull = None if reach is None else torch.full_like(slopes.scaled()[0], (length / reach) ** 2)
    if steps:
        heights = _with_steps(slopes, pull)
    else:
        tolerance = None if values.dtype == torch.float64 else _FLOAT32_TOLERANCE
        weights = slopes.facing() if surface else values.new_ones(())
        system = normal_equations(slopes, _even_ends(slopes, weights))
        heights = solve_weighted(*system, pull, measured, tolerance=tolerance)
    heights = torch.where(measured, heights * (slopes.unit * length), math.nan).to(values.dtype)
    margins = [(side.start, n - side.stop) for side, n in zip(box, whole.shape, strict=True)]
    return padded(heights, margins, math.nan)


def _with_steps(slopes: Slopes, pull: Tensor | None) -> Tensor:
    """Find the weights and the heights in turn. Only the last solve has a derivative."""
    fixed = replace(slopes, values=slopes.values.detach())
    laplacian, weights = normal_equations(
        fixed, _even_ends(fixed, fixed.facing() + 2 * _MIN_WEIGHT)
    )
    solver = WeightedSolver(weights, pull, slopes.measured)
    heights, energy = solver.solve(laplacian, None, _FIRST_TOLERANCE, overwrite=True), math.inf
    for number in range(1, _MAX_ROUNDS + 1):
        previous = energy
        ends, energy = bilateral_ends(fixed, heights, _SHARPNESS, _MIN_WEIGHT)
        last = abs(previous - energy) <= _ENERGY_TOLERANCE * energy or number == _MAX_ROUNDS
        laplacian, weights = normal_equations(slopes if last else fixed, ends)
        del ends  # Memory peaks in the solver, so nothing is held beside it.
        solver.reweigh(weights)
        del weights
        tolerance = _LAST_TOLERANCE if last else _ROUND_TOLERANCE
        heights = solver.solve(laplacian, heights, tolerance, overwrite=True)
        del laplacian
        if last:
            break
    return heights


def _typical_slope(slopes: Slopes) -> float:
    """The median of those that are not flat, or 1."""
    steepness = torch.hypot(*slopes.values.detach()).where(slopes.measured, 0)
    sloping = steepness[steepness > 0]
    return float(sloping.median()) if len(sloping) else 1.0


def _even_ends(slopes: Slopes, weights: Tensor) -> Tensor:
    """What `bilateral_ends` gives where there is no step: each end has half its pixel's weight."""
    return (weights / 2).to(slopes.values.dtype).expand(2, *slopes.values.shape)


@compiled_twin
def bilateral_ends(
    slopes: Slopes, surface: Tensor, sharpness: float, least: float
) -> tuple[Tensor, float]:
    """Each pixel's weights on its next links and on its previous ones, and the energy with them."""
    scaled, facing, linked = slopes.scaled(), slopes.facing(), slopes.linked()
    forward = gradient(surface[0], slopes.steps).where(linked, 0)
    rises = torch.stack([forward, _shifted(forward, 1)])
    lead = sharpness * facing * (rises[1] ** 2 - rises[0] ** 2)
    ends = torch.stack([lead, -lead]).sigmoid() * facing + least
    misfits = (ends * (rises - scaled) ** 2).where(torch.stack([linked, _shifted(linked, 1)]), 0)
    return ends.to(slopes.values.dtype), float(misfits.sum())


@compiled_twin
def normal_equations(slopes: Slopes, ends: Tensor) -> tuple[Tensor, Tensor]:
    """The Laplacian and the links' weights, as `solve_weighted` takes them."""
    scaled, linked = slopes.scaled(), slopes.linked()
    ahead, behind = ends.to(scaled.dtype)
    lengths = scaled.new_tensor(slopes.steps).view(-1, 1, 1)
    weights = (ahead + _shifted(behind, -1)).where(linked, 0) / lengths**2
    flux = (ahead * scaled + _shifted(behind * scaled, -1)).where(linked, 0)
    return divergence(flux[:, None], slopes.steps), weights.to(ends.dtype)


def _shifted(field: Tensor, shift: int) -> Tensor:
    """Move each component along its own axis. What wraps round lands on no link."""
    return torch.stack([component.roll(shift, axis) for axis, component in enumerate(field)])
