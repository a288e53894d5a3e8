"""A first guess for a hole, from the places whose surroundings match its whole rim.

A patch sees only one side of a hole, so an outline that crosses the hole may be broken off. The
whole rim sees both sides. Its distance from the image ``f`` at every shift ``s``,

    Σ w(p) (f(p + s) − f(p))² = (w ⋆ f²)(s) − 2 (w f ⋆ f)(s) + Σ w f²,

is a sum of correlations, which the Fourier transform gives at once.
"""

import itertools
import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from napari_gfc.retouching.fills import grown

_RIM_WIDTH = 3  # Pixels.
_HOLE_WEIGHT = 0.02  # Enough to reject a place with a foreign object in its middle.
_MATCHES = 4  # How many of the best places are averaged.
_MAX_COST = 0.4  # As a share of the rim's variance. A poorer match would bring in foreign shapes.


def fill_in_parts(
    features: Tensor, hole: Tensor, known: Tensor, length: int, margin: int
) -> Tensor:
    """`fill_by_rim_matching` for each part of a hole, of at most `length`, within its `margin`."""
    (bounds,) = ndimage.find_objects(hole.numpy().view(np.uint8))
    result, part = features.clone(), torch.zeros_like(hole)
    for tile in itertools.product(*(_even_slices(side, length) for side in bounds)):
        if hole[tile].any():
            part[tile], box = hole[tile], grown(tile, margin)
            result[:, *box] = fill_by_rim_matching(result[:, *box], part[box], known[box])
            part[tile] = False
    return result


def _even_slices(side: slice, longest: int) -> list[slice]:
    count = math.ceil((side.stop - side.start) / longest)
    cuts = np.linspace(side.start, side.stop, count + 1).round().astype(int).tolist()
    return list(itertools.starmap(slice, itertools.pairwise(cuts)))


def fill_by_rim_matching(features: Tensor, hole: Tensor, known: Tensor) -> Tensor:
    """``(features, *solved)`` with the mean of the best places in its hole, if they match well."""
    axes = tuple(range(-hole.ndim, 0))
    near = hole.new_tensor(ndimage.binary_dilation(hole.cpu().numpy(), iterations=_RIM_WIDTH))
    weights = torch.where(known, 1.0, _HOLE_WEIGHT).where(near, 0)[None]
    centred = features - (weights * features).sum(axes, keepdim=True) / weights.sum()
    squares = centred.square().sum(0, keepdim=True)
    variance = (weights * squares).sum()
    costs = variance + _correlation(weights, squares) - 2 * _correlation(weights * centred, centred)

    forbidden = ~known
    for axis in axes:  # Forbid the first row and column, so that no match wraps round.
        forbidden.select(axis, 0).fill_(True)
    costs[_correlation(near[None].float(), forbidden[None].float()) > 0.5] = math.inf
    lowest, places = costs.flatten().topk(_MATCHES, largest=False)
    shifts = np.unravel_index(places[lowest < _MAX_COST * variance].cpu().numpy(), hole.shape)
    copies = [features.roll(tuple(shift), axes) for shift in (-np.transpose(shifts)).tolist()]
    return torch.where(hole, torch.stack(copies).mean(0), features) if copies else features


def _correlation(kernels: Tensor, images: Tensor) -> Tensor:
    """``Σ kernel(p) image(p + s)`` at every shift, periodic, and summed over the first axis."""
    first, second = (torch.fft.rfftn(each, images.shape[1:]) for each in (kernels, images))
    return torch.fft.irfftn((first.conj() * second).sum(0), images.shape[1:])
