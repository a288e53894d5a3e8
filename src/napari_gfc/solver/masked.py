"""The exact solve inside a mask.

``Δu − u / reach² = L`` holds at every pixel inside, ``u`` is zero outside, and the flux is zero
where the mask meets the border (Pérez et al., "Poisson Image Editing", 2003). No transform
diagonalises that. But minus its matrix is symmetric and positive definite, so conjugate gradients
solve it, and with a `multigrid` cycle as preconditioner their number of steps hardly depends on
the mask's size or shape.
"""

import contextlib

import numpy as np
import torch
from torch import Tensor

from napari_gfc.runtime.host import in_host_memory
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.green import convolve
from napari_gfc.solver.linear import is_tracked, symmetric
from napari_gfc.solver.multigrid import conjugate_gradients
from napari_gfc.solver.parts import Sheet, sheets


def solve_inside(
    laplacian: Tensor, inside: Tensor, equation: Equation, tolerance: float = 0.0
) -> Tensor:
    """Solve for ``(channels, *inside.shape)``. `laplacian` may be overwritten.

    It stops at rounding, or when a step moves no pixel by more than `tolerance`.
    """
    on_host = in_host_memory(inside)
    if (inside.numpy() if on_host else inside).all():
        return convolve(laplacian, equation, centred=True, overwrite=True)
    tracked, packed = is_tracked(laplacian), sheets(inside.numpy()) if on_host else []
    tolerance = 0.0 if tracked else tolerance

    def operator(values: Tensor) -> Tensor:
        values = (values.clone() if tracked else values).contiguous()
        with _without_autocast(values.device.type):
            if packed:
                _solve_sheets(values, packed, equation, tolerance)
            else:
                conjugate_gradients(values, inside, equation, tolerance)
        return values

    return symmetric(laplacian, operator)


def _without_autocast(device: str) -> contextlib.AbstractContextManager[object]:
    enabled = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if enabled else contextlib.nullcontext()


def _solve_sheets(
    values: Tensor, packed: list[Sheet], equation: Equation, tolerance: float
) -> None:
    flat = values.numpy().reshape(len(values), -1)
    given = [flat[:, sheet.pixels] for sheet in packed]
    flat[...] = 0
    for (shape, pixels, places), laplacian in zip(packed, given, strict=True):
        plane, inside = np.zeros((len(flat), *shape), flat.dtype), np.zeros(shape, bool)
        plane.reshape(len(flat), -1)[:, places], inside.ravel()[places] = laplacian, True
        own = equation._replace(shape=shape)
        conjugate_gradients(torch.from_numpy(plane), torch.from_numpy(inside), own, tolerance)
        flat[:, pixels] = plane.reshape(len(flat), -1)[:, places]
