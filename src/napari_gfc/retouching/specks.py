"""The smooth fill of a sparse mask, which reads only the mask's pixels and their neighbours.

Write the fill as ``level + x``. At each pixel of the mask ``Δ(level + x) = 0``, and moving the
known neighbours to the right side gives ``Δx = −Σ (neighbour − level) / step²``, with ``x = 0``
outside. That is solved with the specks packed side by side.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray

from napari_gfc.runtime.host import HostArray
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.masked import solve_inside
from napari_gfc.solver.parts import Indices, sheets


def fill_specks(
    pixels: HostArray, inside: NDArray[np.bool_], spacing: Sequence[float], tolerance: float
) -> tuple[Indices, HostArray] | None:
    """The mask's flat indices, and their smooth fill in each channel of ``(channels, *solved)``.

    It is `None` if the mask is not sparse, or if a missing pixel lies beside it.
    """
    flat, dtype = pixels.reshape(len(pixels), -1), np.result_type(pixels, np.float32)
    weights = np.repeat(np.power(spacing, -2.0), 2).astype(dtype)
    packed, fillings = sheets(inside), []
    for shape, indices, places in packed:
        neighbours = stencils(indices, inside.shape)[1:]
        directions, members = np.divmod(np.flatnonzero(~inside.take(neighbours)), len(indices))
        rim = flat.take(neighbours[directions, members], 1).astype(dtype)
        if not np.isfinite(rim).all():
            return None
        level = rim.mean(1, np.float64, keepdims=True).astype(dtype)
        laplacian, mask = np.zeros((len(flat), *shape), dtype), np.zeros(shape, bool)
        mask.ravel()[places] = True
        for plane, terms in zip(laplacian, (rim - level) * weights[directions], strict=True):
            np.subtract.at(plane.ravel(), places[members], terms)
        equation = Equation(shape, tuple(spacing))
        x = solve_inside(torch.from_numpy(laplacian), torch.from_numpy(mask), equation, tolerance)
        fillings.append(x.flatten(1).numpy().take(places, 1) + level)
    if not packed:
        return None
    return np.concatenate([sheet.pixels for sheet in packed]), np.concatenate(fillings, 1)


def stencils(pixels: Indices, shape: Sequence[int]) -> Indices:
    """``(1 + 2 * ndim, n)``: the flat indices, then their previous and next along each axis.

    Where the border leaves a pixel no neighbour, it stands in for that neighbour itself.
    """
    rows, stride, rest = [pixels], math.prod(shape), pixels
    for length in shape:
        stride //= length
        position = rest // stride
        rest = rest - position * stride
        rows += [
            np.where(position > 0, pixels - stride, pixels),
            np.where(position < length - 1, pixels + stride, pixels),
        ]
    return np.stack(rows)
