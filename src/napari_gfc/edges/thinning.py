"""Non-maximum suppression: keeping only the crest of each edge, in any number of axes.

Across an edge, the map curves down most steeply. So the direction across it is the leading
eigenvector of minus the Hessian of the blurred map, found by squaring that matrix four times, which
needs no eigensolver and works in any dimension. A pixel is on the crest if the map, interpolated
one step along that direction, is no higher on either side.

References
----------
Canny, "A computational approach to edge detection", IEEE Transactions on Pattern Analysis and
Machine Intelligence 8(6), 1986.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from napari_gfc.arrays.kinds import Work
from napari_gfc.chunked.local import local
from napari_gfc.solver.filters import extend, gaussian, gaussian_radius, smooth

_SIGMA = 1.5
_CREST_DISTANCE = 4.0  # Pixels. Slope over curvature is the distance to the top of a parabola.
_CENTRAL_DIFFERENCE = (-0.5, 0.0, 0.5)

HALO = gaussian_radius(_SIGMA) + 2
"""No output depends on a pixel further off than this."""


def thinned(edges: Work, spacing: Sequence[float]) -> Work:
    """Zero every pixel of ``(1, *solved)`` that is lower than a neighbour across the edge."""

    def step(edges: Tensor) -> Tensor:
        return edges * _crests(edges.detach(), spacing)

    return local(step, edges, ndim=len(spacing), halo=HALO)


def _crests(edges: Tensor, spacing: Sequence[float]) -> Tensor:
    """Whether each pixel lies on a crest."""
    blurred = gaussian(edges, _SIGMA, spacing)
    axes = range(-len(spacing), 0)
    slopes = [smooth(blurred, axis, _CENTRAL_DIFFERENCE) for axis in axes]
    curvature = [[-smooth(slope, axis, _CENTRAL_DIFFERENCE) for axis in axes] for slope in slopes]
    normal = _normal(curvature)
    # A little blur joins a ragged crest; the wider blur picks the middle of a flat top.
    height = gaussian(edges, _SIGMA / 2, spacing) + blurred / 4
    extended = functools.reduce(lambda v, axis: extend(v, axis, 1), range(1, edges.ndim), height)
    # Interpolate the rise one step ahead and one behind, from the pixels round each.
    ahead, behind = torch.zeros_like(height), torch.zeros_like(height)
    shares = [{-1: (-a).relu(), 0: 1 - a.abs(), 1: a.relu()} for a in normal]
    for offset in filter(any, itertools.product((-1, 0, 1), repeat=len(spacing))):
        weight = math.prod(share[step] for share, step in zip(shares, offset, strict=True))
        for rise, sign in ((ahead, 1), (behind, -1)):
            box = (
                slice(1 + sign * o, 1 + sign * o + n)
                for o, n in zip(offset, edges.shape[1:], strict=True)
            )
            rise += weight * (extended[(slice(None), *box)] - height)
    # Of two equal pixels the first stays: it holds the forward difference between them.
    tie = height * 1e-5
    # The flank of a curved edge also curves down, along the edge. Its slope gives it away.
    total_curvature = functools.reduce(torch.add, (row[i] for i, row in enumerate(curvature)))
    near_crest = functools.reduce(torch.hypot, slopes).abs() < _CREST_DISTANCE * total_curvature
    return (ahead <= tie) & (behind < -tie) & near_crest


def _normal(curvature: list[list[Tensor]]) -> list[Tensor]:
    """The direction in which the map bends down most, as a step to the next ring of pixels."""
    axes = range(len(curvature))
    # Shifted to be positive, a matrix's high powers hold only its leading eigenvector.
    bound = functools.reduce(torch.add, (entry.abs() for row in curvature for entry in row)) + 1e-20
    power = [[curvature[i][j] / bound + (i == j) for j in axes] for i in axes]
    for _ in range(4):
        power = [
            [sum((row[k] * power[k][j] for k in axes[1:]), row[0] * power[0][j]) for j in axes]
            for row in power
        ]
    vector, longest = power[0], power[0][0]
    for i in axes[1:]:
        better = power[i][i] > longest
        vector = [torch.where(better, new, old) for new, old in zip(power[i], vector, strict=True)]
        longest = torch.maximum(power[i][i], longest)
    return [entry / longest for entry in vector]
