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


def squared_strength(plane: Plane, unit: float = 1, *, together: bool = True) -> Tensor:
    """See `Plane.squared_strength`."""
    return _write(stencils.strengths, plane, _empty(plane, together), float(unit), None)


def weak(plane: Plane, unit: float, limit: float, *, together: bool = True) -> Tensor:
    """See `Plane.weak`."""
    flags = _empty(plane, together, np.uint8)
    return _write(stencils.strengths, plane, flags, float(unit), float(limit))


def weakened(plane: Plane, *shares: Tensor) -> Tensor:
    """See `Plane.weakened`."""
    return _write(stencils.amplify, plane, _empty(plane), tuple(map(viewed, shares)), -1.0, None)


def energy(plane: Plane, unit: float = 1, gains: Tensor | None = None) -> Tensor:
    """See `Plane.energy`."""
    total = _run(stencils.energies, plane, _optional(gains), _optional(plane.inside), float(unit))
    return torch.from_numpy(np.full([1] * plane.pixels.ndim, total))


def amplified(
    plane: Plane, gains: Tensor | None, scale: float | Tensor = 1, base: float | Sequence[float] = 0
) -> Tensor:
    """See `Plane.amplified`."""
    bases = np.full(len(plane.pixels), base, float) - 1
    each_axis = (_optional(gains),) * len(plane.spacing)
    return _write(stencils.amplify, plane, _empty(plane), each_axis, float(scale), bases)


def floats_of(plane: Plane) -> type[np.floating]:
    """The dtype of `Plane.values`."""
    return np.float64 if plane.pixels.dtype == torch.float64 else np.float32


def _empty(plane: Plane, one_channel: bool = False, dtype: Any = None) -> NDArray[Any]:
    channels, *solved = plane.pixels.shape
    return aligned((1 if one_channel else channels, *solved), dtype or floats_of(plane))


def _write(loop: Any, plane: Plane, out: NDArray[Any], *arguments: Any) -> Tensor:
    _run(loop, plane, out, *arguments)
    return torch.from_numpy(out)


def _run(loop: Any, plane: Plane, *arguments: Any) -> float:
    values, weights = viewed(plane.pixels), tuple(step**-2.0 for step in plane.spacing)
    rows = math.prod(values.shape[1:-1])
    return share_out(loop(gaps=plane.gaps), rows, values.size, values, weights, *arguments)


def _optional(values: Tensor | None) -> NDArray[Any] | None:
    return None if values is None else viewed(values)
