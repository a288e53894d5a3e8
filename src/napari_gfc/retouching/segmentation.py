"""Finding roughly where the object is inside a loose mask.

The matte ``α`` is 0 outside the mask. Inside, it minimises

    Σ w (∇α)² + Σ |v| (α − [v > 0])²,

where the weight ``w`` of a link is small across an edge, and the vote ``v`` is the log odds that
a pixel belongs to the object. That is a random walker with priors (Grady, 2005): one weighted
solve. It is done three times, on a reduced copy:

1. Every pixel votes weakly for the object. ``α`` rises only where edges shield it from the outside.
2. Colour histograms of that first guess and of the rest vote, as in GrabCut (Rother et al., 2004).
3. They vote again, more firmly.

Each round also weakens the links over which ``α`` last changed, which sharpens it as total
variation would. A guided filter (He et al., 2013) then carries it to the full image's outline.

A stroke fixes the pixels under it. It also spreads as far as the nearest edges, by the same solve,
and all that it reaches votes with it and leaves the other side's histogram.

The constants were fitted by gradient descent on the odd-numbered photographs among ECSSD's first
200, with masks 6 to 24 pixels wider than the object's convex hull.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from napari_gfc.chunked.resampling import enlarged, reduced
from napari_gfc.edges.detect import choose_detector
from napari_gfc.retouching.colours import ColourVote, principal_axes
from napari_gfc.solver.differences import gradient, touching
from napari_gfc.solver.filters import smooth
from napari_gfc.solver.weighted import solve_weighted

_PLANE_SIDE, _VOLUME_SIDE = 224, 48  # Of the reduced copy, if its sides are equal.
_SHRINK_STEP = 1.03  # The copy's pixels grow by this factor until they are few enough.
_FITTED_SIDE = 160  # The votes were fitted at this size, and are scaled by a pixel's area.
_TOLERANCE = 0.03  # Of each solve.
_EPSILON = 1e-12  # Guards divisions.

# A link's weight is exp(−cost · edge^power − colour cost · contrast), plus the minimum.
_EDGE_COST, _EDGE_POWER, _COLOUR_COST, _MIN_WEIGHT = 7.7, 1.6, 0.8, 1e-4
_RIM_DEPTH = 0.14  # As a share of the mask's depth: nearer to the rim, the object is less likely.
# The prior log odds are a bias, plus these weights times depth, first matte and edge strength.
_PRIOR_BIAS, _PRIOR_DEPTH, _PRIOR_FIRST_MATTE, _PRIOR_EDGES = -2.1, 1.25, 1.4, 0.65
# For each round: the scale of its votes, and how much a step of the last matte weakens a link.
_FIRST_SCALE = 0.0015
_SECOND_SCALE, _SECOND_SHARPENING = 0.0004, 11
_THIRD_SCALE, _THIRD_SHARPENING = 0.008, 50
_SECOND_COLOUR_WEIGHT, _SECOND_BIAS = 2.2, -1.25
_THIRD_GUESS_SLOPE, _THIRD_GUESS_WEIGHT = 9.4, 3.2  # The second matte, steepened, votes too.
_STROKE_VOTE = 10.0  # Under a stroke. It outweighs all links.
_STROKE_DECAY = 0.003  # A stroke's reach is about 1 / √this, in pixels of the fitted size.
_REACH_WEIGHT = 4  # The log odds that a stroke adds to what it reaches.

_MIN_OUTLINE_STRENGTH = 0.3  # With a lower mean edge strength along its outline, it is no object.
_STEEPNESS = 5  # Of the matte about ½. Where no edge guides it, the solve leaves a wide ramp.
_RING_WIDTH, _MIN_REACH = 2, 0.05  # In pixels of the copy; and the reach beside which rings go.
_CRACK_WIDTH = 4  # In pixels of the copy.
_GUIDE_WINDOW, _GUIDE_DAMPING = 5, 0.01  # The guided filter's window in pixels, and its ε.
_STRETCH = 1.5  # Of the matte about ½, so that its inside is exactly 1 and its outside 0.


class Marks(NamedTuple):
    """What the user says of each pixel, as booleans of the solved shape."""

    inside: Tensor
    """The object lies within this."""
    keep: Tensor
    drop: Tensor

    def reduced(self, shape: Sequence[int]) -> "Marks":
        """The marks on a reduced copy. However thin a stroke is, it counts."""
        inside, keep, drop = (reduced(each[None].view(torch.uint8), shape)[0] for each in self)
        return Marks((inside > 0.5) | (keep > drop), keep > drop, drop > keep)


class Outline(NamedTuple):
    """Where the object is. Both are ``(1, *solved)``."""

    matte: Tensor
    depth: Tensor
    """On the reduced copy: the distance to the outline in its pixels, negative off the object."""


def segment(colours: Tensor, marks: Marks, spacing: Sequence[float]) -> Outline | None:
    """Find the object in ``(channels, *solved)``, if there is one. NaN is missing."""
    samples = _PLANE_SIDE**2 if len(spacing) <= 2 else _VOLUME_SIDE**3
    shape = working_shape(colours.shape[1:], spacing, samples)
    steps = [step * n / m for step, n, m in zip(spacing, colours.shape[1:], shape, strict=True)]
    steps = [step / min(steps) for step in steps]
    small = cast(Tensor, reduced(colours, shape))
    if not (known := small.isfinite().all(0)).any():
        return None
    mean = small[:, known].mean(1).view(-1, *[1] * len(spacing))
    if (largest := (small - mean)[:, known].abs().max()) == 0:
        return None
    small = ((small - mean) / largest).nan_to_num(0).where(known, 0)
    inside, keep, drop = (each & known for each in marks.reduced(shape))
    if not (known & ~inside).any():  # With nothing around the mask, its own rim is background.
        inside &= torch.from_numpy(ndimage.binary_erosion(inside.numpy()))
    axes = principal_axes(small)
    components = torch.tensordot(axes, small, 1)
    picture = (small if len(small) <= 3 else components).where(known, math.nan)
    edges = _edges(picture.numpy().tobytes(), picture.shape, tuple(steps))
    matte = _segment(components, edges, Marks(inside | keep, keep, drop), known, steps)
    if matte is None:
        return None
    matte = _without_cracks(((matte - 0.5) * _STEEPNESS + 0.5).clamp(0, 1)).where(~drop, 0)
    offset, gains = _guided_fit(matte, components)
    gains = torch.tensordot(axes.T, gains, 1) / largest
    fit = cast(Tensor, enlarged(torch.cat([offset - (gains * mean).sum(0), gains]), colours))
    linear = fit[:1] + (fit[1:] * colours).sum(0)
    fitted = ((linear - 0.5) * _STRETCH + 0.5).clamp(0, 1).nan_to_num(0)
    return Outline(fitted, _depth(matte > 0.5, steps)[None])


def _depth(region: Tensor, spacing: Sequence[float]) -> Tensor:
    """The signed distance to a region's outline."""
    within, beyond = (ndimage.distance_transform_edt(e.numpy(), spacing) for e in (region, ~region))
    return torch.from_numpy(np.where(region, within - 0.5, 0.5 - beyond)).float()


def working_shape(shape: Sequence[int], spacing: Sequence[float], max_samples: int) -> list[int]:
    """A shape with few enough samples, and with pixels as near to square as reducing allows."""
    sides, size = list(shape), 1.0
    while math.prod(sides) > max_samples:
        size *= _SHRINK_STEP
        sides = [min(math.ceil(n * step / size), n) for n, step in zip(shape, spacing, strict=True)]
    return sides


@functools.lru_cache(maxsize=2)  # A stroke changes neither the picture nor a preview's draft.
def _edges(data: bytes, shape: tuple[int, ...], spacing: tuple[float, ...]) -> Tensor:
    picture = torch.tensor(np.frombuffer(data, np.float32).reshape(shape))
    return choose_detector("learned_if_plane", len(spacing), len(picture)).find(picture, spacing)[0]


def _segment(
    colours: Tensor, edges: Tensor, marks: Marks, known: Tensor, spacing: Sequence[float]
) -> Tensor | None:
    """The three solves, on the reduced copy."""
    inside, keep, drop = marks
    if not inside.any():
        return None
    unit = (1.0,) * inside.ndim
    link_edges = torch.stack([(edges + edges.roll(-1, axis)) / 2 for axis in range(inside.ndim)])
    linked = ~touching(~known, inside.ndim)
    contrast = gradient(colours, unit).square().sum(1).where(linked, 0)
    contrast = (contrast / contrast.mean().clamp_min(_EPSILON)).sqrt()
    weights = torch.exp(-_EDGE_COST * link_edges**_EDGE_POWER - _COLOUR_COST * contrast)
    lengths = torch.tensor(spacing).view(-1, *[1] * inside.ndim)
    weights = (weights + _MIN_WEIGHT).where(linked, 0) / lengths**2
    area = (_FITTED_SIDE / (inside.numel() * math.prod(spacing)) ** (1 / inside.ndim)) ** 2

    def solve(votes: Tensor, previous: Tensor | None = None, sharpening: float = 0) -> Tensor:
        votes = votes.where(~keep, _STROKE_VOTE).where(~drop, -_STROKE_VOTE)
        links, start, pull = weights, None, area * votes.abs()
        if previous is not None:
            links = weights / (1 + sharpening * gradient(previous, unit).abs())
            start = previous[None]
        wanted = -pull.where(votes > 0, 0)[None]
        return solve_weighted(wanted, links, pull, inside, start=start, tolerance=_TOLERANCE)[0]

    kept, dropped = _reaches(marks, weights, area)
    colour_vote = ColourVote(colours)

    def vote(guess: Tensor) -> Tensor:
        return colour_vote(guess * (1 - dropped), ((1 - guess) * (1 - kept)).where(known, 0))

    depth = torch.tensor(ndimage.distance_transform_edt(inside.numpy(), spacing)).float()
    deep = 1 - torch.exp(-depth / (_RIM_DEPTH * depth.max()))
    first = solve(_FIRST_SCALE * inside.float())
    prior = _PRIOR_DEPTH * deep + _PRIOR_FIRST_MATTE * first + _PRIOR_EDGES * edges + _PRIOR_BIAS
    prior += _REACH_WEIGHT * (kept - dropped)

    votes = _SECOND_COLOUR_WEIGHT * vote(first * deep) + prior + _SECOND_BIAS
    second = solve(_SECOND_SCALE * votes, first, _SECOND_SHARPENING)

    guess = torch.sigmoid(_THIRD_GUESS_SLOPE * (second - 0.5)).where(inside, 0)
    votes = vote(guess) + prior + _THIRD_GUESS_WEIGHT * (guess - 0.5)
    matte = solve(_THIRD_SCALE * votes, second, _THIRD_SHARPENING).clamp(0, 1)
    if drop.any():
        matte = _without_rings(matte, dropped, keep)

    outline = (gradient((matte > 0.5).float(), unit) != 0) & linked
    has_outline = outline.any() and link_edges[outline].mean() >= _MIN_OUTLINE_STRENGTH
    return matte if has_outline or keep.any() else None


def _reaches(marks: Marks, weights: Tensor, area: float) -> Tensor:
    """For `keep` and for `drop`: from 1 under a stroke to 0 far from it, or beyond an edge."""
    if not (stroked := marks.keep | marks.drop).any():
        return torch.zeros((2, *stroked.shape))
    pull = area * torch.where(stroked, _STROKE_VOTE, _STROKE_DECAY)
    wanted = pull * (marks.drop.float() - marks.keep.float())
    signed = solve_weighted(wanted[None], weights**2, pull, tolerance=_TOLERANCE)
    return torch.cat([signed, -signed]).clamp(0, 1) ** 2


def _without_rings(matte: Tensor, dropped: Tensor, keep: Tensor) -> Tensor:
    """Links are weak on both sides of an outline, so that of a dropped part would stay behind."""
    beside = ndimage.maximum_filter(dropped.numpy(), 2 * _RING_WIDTH + 1) > _MIN_REACH
    opened = ndimage.grey_opening(matte.numpy(), _RING_WIDTH + 1)
    return torch.from_numpy(np.where(beside & ~keep.numpy(), opened, matte))


def _without_cracks(matte: Tensor) -> Tensor:
    """Close narrow gaps deep inside the object. A line of shadow there votes for the background."""
    deep = ndimage.binary_erosion(ndimage.binary_fill_holes(matte > 0.5), iterations=_CRACK_WIDTH)
    return torch.from_numpy(np.where(deep, ndimage.grey_closing(matte, _CRACK_WIDTH + 1), matte))


def _guided_fit(matte: Tensor, colours: Tensor) -> tuple[Tensor, Tensor]:
    """The offset and gains of the linear function of `colours` that fits the matte locally."""

    def mean(planes: Tensor) -> Tensor:
        for axis in range(-matte.ndim, 0):
            planes = smooth(planes, axis, [1 / _GUIDE_WINDOW] * _GUIDE_WINDOW)
        return planes

    # Components are uncorrelated over the image but not in a window, where an edge dominates. So
    # the fit is along one direction: that of the colours' covariance with the matte.
    level, centre = mean(matte), mean(colours)
    direction = mean(colours * matte) - centre * level
    covariance = mean(colours[:, None] * colours) - centre[:, None] * centre
    squared = direction.square().sum(0)
    variance = (direction[:, None] * covariance * direction).sum((0, 1)).clamp_min(0)
    gains = direction * squared / (variance + _GUIDE_DAMPING * squared + _EPSILON)
    return mean(level - (gains * centre).sum(0))[None], mean(gains)
