"""Joining the copied pieces of a texture fill by their gradients.

Pasted as they are, the pieces would meet in steps. So each link takes the difference ``g`` of its
source, and the result is ``u = p + d``, where ``p`` holds the pasted pixels, and

    div(w ∇d) = div(w (g − ∇p))  inside the hole,   d = 0 outside.

The weight ``w`` is high in even areas, where a change would show, and low in rough ones. It is
nearly 0 where two pieces differ by far more than the light can explain, as sky and rock do. Such
a step stays a step, feathered over a few pixels, instead of being smeared over both its sides.

A slanting stroke fills little of its box, so links are kept in lists.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from napari_gfc.retouching.fills import Marks, grown
from napari_gfc.retouching.specks import stencils
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.filters import smooth
from napari_gfc.solver.masked import solve_inside
from napari_gfc.solver.parts import Indices
from napari_gfc.solver.weighted import solve_weighted

_ROUGHNESS_WINDOW = 5  # Pixels. Roughness is the mean squared difference in this window.
_NOISE_QUANTILE, _NOISE_FACTOR = 0.2, 4.0  # Noise is so many times this quantile of the roughness,
_MIN_NOISE = 1e-4  # and at least this share of the fill's variance.
# A squared mismatch halves a link's weight at the sum of these multiples of variance and noise.
_STEP_PER_VARIANCE, _STEP_PER_NOISE = 0.1, 4.0
_MIN_WEIGHT = 1e-5  # Of a link.
_FEATHER = 1.25  # Pixels.
_TOLERANCE = 3e-3  # Of the solves, as a share of the largest change or value.


class _Links:
    """The links that touch a hole and no missing pixel. Their ends are flat indices."""

    def __init__(self, hole: Marks, known: Marks, spacing: Sequence[float], like: Tensor) -> None:
        self.shape, inside = hole.shape, np.flatnonzero(hole)
        around = stencils(inside, hole.shape)
        before, after = around[1::2], around[2::2]
        enters, leaves = known.take(before), (after != inside) & (hole | known).take(after)
        self.axes = np.append(np.nonzero(enters)[0], np.nonzero(leaves)[0])
        own = np.broadcast_to(inside, before.shape)
        self.starts = torch.from_numpy(np.append(before[enters], own[leaves])).to(like.device)
        self.ends = torch.from_numpy(np.append(own[enters], after[leaves])).to(like.device)
        self.stiffness = like.new_tensor(np.power(spacing, -2.0)[self.axes])

    def differences(self, planes: Tensor) -> Tensor:
        """``(channels, links)``, of ``(channels, ...)``."""
        return planes.flatten(1)[:, self.ends] - planes.flatten(1)[:, self.starts]

    def divergence(self, flux: Tensor) -> Tensor:
        """``(channels, *shape)``, of ``(channels, links)``."""
        sums = flux.new_zeros((len(flux), math.prod(self.shape)))
        sums.index_add_(1, self.starts, flux).index_add_(1, self.ends, -flux)
        return sums.view(-1, *self.shape)

    def as_field(self, numbers: Tensor) -> Tensor:
        """A number for each link, laid out as a gradient is."""
        field = numbers.new_zeros((len(self.shape), math.prod(self.shape)))
        field[self.axes, self.starts] = numbers
        return field.view(-1, *self.shape)


def joined(
    values: Tensor,
    hole: Marks,
    known: Marks,
    origins: Indices,
    spacing: Sequence[float],
    *,
    relight: bool,
) -> Tensor:
    """The hole's pixels, ``(channels, pixels)``, with the differences found at `origins`.

    They stay within the range of the copied pixels and those beside the hole. With `relight`, the
    copied pixels are first moved to the level of those.
    """
    (bounds,) = ndimage.find_objects(hole.view(np.uint8))
    box, flat = grown(bounds, 1), values.flatten(1)
    links, pixels = _Links(hole[box], known[box], spacing, values), flat[:, origins[hole]]
    if not len(links.axes):
        return pixels
    inside, own = torch.from_numpy(hole[box]).to(values.device), values[:, *box].clone()
    ends = torch.cat([links.starts, links.ends])
    rim, sources = ends[~inside.flatten()[ends]], flat.new_tensor(origins[box], dtype=torch.long)
    beside = own.flatten(1)[:, rim]
    if relight and len(rim):
        pixels = pixels + (beside - flat[:, sources.take(rim)]).mean(1, keepdim=True)
    own[:, inside] = pixels

    starts = sources.take(links.starts).cpu().numpy()
    ahead = stencils(starts, hole.shape)[2 + 2 * links.axes, np.arange(len(starts))]
    copied = flat[:, ahead] - flat[:, starts]
    mismatch, seen = copied - links.differences(own), torch.cat([pixels, beside], 1)
    weights = _weights(links, seen.detach(), copied.detach(), mismatch.detach()) * links.stiffness
    laplacian, field = links.divergence(mismatch * weights), links.as_field(weights)
    change = solve_weighted(laplacian, field, None, inside, tolerance=_TOLERANCE)

    low, high = seen.amin(1, keepdim=True), seen.amax(1, keepdim=True)
    laplacian = links.divergence((mismatch - links.differences(change)) * links.stiffness)
    equation = Equation(inside.shape, tuple(spacing), reach=_FEATHER)
    feathering = solve_inside(laplacian, inside, equation, _TOLERANCE * (high - low).max().item())
    return (pixels + change[:, inside] + feathering[:, inside]).clamp(low, high)


def _weights(links: _Links, pixels: Tensor, copied: Tensor, mismatch: Tensor) -> Tensor:
    """How firmly each link keeps its copied difference."""
    variance = pixels.var(1, correction=0).mean()
    if variance < torch.finfo(pixels.dtype).tiny / _MIN_NOISE:
        return torch.ones_like(copied[0])
    roughness = links.as_field(copied.square().mean(0)).mean(0)
    for axis in range(-roughness.ndim, 0):
        roughness = smooth(roughness, axis, [1 / _ROUGHNESS_WINDOW] * _ROUGHNESS_WINDOW)
    roughness = roughness.take(links.starts)
    quiet = roughness.kthvalue(math.ceil(_NOISE_QUANTILE * len(roughness))).values
    noise = _NOISE_FACTOR * quiet + _MIN_NOISE * variance
    steps = mismatch.square().mean(0) / (_STEP_PER_VARIANCE * variance + _STEP_PER_NOISE * noise)
    return 1 / (1 + roughness / noise) / (1 + steps.square()) + _MIN_WEIGHT
