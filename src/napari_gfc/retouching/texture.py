"""The fill "texture": copying matching surroundings into a hole, joined by their gradients.

`synthesis` chooses a source for each pixel. Pasted as they are, the pieces would meet in steps. So
each link takes the difference ``g`` of its source, and the result is ``u = p + d``, where ``p``
holds the pasted pixels, and

    div(w ∇d) = div(w (g − ∇p))  inside the hole,   d = 0 outside.

The weight ``w`` is high in even areas, where a change would show, and low in rough ones. It is
nearly 0 where two pieces differ by far more than the light can explain, as sky and rock do. Such
a step stays a step, feathered over a few pixels, instead of being smeared over both its sides.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from napari_gfc.arrays.indexing import Box
from napari_gfc.retouching.fills import NoSurroundingsError, fill_margin, grown, hole_depth
from napari_gfc.retouching.specks import stencils
from napari_gfc.retouching.synthesis import Marks, find_origins
from napari_gfc.runtime.interrupts import checkpoint
from napari_gfc.solver.differences import divergence, gradient, touching
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.filters import smooth
from napari_gfc.solver.masked import solve_inside
from napari_gfc.solver.parts import Indices
from napari_gfc.solver.weighted import solve_weighted

_SOURCE_PER_HOLE = 8  # A hole's surroundings grow until they hold so many times its area to copy.
_MIN_SOURCE_AREA = 4096  # Or this many pixels, if that is more.
_ROUGHNESS_WINDOW = 5  # Pixels. Roughness is the mean squared difference in this window.
_NOISE_QUANTILE, _NOISE_FACTOR = 0.2, 4.0  # Noise is so many times this quantile of the roughness,
_MIN_NOISE = 1e-4  # and at least this share of the fill's variance.
# A squared mismatch halves a link's weight at the sum of these multiples of variance and noise.
_STEP_PER_VARIANCE, _STEP_PER_NOISE = 0.1, 4.0
_FEATHER = 1.25  # Pixels.
_MIN_WEIGHT = 1e-5  # Of a link.
_TOLERANCE = 3e-3  # Of the solves, as a share of their largest change.


def texture_fill(
    values: Tensor,
    inside: Marks,
    spacing: Sequence[float],
    smooth_fill: Callable[[Tensor, Tensor], Tensor],
    source: Marks | None = None,
    seed: int = 0,
) -> tuple[Tensor, bool]:
    """Fill each hole with the texture of its surroundings.

    Parameters
    ----------
    values : Tensor
        ``(channels, *solved)``, NaN where missing.
    inside : array
        ``solved``, boolean: the holes.
    spacing : sequence of float
        The step along each solved axis.
    smooth_fill : callable
        Given values and a boolean image, it fills the values smoothly where that is true.
    source : array, optional
        ``solved``, boolean: what may be copied.
    seed : int
        That of the search's random numbers.

    Returns
    -------
    result : Tensor
        The image. Derivatives pass through the copied pixels, but not through their choice.
    complete : bool
        False if a hole stayed smooth, because too few patches around it are wholly known.

    Raises
    ------
    ValueError
        If a `source` holds too few patches.
    """
    result, complete = values.clone(), True
    known = ~inside & np.isfinite(values.detach().sum(0).cpu().numpy())
    allowed = known if source is None else known & source
    labels, _ = ndimage.label(inside, np.ones((3,) * inside.ndim))
    for label, bounds in enumerate(ndimage.find_objects(labels), 1):
        checkpoint()
        hole = labels[grown(bounds, 1)] == label
        depth, area = hole_depth(hole), np.count_nonzero(hole)
        box = grown(bounds, fill_margin("texture", depth))
        if source is not None:
            box = _with_enough_source(bounds, fill_margin("texture", depth), area, allowed)
        hole, around = labels[box] == label, values[:, *box]
        if not known[box].any():
            raise NoSurroundingsError
        origins = find_origins(around.detach().cpu(), hole, known[box], allowed[box], depth, seed)
        if origins is None and source is not None:
            raise ValueError(
                "source has nothing to copy; outside the mask, and on pixels that are not missing, "
                "it must mark an area at least 8 pixels wide in every plane that is healed"
            )
        if origins is None:
            complete, unknown = False, torch.from_numpy(~known[box]).to(values.device)
            filling = smooth_fill(around.contiguous(), unknown)[:, hole]
        else:
            filling = _pasted(
                around, hole, known[box], origins, spacing, relight=source is not None
            )
        result[:, *box][:, hole] = filling
    return result, complete


def _with_enough_source(bounds: Box, margin: int, area: int, allowed: Marks) -> Box:
    """A hole's box, with the margin doubled until it holds plenty to copy, or all there is."""
    wanted = min(max(_SOURCE_PER_HOLE * area, _MIN_SOURCE_AREA), np.count_nonzero(allowed))
    while np.count_nonzero(allowed[grown(bounds, margin)]) < wanted:
        margin *= 2
    return grown(bounds, margin)


def _pasted(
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
    inside, outside = (torch.from_numpy(each[box]).to(values.device) for each in (hole, known))
    linked = touching(inside, hole.ndim) & ~touching(~(inside | outside), hole.ndim)
    near = ndimage.binary_dilation(hole[box]) & (hole | known)[box]
    sources, pixels = origins[box][near], flat[:, origins[hole]]
    if relight and (rim := near & known[box]).any():
        offsets = values[:, *box][:, rim] - flat[:, origins[box][rim]]
        pixels = pixels + offsets.mean(1, keepdim=True)

    pasted = values[:, *box].where(outside, 0)
    pasted[:, inside] = pixels
    copied = pasted.new_zeros((hole.ndim, *pasted.shape))
    for axis, ahead in enumerate(stencils(sources, hole.shape)[2::2]):
        copied[axis][:, near] = (flat[:, ahead] - flat[:, sources]) / spacing[axis]
    copied = copied.where(linked[:, None], 0)
    mismatch = (copied - gradient(pasted, spacing)).where(linked[:, None], 0)

    seen = pasted[:, near]
    weights = _link_weights(seen.detach(), copied.detach(), mismatch.detach(), linked)
    lengths = values.new_tensor(spacing).view(-1, *[1] * hole.ndim)
    laplacian = divergence(mismatch * weights[:, None], spacing)
    change = solve_weighted(laplacian, weights / lengths**2, None, inside, tolerance=_TOLERANCE)
    steps = divergence((mismatch - gradient(change, spacing)).where(linked[:, None], 0), spacing)
    low, high = seen.amin(1, keepdim=True), seen.amax(1, keepdim=True)
    equation = Equation(inside.shape, tuple(spacing), reach=_FEATHER)
    feathering = solve_inside(steps, inside, equation, _TOLERANCE * (high - low).max().item())
    return (pixels + (change + feathering)[:, inside]).clamp(low, high)


def _link_weights(pixels: Tensor, copied: Tensor, mismatch: Tensor, linked: Tensor) -> Tensor:
    """How firmly each link keeps its copied difference; 0 where it is not `linked`."""
    variance = pixels.var(1, correction=0).mean()
    if variance < torch.finfo(pixels.dtype).tiny / _MIN_NOISE:
        return linked.to(pixels.dtype)
    roughness = copied.square().mean((0, 1))
    for axis in range(-roughness.ndim, 0):
        roughness = smooth(roughness, axis, [1 / _ROUGHNESS_WINDOW] * _ROUGHNESS_WINDOW)
    samples = roughness[linked.any(0)].cpu().numpy()
    noise = _MIN_NOISE * variance
    if len(samples):
        noise += _NOISE_FACTOR * float(np.quantile(samples, _NOISE_QUANTILE))
    steps = mismatch.square().mean(1) / (_STEP_PER_VARIANCE * variance + _STEP_PER_NOISE * noise)
    return (1 / (1 + roughness / noise) / (1 + steps.square()) + _MIN_WEIGHT) * linked
