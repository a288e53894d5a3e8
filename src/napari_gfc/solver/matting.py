"""The solve with the matting Laplacian (Levin, Lischinski and Weiss, 2008), on the host.

In each window ``k`` of 3×3 pixels, the matte is taken to be a linear function of the colour. With
that function eliminated, the misfit is ``αᵀ L α``, where

    Lᵢⱼ = Σₖ δᵢⱼ − (1 + (Iᵢ − μₖ)ᵀ (Σₖ + ε)⁻¹ (Iⱼ − μₖ)) / 9

over the windows that hold both pixels; ``μₖ`` and ``Σₖ`` are a window's mean and covariance. So a
row of ``L`` is a stencil of 5×5. Some of its links are negative, which `solver.weighted` cannot
take. They are what lets the matte follow a hair through its mixed pixels.

The unknown pixels are a band along an outline. Only the *runs* of `RUN` pixels in a row that hold
any are stored, so time and memory follow the band's area.
"""

import numpy as np
from numpy.typing import NDArray

from napari_gfc.runtime.interrupts import checkpoint
from napari_gfc.solver.backend import compiled_twin
from napari_gfc.solver.runs import CENTRE, RUN, STENCIL, WINDOW, Floats

_RIM = 2  # The reach of a stencil.
_SOLVED = 1e-11  # The mean squared residual over the diagonal, at which no count would change.


def solve_matting(
    colours: Floats,
    start: Floats,
    unknown: NDArray[np.bool_],
    pull: Floats,
    wanted: Floats,
    damping: float,
    steps: int,
) -> Floats:
    """Lower ``αᵀ L α + Σ pull (α − wanted)²`` by some `steps` of conjugate gradients.

    `colours` is ``(3, rows, columns)``, and a window that holds a NaN is left out. The matte
    begins as `start`, and changes only where it is `unknown`. `pull`, which is positive, `wanted`
    and the result hold those pixels alone, in the order of ``start[unknown]``. `damping` is ``ε``.
    """
    margins = (_RIM, _RIM), (_RIM, _RIM + RUN + -(start.shape[1] + 2 * _RIM) % RUN)
    free = np.pad(unknown, margins)
    width, runs = free.shape[1], np.roll(free, -_RIM).reshape(-1, RUN)
    chosen = np.flatnonzero(runs.any(1))
    firsts, free = chosen * RUN + _RIM, runs[chosen]
    stencils = matting_stencils(
        np.pad(colours, [(0, 0), *margins], constant_values=np.nan), firsts, damping
    )
    plane, x, residual = np.pad(start, margins), *np.zeros((2, *free.shape), np.float32)
    x[free], residual[free] = start[unknown], pull * wanted
    stencils[:, CENTRE][free] += pull
    residual -= stencil_product(stencils, firsts, plane, None)
    # Fixed pixels get no share of any direction, so what the product gives there is never used.
    scales = np.divide(1, stencils[:, CENTRE], out=np.zeros_like(x), where=free)
    plane = np.zeros((len(plane), width), np.float32)
    direction, before = np.zeros_like(x), 1.0
    for _ in range(steps):
        checkpoint()
        error = scales * residual
        if not (now := _dot(error, residual)) > _SOLVED * len(pull):
            break
        direction *= now / before
        direction += error
        product = stencil_product(stencils, firsts, plane, direction)
        if not (curvature := _dot(direction, product)) > 0:
            break
        x += now / curvature * direction
        residual -= now / curvature * product
        before = now
    return x[free]


def _dot(first: Floats, second: Floats) -> float:
    """Not by BLAS, whose sum would depend on its number of threads."""
    return float(np.einsum("ij,ij->i", first, second).sum())


@compiled_twin
def matting_stencils(colours: Floats, firsts: NDArray[np.intp], damping: float) -> Floats:
    """The rows of ``L``, ``(runs, 25, RUN)``, for the runs that begin at these flat indices."""
    width, flat = colours.shape[2], colours.reshape(3, -1).T
    stencils = np.zeros((len(firsts), len(STENCIL), RUN), np.float32)
    pixels = firsts[:, None] + np.arange(RUN)
    for y, x in WINDOW:
        window = np.stack([flat[pixels + (y + v) * width + x + u] for v, u in WINDOW], -2)
        whole = np.isfinite(window).all((-2, -1))
        window = np.where(whole[..., None, None], window, 0).astype(np.float64)
        window -= window.mean(-2, keepdims=True)
        covariance = window.mT @ window / 9 + damping * np.eye(3)
        own = window[..., WINDOW.index((-y, -x)), :, None]
        links = (1 + (window @ np.linalg.solve(covariance, own))[..., 0]) / 9
        stencils[:, CENTRE] += whole
        for number, (v, u) in enumerate(WINDOW):
            stencils[:, STENCIL.index((y + v, x + u))] -= whole * links[..., number]
    return stencils


@compiled_twin
def stencil_product(
    stencils: Floats, firsts: NDArray[np.intp], plane: Floats, x: Floats | None
) -> Floats:
    """The stencils' product with `plane`, ``(runs, RUN)``. The runs `x` are first written to it."""
    flat, pixels = plane.reshape(-1), firsts[:, None] + np.arange(RUN)
    if x is not None:
        flat[pixels] = x
    product = np.zeros(pixels.shape, np.float32)
    for number, (v, u) in enumerate(STENCIL):
        product += stencils[:, number] * flat[pixels + (v * plane.shape[1] + u)]
    return product
