"""Finding the object inside a loose mask, as a soft matte.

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

The constants were fitted by gradient descent on the odd-numbered photographs among ECSSD's first
200, with masks 6 to 24 pixels wider than the object's convex hull.
"""

import functools
import math
from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from napari_gfc.arrays.boxes import bounding_box
from napari_gfc.arrays.kinds import to_numpy
from napari_gfc.chunked.local import local
from napari_gfc.chunked.resampling import enlarged, reduced
from napari_gfc.edges.detect import choose_detector
from napari_gfc.retouching.colours import ColourVote, principal_axes
from napari_gfc.retouching.fills import grown, matte_margin
from napari_gfc.solver.differences import gradient, touching
from napari_gfc.solver.filters import smooth
from napari_gfc.solver.weighted import solve_weighted

_PLANE_SIDE, _VOLUME_SIDE = 128, 48  # Of the reduced copy, if its sides are equal.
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

_MIN_OUTLINE_STRENGTH = 0.3  # With a lower mean edge strength along its outline, it is no object.
_CRACK_WIDTH = 4  # In pixels of the copy.
_GUIDE_WINDOW, _GUIDE_DAMPING = 3, 0.01  # The guided filter's window in pixels, and its ε.
_STRETCH = 1.5  # Of the matte about ½, so that its inside is exactly 1 and its outside 0.


def find_matte(values: Tensor, inside: Tensor, spacing: Sequence[float]) -> Tensor:
    """The matte, ``(1, *solved)``, of the object in ``(channels, *solved)``; 0 if it has none.

    `inside` is the boolean mask, ``(1, *solved)``. Missing pixels get 0. No derivative passes.
    """
    matte = torch.zeros(inside.shape, dtype=torch.float32, device=values.device)
    if (box := bounding_box(inside, len(spacing))) is None:
        return matte
    where = (slice(None), *grown(box, matte_margin(box)))
    values, inside = values.detach()[where], inside[where]
    shape = _working_shape(values.shape[1:], spacing)
    steps = [step * n / m for step, n, m in zip(spacing, values.shape[1:], shape, strict=True)]
    small, share = (cast(Tensor, reduced(each, shape)) for each in (values, inside.float()))
    if not (known := small.isfinite().all(0)).any():
        return matte
    mean = small[:, known].mean(1).view(-1, *[1] * len(spacing))
    if (largest := (small - mean)[:, known].abs().max()) == 0:
        return matte
    data = to_numpy(torch.cat([((small - mean) / largest).where(known, math.nan).float(), share]))
    found = _coarse_fit(data.tobytes(), data.shape, tuple(s / min(steps) for s in steps))

    def fitted(values: Tensor, inside: Tensor, fit: Tensor) -> Tensor:
        linear = fit[:1] + (fit[1:] * ((values - mean) / largest)).sum(0)
        return ((linear - 0.5) * _STRETCH + 0.5).clamp(0, 1).nan_to_num(0).where(inside, 0)

    if found is not None:
        fit = enlarged(found.to(values.device), values)
        matte[where] = local(fitted, values, inside, fit, ndim=len(spacing), channels=1)
    return matte


def _working_shape(shape: Sequence[int], spacing: Sequence[float]) -> list[int]:
    """A shape with few enough samples, and with pixels as near to square as reducing allows."""
    max_samples = _PLANE_SIDE**2 if len(shape) <= 2 else _VOLUME_SIDE**3
    sides, size = list(shape), 1.0
    while math.prod(sides) > max_samples:
        size *= _SHRINK_STEP
        sides = [min(math.ceil(n * step / size), n) for n, step in zip(shape, spacing, strict=True)]
    return sides


@functools.lru_cache(maxsize=2)  # A patch that is dragged asks for the same matte again and again.
def _coarse_fit(data: bytes, shape: tuple[int, ...], spacing: tuple[float, ...]) -> Tensor | None:
    """The matte as an offset and a gain for each channel. `data` is the channels and the mask."""
    planes = torch.tensor(np.frombuffer(data, np.float32).reshape(shape))
    known = planes[0].isfinite()
    values, inside = planes[:-1].nan_to_num(0), (planes[-1] > 0.5) & known
    if not (values.any() and inside.any()):
        return None
    if not (known & ~inside).any():  # With nothing around the mask, its own rim is background.
        inside &= torch.from_numpy(ndimage.binary_erosion(inside.numpy()))
    axes = principal_axes(values)
    colours = torch.tensordot(axes, values, 1)
    picture = planes[:-1] if len(values) <= 3 else colours.where(known, math.nan)
    edges = choose_detector("learned_if_plane", len(spacing), len(picture)).find(picture, spacing)[
        0
    ]
    matte = _segment(colours, edges, inside, known, spacing)
    if matte is None:
        return None
    offset, gains = _guided_fit(_without_cracks(matte), colours)
    return torch.cat([offset, torch.tensordot(axes.T, gains, 1)])


def _segment(
    colours: Tensor, edges: Tensor, inside: Tensor, known: Tensor, spacing: Sequence[float]
) -> Tensor | None:
    """The three solves, on the reduced copy."""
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
        links, start, pull = weights, None, area * votes.abs()
        if previous is not None:
            links = weights / (1 + sharpening * gradient(previous, unit).abs())
            start = previous[None]
        wanted = -pull.where(votes > 0, 0)[None]
        return solve_weighted(wanted, links, pull, inside, start=start, tolerance=_TOLERANCE)[0]

    depth = torch.tensor(ndimage.distance_transform_edt(inside.numpy(), spacing)).float()
    deep = 1 - torch.exp(-depth / (_RIM_DEPTH * depth.max()))
    vote = ColourVote(colours)
    first = solve(_FIRST_SCALE * inside.float())
    prior = _PRIOR_DEPTH * deep + _PRIOR_FIRST_MATTE * first + _PRIOR_EDGES * edges + _PRIOR_BIAS

    guess = first * deep
    votes = _SECOND_COLOUR_WEIGHT * vote(guess, (1 - guess).where(known, 0)) + prior + _SECOND_BIAS
    second = solve(_SECOND_SCALE * votes, first, _SECOND_SHARPENING)

    guess = torch.sigmoid(_THIRD_GUESS_SLOPE * (second - 0.5)).where(inside, 0)
    votes = vote(guess, (1 - guess).where(known, 0)) + prior + _THIRD_GUESS_WEIGHT * (guess - 0.5)
    matte = solve(_THIRD_SCALE * votes, second, _THIRD_SHARPENING).clamp(0, 1)

    outline = (gradient((matte > 0.5).float(), unit) != 0) & linked
    return matte if outline.any() and link_edges[outline].mean() >= _MIN_OUTLINE_STRENGTH else None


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
