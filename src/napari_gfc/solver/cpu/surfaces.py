"""The compiled twins of `retouching.surfaces`, for planes: a round's work between two solves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from napari_gfc.runtime.host import HostArray, viewed
from napari_gfc.solver.cpu.decay import decay
from napari_gfc.solver.cpu.jit.lanes import Value, constant, where
from napari_gfc.solver.cpu.jit.memory import Memory, Variable
from napari_gfc.solver.cpu.jit.team import share_out
from napari_gfc.solver.cpu.jit.tracing import count, traced
from napari_gfc.solver.cpu.rows import HERE, Side, Window, across, sides


def bilateral_ends(slopes: Any, surface: Tensor, sharpness: float, least: float) -> Any:
    """See `retouching.surfaces.bilateral_ends`."""
    given = _arrays(slopes)
    ends, rows = np.empty((2, *given[0].shape), given[0].dtype), given[1].shape[0]
    heights = viewed(surface).astype(np.float64, copy=False)
    energy = share_out(_weigh(), rows, ends.size, given, heights, ends, sharpness, least)
    return torch.from_numpy(ends), energy


def normal_equations(slopes: Any, ends: Tensor) -> tuple[Tensor, Tensor]:
    """See `retouching.surfaces.normal_equations`."""
    given = _arrays(slopes)
    values, shape = given[0], given[1].shape
    laplacian, weights = np.empty((1, *shape), np.float64), np.empty(values.shape, values.dtype)
    share_out(_assemble(), shape[0], ends.numel(), given, viewed(ends), laplacian, weights)
    return torch.from_numpy(laplacian), torch.from_numpy(weights)


def _arrays(slopes: Any) -> tuple[HostArray, HostArray, float, tuple[float, ...]]:
    measured = viewed(slopes.measured).view(np.uint8)
    return viewed(slopes.values), measured, float(slopes.unit), tuple(map(float, slopes.steps))


class _Pixels:
    """Lanes of a row's pixels."""

    def __init__(self, given: Any, window: Window, row: Value) -> None:
        self._slopes, self._measured, self._unit, self.steps = given
        self._window, self._first = window, row * self._measured.shape[-1]
        self.neighbours = sides(self._measured.shape, row)

    def read(self, plane: Memory, side: Side = HERE) -> Value:
        return self._window.read(plane + self._first, side)

    def write(self, plane: Memory, lanes: Value) -> None:
        self._window.write(plane + self._first, lanes)

    def linked(self, side: Side) -> Value:
        """Whether they and their neighbours are measured. At a border there is no neighbour."""
        both = self.read(self._measured) & self.read(self._measured, side) != 0
        return both if side.column else both & (constant(0) + side.row != 0)

    def slope(self, axis: int, side: Side = HERE) -> Value:
        """In the slopes' unit, and 0 where it is not measured."""
        slope = self.read(self._slopes.row(axis), side).wide() / self._unit
        return where(self.read(self._measured, side) != 0, slope, 0)


def _planes(ends: Any, axis: int) -> Sequence[Memory]:
    return [ends.row(end).row(axis) for end in range(2)]


@traced
def _weigh(
    given: Any,
    surface: Memory,
    ends: Memory,
    sharpness: Value,
    least: Value,
    start: Value,
    stop: Value,
) -> Value:
    energy = Variable(constant(0))
    for row in count(start, stop):
        for window in across(surface.shape[-1], reach=1):
            pixels = _Pixels(given, window, row)
            slopes, height = [pixels.slope(axis) for axis in range(2)], pixels.read(surface)
            facing = 1 / (1 + slopes[0] * slopes[0] + slopes[1] * slopes[1])
            for axis, (back, ahead) in enumerate(pixels.neighbours):
                scale, links = 1 / pixels.steps[axis], (pixels.linked(ahead), pixels.linked(back))
                forward = where(links[0], (pixels.read(surface, ahead) - height) * scale, 0)
                backward = where(links[1], (height - pixels.read(surface, back)) * scale, 0)
                lead = (facing * sharpness * (backward * backward - forward * forward)).to(
                    ends.element
                )
                odds = decay(abs(lead))
                greater = facing.to(ends.element) / (1 + odds)
                for plane, leads, linked, rise in zip(
                    _planes(ends, axis),
                    (lead >= 0, lead < 0),
                    links,
                    (forward, backward),
                    strict=True,
                ):
                    weight = where(leads, greater, greater * odds) + least
                    pixels.write(plane, weight)
                    misfit = rise - slopes[axis]
                    energy.value += where(linked, misfit * misfit * weight.wide(), 0)
    return energy.value.sum()


@traced
def _assemble(
    given: Any, ends: Memory, laplacian: Memory, weights: Any, start: Value, stop: Value
) -> None:
    for row in count(start, stop):
        for window in across(weights.shape[-1], reach=1):
            pixels, total = _Pixels(given, window, row), constant(0)
            for axis, (back, ahead) in enumerate(pixels.neighbours):
                starts, stops = _planes(ends, axis)
                scale, own = 1 / pixels.steps[axis], pixels.slope(axis)
                # A pixel's end of its next link is a start, and of its previous link a stop.
                for side, near, far, sign in ((ahead, starts, stops, 1), (back, stops, starts, -1)):
                    mine, other = pixels.read(near).wide(), pixels.read(far, side).wide()
                    flux = mine * own + other * pixels.slope(axis, side)
                    linked = pixels.linked(side)
                    total += where(linked, flux * (scale * sign), 0)
                    if side is ahead:
                        weight = where(linked, (mine + other) * (scale * scale), 0)
                        pixels.write(weights.row(axis), weight)
            pixels.write(laplacian, total)
