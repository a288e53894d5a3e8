"""Blurs of growing width, and the removal of noise from the gradient, scale by scale.

Each blur has the taps ``[¼, ½, ¼]`` along every axis, twice as far apart as the last one's (the
à trous transform). From the image ``s₀`` they give ``s₁ … s₄``, with σ of 0.7, 1.6, 3.2 and 6.5
pixels, and the gradient is the sum ``∇s₄ + Σ ∇(sₖ − sₖ₊₁)`` of a smooth part and four bands.

A band is needed where an outline or a spot is, and is only noise elsewhere. The evidence is

    q = (|∇(sₖ − sₖ₊₁)|² / bₖ + |∇sₖ₊₁|² / cₖ) / variance,

where ``bₖ`` and ``cₖ`` are multiples of what white noise of variance 1 gives. The second term
finds an outline however soft or faint it is, since it shows in the blurs, where noise does not.
Each band loses the share ``1 / (1 + q²)``.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.arrays.kinds import Work, padded
from napari_gfc.arrays.noise import Noise
from napari_gfc.arrays.statistics import Range
from napari_gfc.chunked.local import local
from napari_gfc.pipeline.plane import Plane
from napari_gfc.solver.backend import compiled_twin
from napari_gfc.solver.differences import divergence

# For each band, the multiples of the noise in bₖ and cₖ. They were tuned on noisy nuclei.
_SIGNIFICANT = (60, 160), (20, 25), (10, 10), (12, 10)
_MIN_VARIANCE = 0.005**2  # In ranges. Texture that is weaker than this counts as noise.

HALO = 2 ** len(_SIGNIFICANT) + 1
"""The Laplacian at a pixel depends on none further off than this."""

Taps = tuple[tuple[int, float], ...]
"""For each axis, the distance of the two outer taps in pixels, and the weight of each."""


class Band(NamedTuple):
    """The constants of one band's evidence. The arrays have an entry for each channel."""

    own_weight: float
    coarser_weight: float
    low: NDArray[np.float64]
    unit: NDArray[np.float64]
    """One over the width of the range."""
    floor: NDArray[np.float64]
    gain: NDArray[np.float64]


def blurred(plane: Plane, *levels: int) -> Plane:
    """Apply the blurs of these levels in turn. Levels 0 and 1 together have a σ of 1.6 pixels."""
    for level in levels:
        plane = plane.with_pixels(blur_once(plane, _taps(level, plane.spacing)))
    return plane


def noise_laplacian(plane: Plane, ranges: Sequence[Range], noises: Sequence[Noise]) -> Work:
    """The Laplacian of the change that takes the noise out of the gradient."""
    low, span = np.transpose([(each.low, each.span) for each in ranges]).copy()
    floor, gain, dark, correlation = np.transpose(noises).copy()
    low, laplacian = low + dark * span, None
    for level, (own, coarser) in enumerate(_SIGNIFICANT):
        own_noise, coarser_noise = _noise_gains(level, plane.spacing)
        excess = correlation if level else 1
        variance = floor * excess + _MIN_VARIANCE, gain * excess
        band = Band(1 / (own * own_noise), 1 / (coarser * coarser_noise), low, 1 / span, *variance)
        finer, plane = plane, blurred(plane, level)
        laplacian = shrink_band(finer, plane.pixels, band, laplacian)
    assert laplacian is not None
    return laplacian


@compiled_twin
def blur_once(plane: Plane, taps: Taps) -> Work:
    """One blur. Taps that are missing, or lie beyond the border, are left out of the mean."""
    margins = [(distance, distance) for distance, _ in taps]

    def step(values: Tensor) -> Tensor:
        wide = padded(values, margins, math.nan)
        change, weights = torch.zeros_like(values), torch.zeros_like(values)
        for signs in itertools.product((-1, 0, 1), repeat=len(taps)):
            neighbours, weight = wide, 1.0
            for axis, (sign, (distance, outer)) in enumerate(zip(signs, taps, strict=True), 1):
                neighbours = neighbours.narrow(axis, (1 + sign) * distance, values.shape[axis])
                weight *= outer if sign else 1 - 2 * outer
            change = change.add((neighbours - values).nan_to_num(0, 0, 0), alpha=weight)
            weights.add_(neighbours.isfinite(), alpha=weight)
        return values + change / weights.clamp_min(torch.finfo(values.dtype).eps)

    return local(step, plane.values, ndim=plane.ndim, halo=max(margins)[0])


@compiled_twin
def shrink_band(plane: Plane, coarser: Work, band: Band, total: Work | None) -> Work:
    """Add to `total`, which may be overwritten, the Laplacian of taking one band's noise out."""

    def step(values: Tensor, coarser: Tensor, total: Tensor | None) -> Tensor:
        low, unit, floor, gain = (plane.per_channel(each, values) for each in band[2:])
        coarse = plane.field(coarser)
        field = plane.field(values) - coarse
        own, smooth = ((each * unit).square().sum(0) for each in (field, coarse))
        variance = floor + gain * ((coarser - low) * unit).nan_to_num(0).relu()
        evidence = (own * band.own_weight + smooth * band.coarser_weight) / variance
        removed = divergence(field / (1 + evidence.clamp_max(1e6).square()), plane.spacing)
        return -removed if total is None else total - removed

    return local(step, plane.values, coarser, total, ndim=plane.ndim, halo=2)


def _taps(level: int, spacing: Sequence[float]) -> Taps:
    """On a coarser axis the taps lie nearer, or weigh less, for about the same width of blur."""
    widths = [2**level / step for step in spacing]
    return tuple((max(int(width), 1), min(width, 1) ** 2 / 4) for width in widths)


@functools.lru_cache(64)
def _noise_gains(level: int, spacing: tuple[float, ...]) -> tuple[float, float]:
    """The mean of ``|∇(sₖ − sₖ₊₁)|²`` and of ``|∇sₖ₊₁|²`` for white noise of variance 1.

    Each is the energy of a filter. The blurs are separable, so it is a sum of products of
    one-dimensional inner products.
    """
    products, slope_products = [], []
    for axis, step in enumerate(spacing):
        kernels = [np.pad([1.0], HALO)]
        for distance, outer in (_taps(each, spacing)[axis] for each in range(level + 1)):
            last = kernels[-1]
            kernels.append(
                last + outer * (np.roll(last, distance) + np.roll(last, -distance) - 2 * last)
            )
        pair = np.array(kernels[-2:])
        products.append(pair @ pair.T)
        slope_products.append(np.diff(pair) @ np.diff(pair).T / step**2)
    energy = np.prod(products, 0) * np.divide(slope_products, products).sum(0)
    return float(energy[0, 0] - 2 * energy[0, 1] + energy[1, 1]), float(energy[1, 1])
