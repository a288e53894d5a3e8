"""One plane or volume, and the steps of an edit: gradient, divergence, Green's function.

An edit asks for the field ``f`` in place of the gradient of the image ``u``. The nearest image is
``u + d``, where the change ``d`` minimises ``|∇d − (f − ∇u)|² + d² / reach²``. That is
``Δd − d / reach² = div(f − ∇u)``. `Plane.laplacian` makes the right side, `Plane.solve` finds
``d``, and `Plane.changed` adds it. Under a mask, ``d`` is zero outside.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from napari_gfc.arrays.boxes import Patch, Placed
from napari_gfc.arrays.convert import to_tensor
from napari_gfc.arrays.dtypes import is_floating, working_dtype
from napari_gfc.arrays.indexing import Box, whole_box
from napari_gfc.arrays.kinds import SameT, Work, WorkT, cropped, is_lazy, padded, to_numpy, total
from napari_gfc.chunked.contrast import match_contrast
from napari_gfc.chunked.local import local
from napari_gfc.chunked.solve import solve
from napari_gfc.runtime.host import release_memory
from napari_gfc.solver.backend import compiled_twin
from napari_gfc.solver.differences import divergence, gradient, squared_strength, touching
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.green import convolve
from napari_gfc.solver.masked import solve_inside

_LEAST_REACH = 1e-6  # Nothing changes at this reach already, and its pull still fits a float32.

Rule = Callable[..., Tensor]
"""``rule(field, *companions)`` gives the edited field, ``(axes, channels, *solved)``."""

Maker = Callable[[], Work]
"""A function that makes a plane which only the Laplacian needs, so the solve need not hold it."""


@dataclass(frozen=True)
class Plane(Generic[WorkT]):
    """What an edit works on. Its arrays are tensors, or dask arrays if one task cannot hold them.

    Edits solve for the change and add it to `values`. An idle edit is then exact, and
    rounding grows with the edit instead of the image.
    """

    pixels: WorkT
    """``(channels, *solved)``: the `values`, or unsigned counts not yet converted to floats."""
    inside: WorkT | None
    """The mask, ``(1, *solved)``."""
    spacing: tuple[float, ...]
    gaps: bool
    """Whether any values can be missing."""
    tolerance: float
    """An error too small to show in the result's dtype."""
    planes: int = 1
    """How many planes of a stack follow each other along the channels; see `chunked.batches`.
    What has one channel for a single plane, such as an edge map, then has one for each."""

    @functools.cached_property
    def values(self) -> WorkT:
        """The pixels in float32 or float64. Compiled loops do without, and read less memory."""
        if is_floating(self.pixels.dtype):
            return self.pixels
        return cast(WorkT, to_tensor(to_numpy(self.pixels), torch.float32))

    @property
    def ndim(self) -> int:
        return len(self.spacing)

    def spread(self, patch: Patch) -> WorkT:
        """A patch with the extent and dtype of the `values`: NaN where it does not reach."""
        if is_lazy(values := patch.values):  # Tiles were padded when they were cut.
            return cast(WorkT, values)
        values = values if is_floating(values.dtype) else to_numpy(values)
        dtype, margins = working_dtype(self.pixels.dtype), patch.margins(self.pixels.shape[1:])
        return cast(WorkT, to_tensor(values, dtype, None, margins, math.nan))

    def with_pixels(self, pixels: WorkT) -> "Plane[WorkT]":
        """Other pixels, with the same mask and spacing."""
        return replace(self, pixels=pixels)

    def per_channel(self, numbers: ArrayLike, like: Tensor) -> Tensor:
        """A number for each channel, as a tensor that broadcasts against a piece of the plane."""
        return like.new_tensor(np.tile(numbers, self.planes)).view(-1, *[1] * self.ndim)

    def over_channels(self, values: Tensor, reduce: Callable[[Tensor], Tensor]) -> Tensor:
        """One channel for each plane. `reduce` gets ``(channels, planes, ...)`` and keeps axes."""
        return reduce(values.unflatten(0, (self.planes, -1)).transpose(0, 1))[0]

    def on_channels(self, values: SameT) -> SameT:
        """Make an array with a channel for each plane broadcast against the `pixels`."""
        if len(values) in (1, len(self.pixels)):
            return values
        assert isinstance(values, Tensor)
        repeats = len(self.pixels) // self.planes
        return cast(SameT, values[:, None].expand(-1, repeats, *values.shape[1:]).flatten(0, 1))

    def field(self, values: Tensor) -> Tensor:
        """The gradient of a piece of the plane, with 0 on the links of missing values."""
        field = gradient(values, self.spacing)
        return field.nan_to_num(0, 0, 0) if self.gaps else field

    def laplacian(self, rule: Rule, *companions: Work | None, halo: int = 0) -> WorkT:
        """The divergence of what `rule` adds to the gradient. Missing links stay as they are.

        The rule sees a piece of the plane at a time, with at least `halo` pixels round it.
        """

        def step(values: Tensor, *others: Tensor) -> Tensor:
            field = gradient(values, self.spacing)
            known = field.nan_to_num(0, 0, 0) if self.gaps else field
            change = rule(known, *others) - known
            if self.gaps:
                change = torch.where(field == known, change, 0)
            return divergence(change, self.spacing)

        laplacian = local(step, self.values, *companions, ndim=self.ndim, halo=halo + 1)
        if self.inside is not None:
            release_memory(laplacian)  # Or a masked solve comes on top of the strips' gaps.
        return laplacian

    @compiled_twin
    def squared_strength(self, unit: float = 1, *, together: bool = True) -> WorkT:
        """``|gradient * unit|²`` at each pixel; if `together`, that of the strongest channel."""

        def step(values: Tensor) -> Tensor:
            squares = squared_strength(self.field(values) * unit, together=False)
            if len(squares) == channels:
                return squares
            return self.over_channels(squares, lambda each: each.amax(0, keepdim=True))

        channels = self.planes if together else len(self.pixels)
        return local(step, self.values, ndim=self.ndim, halo=1, channels=channels)

    @compiled_twin
    def energy(self, unit: float = 1, gains: Work | None = None) -> WorkT:
        """The sum of ``(gradient * gains * unit)²`` over the links that touch the mask.

        It is an array with the plane's number of axes, each of length 1 but for the `planes`.
        """

        def step(values: Tensor, gains: Tensor | None, inside: Tensor | None) -> Tensor:
            field = self.field(values) * (unit if gains is None else gains * unit)
            field = field if inside is None else field * touching(inside, self.ndim)
            return self.over_channels(field.square().sum(0), lambda each: each.sum(0, keepdim=True))

        arrays = self.values, None if gains is None else self.on_channels(gains), self.inside
        squares = local(step, *arrays, ndim=self.ndim, halo=1, channels=self.planes)
        return total(squares, self.ndim)

    @compiled_twin
    def weak(self, unit: float, limit: float, *, together: bool = True) -> WorkT:
        """1 where the `squared_strength` is below `limit`, and 0 elsewhere; maybe as counts."""
        squares = self.squared_strength(unit, together=together)
        return local(lambda s: (s < limit).to(s.dtype), squares, ndim=self.ndim)

    @compiled_twin
    def weakened(self, *shares: Work) -> WorkT:
        """The `laplacian` of removing a share of each link, given by one plane for each axis."""
        return self.laplacian(
            lambda field, *shares: field.addcmul(field, torch.stack(shares), value=-1),
            *map(self.on_channels, shares),
        )

    @compiled_twin
    def amplified(
        self, gains: Work | None, scale: float | Work = 1, base: float | Sequence[float] = 0
    ) -> WorkT:
        """The `laplacian` of multiplying each gradient by ``base + scale * gains``.

        `gains` is a plane, `scale` a number or an array of one, as from `energy`, and `base` may
        have a number for each channel.
        """

        def rule(field: Tensor, gains: Tensor | None, scale: Any = scale) -> Tensor:
            bases = self.per_channel(base, field) if np.size(base) > 1 else field.new_tensor(base)
            return field * (bases if gains is None else bases + scale * gains)

        arrays = [self.on_channels(scale)] if isinstance(scale, Work) and scale.ndim else []
        return self.laplacian(rule, None if gains is None else self.on_channels(gains), *arrays)

    def solve(self, laplacian: WorkT, reach: float | None = None, boundary: str = "free") -> WorkT:
        """The change that has this Laplacian and is zero outside the mask. Overwrites its input."""
        shape = tuple(laplacian.shape[1:])
        reach = reach and max(reach, _LEAST_REACH)
        equation = Equation(shape, self.spacing, boundary, reach)
        if is_lazy(laplacian):
            return cast(WorkT, solve(laplacian, equation, centred=True))
        return cast(WorkT, self._solve_now(cast(Tensor, laplacian), equation))

    def _solve_now(self, laplacian: Tensor, equation: Equation) -> Tensor:
        if not isinstance(self.inside, Tensor):
            return convolve(laplacian, equation, centred=True, overwrite=True)
        shape, reach = equation.shape, equation.reach
        if (box := _box_to_solve(self.inside)) is None:
            return laplacian * 0
        if box == whole_box(shape):
            equation = Equation(shape, self.spacing, reach=reach)
            return solve_inside(laplacian, self.inside[0], equation, self.tolerance)
        part, inside = cropped(laplacian, box), cropped(self.inside[0], box)
        change = solve_inside(
            part, inside, Equation(inside.shape, self.spacing, reach=reach), self.tolerance
        )
        margins = [(side.start, n - side.stop) for side, n in zip(box, shape, strict=True)]
        return padded(change, margins)

    @compiled_twin
    def changed(self, change: WorkT) -> WorkT:
        """The values with a change added. `change` may be overwritten."""
        return operator.add(self.values, change)

    @compiled_twin
    def change_from(self, other: WorkT) -> WorkT:
        """The values less `other`, which may be overwritten; 0 where either is missing."""
        return local(lambda v, o: (v - o).nan_to_num(0, 0, 0), self.values, other, ndim=self.ndim)

    @compiled_twin
    def levelled(self, change: WorkT) -> WorkT:
        """`changed`, less the change's mean outside the mask, so that the outside moves least."""
        mean = replace(self, pixels=change).mean_outside()
        return local(lambda v, c, mean: v + (c - mean), self.values, change, mean, ndim=self.ndim)

    @compiled_twin
    def mean_outside(self) -> WorkT:
        """Each channel's mean outside the mask, where none may be missing; 0 if that is empty."""
        assert self.inside is not None
        kept = local(lambda p, i: torch.where(i, 0.0, p), self.pixels, self.inside, ndim=self.ndim)
        return cast(WorkT, total(kept, self.ndim) / total(~self.inside, self.ndim).clip(1))

    @compiled_twin
    def filled(self, level: WorkT, change: WorkT | None = None) -> WorkT:
        """The values, but each channel's `level` inside the mask. `change` is added there.

        `change` may be overwritten.
        """

        def step(pixels: Tensor, inside: Tensor, level: Tensor, change: Tensor | None) -> Tensor:
            return torch.where(inside, level if change is None else change + level, pixels)

        return local(step, self.pixels, self.inside, level, change, ndim=self.ndim)

    @compiled_twin
    def matched(self, change: WorkT, flat: float) -> WorkT:
        """`changed`, with the mean and contrast that the values had; see `match_contrast`."""
        return match_contrast(self.changed(change), self.values, self.ndim, flat=flat)

    def restored(self, laplacian: WorkT, reach: float | None = None) -> WorkT:
        """The values, changed so that their Laplacian gains `laplacian`, which is overwritten."""
        return self.changed(self.solve(laplacian, reach))

    def edited(
        self, rule: Rule, *companions: Work | None, halo: int = 0, reach: float | None = None
    ) -> WorkT:
        """All steps at once: the values whose gradient is nearest to what `rule` asks for."""
        return self.restored(self.laplacian(rule, *companions, halo=halo), reach)


def _box_to_solve(inside: Tensor) -> Box | None:
    """The box round a mask; or if that is over half the plane, all of it, which needs no copy."""
    mask, shape = to_numpy(inside), inside.shape[1:]
    if 2 * np.count_nonzero(mask) > mask.size:
        return whole_box(shape)
    box = Placed(mask, (0,) * len(shape)).box(shape, 1)
    large = box and 2 * math.prod(side.stop - side.start for side in box) > mask.size
    return whole_box(shape) if large else box
