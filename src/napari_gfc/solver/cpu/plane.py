"""The compiled twins of the operations on a plane's gradient, which is never stored."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.runtime.host import aligned, viewed
from napari_gfc.solver.cpu import stencils
from napari_gfc.solver.cpu.jit.team import share_out


class Plane(Protocol):
    """What the twins read of a `pipeline.plane.Plane`."""

    pixels: Tensor
    inside: Tensor | None
    spacing: tuple[float, ...]
    gaps: bool
    planes: int


def squared_strength(plane: Plane, unit: float = 1, *, together: bool = True) -> Tensor:
    """See `Plane.squared_strength`."""
    return _write(stencils.strengths, plane, _empty(plane, together), float(unit), None)


def weak(plane: Plane, unit: float, limit: float, *, together: bool = True) -> Tensor:
    """See `Plane.weak`."""
    flags = _empty(plane, together, np.uint8)
    return _write(stencils.strengths, plane, flags, float(unit), float(limit))


def weakened(plane: Plane, *shares: Tensor) -> Tensor:
    """See `Plane.weakened`."""
    return _write(
        stencils.amplify, plane, _empty(plane), tuple(map(viewed, shares)), np.full(1, -1.0), None
    )


def energy(plane: Plane, unit: float = 1, gains: Tensor | None = None) -> Tensor:
    """See `Plane.energy`."""
    loop, weights = stencils.energies(gaps=plane.gaps), _weights(plane)
    values, factors = (_by_plane(each, plane.planes) for each in (plane.pixels, gains))
    rows, inside = math.prod(plane.pixels.shape[1:-1]), _optional(plane.inside)
    totals = [
        share_out(loop, rows, own.size, own, weights, factor, inside, float(unit))
        for own, factor in zip(values, factors, strict=True)
    ]
    return torch.from_numpy(np.reshape(totals, (-1, *[1] * len(weights))))


def amplified(
    plane: Plane, gains: Tensor | None, scale: float | Tensor = 1, base: float | Sequence[float] = 0
) -> Tensor:
    """See `Plane.amplified`."""
    bases = np.resize(np.asarray(base, float) - 1, len(plane.pixels))
    scales = np.array(viewed(scale) if isinstance(scale, Tensor) else scale, float).reshape(-1)
    each_axis = (_optional(gains),) * len(plane.spacing)
    return _write(stencils.amplify, plane, _empty(plane), each_axis, scales, bases)


def floats_of(plane: Plane) -> type[np.floating]:
    """The dtype of `Plane.values`."""
    return np.float64 if plane.pixels.dtype == torch.float64 else np.float32


def _empty(plane: Plane, one_channel: bool = False, dtype: Any = None) -> NDArray[Any]:
    channels, *solved = plane.pixels.shape
    return aligned((plane.planes if one_channel else channels, *solved), dtype or floats_of(plane))


def _write(loop: Any, plane: Plane, out: NDArray[Any], *arguments: Any) -> Tensor:
    values = viewed(plane.pixels)
    rows = plane.planes * math.prod(values.shape[1:-1])
    share_out(
        loop(gaps=plane.gaps),
        rows,
        values.size,
        values,
        _weights(plane),
        plane.planes,
        out,
        *arguments,
    )
    return torch.from_numpy(out)


def _weights(plane: Plane) -> tuple[float, ...]:
    return tuple(step**-2.0 for step in plane.spacing)


def _by_plane(values: Tensor | None, planes: int) -> Any:
    if values is None:
        return [None] * planes
    return viewed(values).reshape(planes, -1, *values.shape[1:])


def _optional(values: Tensor | None) -> NDArray[Any] | None:
    return None if values is None else viewed(values)
