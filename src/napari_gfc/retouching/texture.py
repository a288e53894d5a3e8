"""The fill "texture": copying matching surroundings into a hole, joined by their gradients.

A hole is filled from coarse to fine. At the coarsest scale it is hardly wider than a patch, so
lines that enter it are carried across; `rims` gives the first guess. At each scale, two steps
alternate (Wexler et al., 2007): every patch over the hole finds its best match in the
surroundings, and the hole becomes the mean of those matches. Reducing an image erases its grain,
so patches are also compared by the mean size of the full image's differences (Newson et al., 2017).

Means are blurred, so they only guide the search. In the end each link takes the difference ``g``
of one source, and the result is ``u = m + d``, where ``m`` is the smooth fill, and

    div(w ∇d) = div(w (g − ∇m))  inside the hole,   d = 0 outside.

The weight ``w`` is small where the copied pixels meet in a strong step. A mismatch then goes into
that edge, instead of being smeared over both its sides.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from napari_gfc.arrays.indexing import Box
from napari_gfc.chunked.local import local
from napari_gfc.retouching.fills import fill_margin, grown, hole_depth
from napari_gfc.retouching.patches import Patches
from napari_gfc.retouching.rims import fill_by_rim_matching
from napari_gfc.retouching.specks import stencils
from napari_gfc.runtime.interrupts import checkpoint
from napari_gfc.solver.differences import divergence, gradient, touching
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.filters import smooth
from napari_gfc.solver.masked import solve_inside
from napari_gfc.solver.weighted import solve_weighted

_PATCH_SIDES = (8, 4)  # The first that fits in the surroundings. Volumes take only the last.
_COARSEST_DEPTH = 6  # The hole's depth, in pixels, at which the search starts.
_MIN_SOURCES = 16  # The fewest wholly known patches that a scale is searched with.
_MIN_PATCHES_TO_HALVE = 4  # An axis is halved only if it is this many patches long.
_GRAIN_WINDOW = 7  # Pixels. Grain is the mean size of the differences in this window.
_GRAIN_WEIGHT = 6.0  # Of grain against three channels of colour, when patches are compared.
_GRAIN_BIAS = 1.15  # A blurred mean best matches smooth sources, so ask for more grain than it has.
_HOLE_WEIGHTS = (0.02, 0.05, 0.1)  # Of the hole's own pixels, in each round of the search.
_MIN_TILE, _TILE_DEPTHS = 128, 6  # A tile's side is the longer of these, in pixels and in depths.
_STRONG_STEP = 20.0  # A squared step of this many times the mean halves a link's weight.
_MIN_WEIGHT = 1e-3  # Of a link.
_TOLERANCE = 1e-3  # Of the final solve.


def texture_fill(
    values: Tensor,
    inside: Tensor,
    spacing: Sequence[float],
    smooth_fill: Callable[[Tensor, Tensor], Tensor],
) -> tuple[Tensor, bool]:
    """Fill each hole with the texture of its surroundings.

    Parameters
    ----------
    values : Tensor
        ``(channels, *solved)``, NaN where missing.
    inside : Tensor
        ``solved``, boolean: the holes.
    spacing : sequence of float
        The step along each solved axis.
    smooth_fill : callable
        Given values and a boolean image, it fills the values smoothly where that is true.

    Returns
    -------
    result : Tensor
        The image. Derivatives pass through the copied pixels, but not through their choice.
    complete : bool
        False if a hole stayed smooth, because too few patches around it are wholly known.
    """
    result, unfilled, complete = values.clone(), inside.clone(), True
    for box, part, depth in _holes(inside.cpu().numpy()):
        checkpoint()
        hole, around = torch.from_numpy(part).to(values.device), result[(slice(None), *box)]
        missing = ~around.isfinite().all(0)
        filled = smooth_fill(around.contiguous(), unfilled[box] | missing)
        origins = _find_origins(filled.detach(), hole, ~(inside[box] | missing), depth)
        if origins is None:
            complete = False
        else:
            _paste_gradients(filled, hole, origins, spacing)
        around.copy_(torch.where(hole, filled, around))
        unfilled[box] &= ~hole
    return result, complete


def _holes(inside: NDArray[np.bool_]) -> Iterator[tuple[Box, NDArray[np.bool_], int]]:
    """Each hole's surroundings, its mask on those, and its depth.

    A long scratch comes in tiles, so that each part is filled from what is near it.
    """
    labels, _ = ndimage.label(inside, np.ones((3,) * inside.ndim))
    for label, bounds in enumerate(ndimage.find_objects(labels), 1):
        depth = hole_depth(labels[grown(bounds, 1)] == label)
        longest, margin = max(_MIN_TILE, _TILE_DEPTHS * depth), fill_margin("texture", depth)
        for tile in itertools.product(*(_even_slices(side, longest) for side in bounds)):
            if (labels[tile] == label).any():
                box = grown(tile, margin)
                part = np.zeros(labels[box].shape, bool)
                pairs = zip(tile, box, strict=True)
                where = tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)
                part[where] = labels[tile] == label
                yield box, part, depth


def _even_slices(side: slice, longest: int) -> list[slice]:
    count = math.ceil((side.stop - side.start) / longest)
    cuts = np.linspace(side.start, side.stop, count + 1).round().astype(int).tolist()
    return list(itertools.starmap(slice, itertools.pairwise(cuts)))


def _find_origins(values: Tensor, hole: Tensor, known: Tensor, depth: int) -> Tensor | None:
    """The flat index that each pixel takes its differences from, if anything can be copied."""
    for side in _PATCH_SIDES[-1:] if hole.ndim > 2 else _PATCH_SIDES:
        if (finest := Patches(hole, known, side)).source_count >= _MIN_SOURCES:
            break
    else:
        return None
    scales = [(finest, _features(values, known), [1] * hole.ndim)]
    while depth > _COARSEST_DEPTH:
        factors = [2 if length >= _MIN_PATCHES_TO_HALVE * side else 1 for length in hole.shape]
        coarse_hole, unknown = _halved(torch.stack([hole, ~known]).float(), factors) > 0
        patches = Patches(coarse_hole, ~unknown, side)
        if max(factors) == 1 or patches.source_count < _MIN_SOURCES:
            break
        hole, known, depth = coarse_hole, ~unknown, math.ceil(depth / 2)
        scales.append((patches, _halved(scales[-1][1], factors), factors))

    patches, features, factors = scales.pop()
    # The smooth fill has no grain, and would match only smooth sources. So fill in the grain too.
    unit = (1.0,) * hole.ndim
    minus_laplacian = -divergence(gradient(features, unit), unit)
    guess = features + solve_inside(minus_laplacian, hole, Equation(hole.shape, unit))
    image = _as_rows(fill_by_rim_matching(guess, hole, known))
    gains = image.new_tensor([1.0] * len(values) + [_GRAIN_BIAS] * hole.ndim)
    image[patches.hole] *= gains
    for hole_weight in _HOLE_WEIGHTS:
        patches.search(image, hole_weight)
        patches.refine(image, hole_weight)
        patches.vote(image, gains)
    while scales:
        coarse, scale = image.view(*features.shape[1:], -1), patches.hole.new_tensor(factors)
        scales[-1][0].inherit(patches, factors)
        patches, features, factors = scales.pop()
        image = _as_rows(features)
        positions = torch.stack(torch.unravel_index(patches.hole, features.shape[1:]), 1)
        image[patches.hole] = coarse[(positions // scale).unbind(1)]
        patches.vote(image, gains)
        patches.refine(image, _HOLE_WEIGHTS[-1])
        if scales:
            patches.vote(image, gains)
    return patches.origins()


def _features(values: Tensor, known: Tensor) -> Tensor:
    """The channels, scaled to about ±1, and the local size of their differences on each axis."""
    unit = (1.0,) * known.ndim
    mean = values.flatten(1).mean(1).view(-1, *[1] * known.ndim)
    low, high = values.flatten(1).aminmax(dim=1)
    largest = torch.maximum(high - mean.flatten(), mean.flatten() - low).max()

    def step(values: Tensor, known: Tensor) -> Tensor:
        colours = ((values - mean) / largest.clamp_min(torch.finfo(values.dtype).tiny)).float()
        measured = (~touching(~known, known.ndim)).float()
        sums = torch.stack([gradient(colours, unit).abs_().mean(1) * measured, measured])
        for axis in range(-known.ndim, 0):
            sums = smooth(sums, axis, [1.0] * _GRAIN_WINDOW)
        grain = sums[0] / sums[1].clamp_min(1)
        return torch.cat([colours, grain * (_GRAIN_WEIGHT * math.sqrt(len(values) / 3))])

    halo, channels = _GRAIN_WINDOW // 2 + 1, len(values) + known.ndim
    return local(step, values, known, ndim=known.ndim, halo=halo, channels=channels).float()


def _as_rows(features: Tensor) -> Tensor:
    return features.flatten(1).T.contiguous()


def _halved(planes: Tensor, factors: Sequence[int]) -> Tensor:
    """Average pairs of pixels along the axes whose factor is 2. An odd last pixel stays."""
    for axis, factor in enumerate(factors, 1):
        if factor == 2:
            lines = planes.movedim(axis, 0)
            pairs = torch.cat([(lines[:-1:2] + lines[1::2]) / 2, lines[len(lines) // 2 * 2 :]])
            planes = pairs.movedim(0, axis)
    return planes.contiguous()


def _paste_gradients(
    values: Tensor, hole: Tensor, origins: Tensor, spacing: Sequence[float]
) -> None:
    """Change `values` inside the hole, so that they have the differences found at `origins`."""
    (bounds,) = ndimage.find_objects(hole.cpu().numpy().view(np.uint8))
    box = grown(bounds, 1)
    inside, part = hole[box], values[(slice(None), *box)]
    sources, flat = origins.view(hole.shape)[box], values.flatten(1)
    ahead = stencils(sources.flatten().cpu().numpy(), hole.shape)[2::2]
    lengths = values.new_tensor(spacing).view(-1, *[1] * hole.ndim)
    copied = torch.stack([flat[:, each].view(part.shape) for each in ahead]) - flat[:, sources]
    copied = copied / lengths[:, None]
    pasted = torch.where(inside, flat[:, sources], part).detach()
    steps = gradient(pasted, spacing).square().mean(1) / copied.detach().square().mean()
    weights = 1 / (1 + steps.nan_to_num(0) / _STRONG_STEP) + _MIN_WEIGHT
    flux = (copied - gradient(part, spacing)) * weights[:, None]
    laplacian = divergence(flux, spacing)
    part += solve_weighted(laplacian, weights / lengths**2, None, inside, tolerance=_TOLERANCE)
