"""Choosing where each pixel of a hole is to be copied from.

A hole is filled from coarse to fine. At the coarsest scale it is hardly wider than a patch, so
outlines that enter it are carried across; `rims` gives the first guess. At each scale, two steps
alternate (Wexler et al., 2007): every patch over the hole finds its best match in the
surroundings, and the hole becomes the mean of those matches. The coarse scales search widely, with
the `preferences`, and so lay out the fill. The fine ones only fit its pieces together.

Reducing an image erases its grain, so patches are also compared by the mean size of the
differences at finer scales (Newson et al., 2017).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from napari_gfc.chunked.local import local
from napari_gfc.retouching.conspicuous import conspicuousness
from napari_gfc.retouching.fills import Marks, fill_margin
from napari_gfc.retouching.lines import Line, find_lines
from napari_gfc.retouching.patch_sums import Singles
from napari_gfc.retouching.patches import Patches
from napari_gfc.retouching.preferences import LineKeeper, Plainness, Variety
from napari_gfc.retouching.rims import fill_in_parts
from napari_gfc.runtime.interrupts import checkpoint
from napari_gfc.solver.differences import divergence, gradient, touching
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.filters import smooth
from napari_gfc.solver.masked import solve_inside
from napari_gfc.solver.parts import Indices
from napari_gfc.solver.relaxation import Floats

_PATCH_SIDES = (8, 4)  # The first that fits in the surroundings. Volumes take only the last.
_MIN_SOURCES = 16  # The fewest patches to copy from that a scale is searched with.
_MIN_PATCHES_TO_HALVE = 4  # An axis is halved only if it is this many patches long.
# The hole's depth, in pixels of a scale, up to which that scale is:
_COARSEST_DEPTH = 8  # the one where the search starts;
_WIDE_DEPTH = 32  # searched widely;
_LINE_DEPTH = 40  # searched for lines.
_MIN_LINE_GAP = 48  # Pixels. Across a shorter hole, patches carry a line well enough.
_GRAIN_WINDOW = 7  # Pixels. Grain is the mean size of the differences in this window.
_GRAIN_WEIGHT = 6.0  # Of grain against three channels of colour, when patches are compared.
_GRAIN_BIAS = 1.12  # A blurred mean best matches smooth sources, so ask for more grain than it has.
_OWN_GRAIN = 0.4  # The share of a scale's grain that is its own, and not that of finer ones.
_IGNORED_MEAN_SHARE = 0.4  # Of a patch's mean colour, when comparing. The final solve corrects it.
_HOLE_WEIGHTS = (0.02, 0.05, 0.1)  # Of the hole's own pixels, in each of the first rounds.
_DRAWS, _DRAWS_A_PATCH = 200_000, (16, 400)  # Of sources in such a round: in all, and their limits.
_WIDE_ROUNDS, _FINE_ROUNDS = 3, 2
# By this share at most, chance raises the costs of sources at the coarsest scale: for the seed 0,
# which is to give the best fill, and for the others, which are to give different ones.
_FIRST_CHANCE, _LATER_CHANCE = 0.3, 1.5
_PART_DEPTHS = 4  # A longer hole gets its first guess in parts of so many times its depth.
_GUESS_TOLERANCE = 1e-4  # The features are within about ±1.


@dataclass(frozen=True)
class _Scale:
    """A hole's surroundings, reduced by `factors`."""

    features: Tensor
    """The channels, and the grain along each axis. In the hole, they are the fill so far."""
    channels: int
    hole: Marks
    known: Marks
    patches: Patches
    factors: Floats
    depth: int
    conspicuous: Tensor | None = None
    """How much each pixel stands out, at the scales that are searched widely."""


def find_origins(
    values: Tensor, hole: Marks, known: Marks, allowed: Marks, depth: int, seed: int
) -> Indices | None:
    """The flat index that each pixel is copied from, if anything can be copied.

    `values` is ``(channels, *solved)``. It is read where it is `known`, and copied where that is
    `allowed`. `depth` is that of the `hole`.
    """
    if not (scales := _pyramid(values, hole, known, allowed, depth)):
        return None
    random, lines, reach = (
        np.random.default_rng(seed),
        _lines(scales),
        fill_margin("texture", depth),
    )
    wide = [each for each in scales[1:] or scales if each.depth <= _WIDE_DEPTH]
    scales[len(scales) - len(wide) :] = _with_conspicuousness(wide, random)
    coarser = None
    for scale in reversed(scales):
        checkpoint()
        search = _Search(scale, [line.scaled(1 / scale.factors) for line in lines], random)
        near = reach / scale.factors.max()
        if coarser is None:
            search.start(near, _LATER_CHANCE if seed else _FIRST_CHANCE)
        else:
            search.inherit(coarser)
            if scale.conspicuous is not None:
                search.widely(near)
            else:
                search.finely(1 if scale is scales[0] else _FINE_ROUNDS)
        coarser = scale
    return scales[0].patches.origins()


class _Search:
    """The rounds of matching and voting at one scale."""

    def __init__(self, scale: _Scale, lines: Sequence[Line], random: np.random.Generator) -> None:
        self._scale, self._patches, self._random = scale, scale.patches, random
        self._keeper = LineKeeper(scale.patches, lines)
        self._variety: Variety | None = None
        self._plainness = None
        if scale.conspicuous is not None:
            self._plainness = Plainness(scale.patches, scale.conspicuous, scale.hole)
        self._image, self._hole = scale.features.flatten(1).numpy(), np.flatnonzero(scale.hole)
        self._weights = scale.known.ravel().astype(np.float32)
        self._weights[self._hole] = _HOLE_WEIGHTS[-1]
        is_colour = np.arange(len(self._image)) < scale.channels
        self._gains = np.where(is_colour, 1, _GRAIN_BIAS).astype(np.float32)[:, None]
        self._ignored = np.where(is_colour, _IGNORED_MEAN_SHARE, 0).astype(np.float32)

    def start(self, reach: float, chance: float) -> None:
        """Fill the hole for the first time."""
        patches, random = self._patches, self._random
        self._fill(_first_guess(self._scale, reach).flatten(1).numpy()[:, self._hole])
        self._prefer_variety(reach, chance)
        count = int(np.clip(_DRAWS // len(patches.targets), *_DRAWS_A_PATCH)) // 2
        for hole_weight in _HOLE_WEIGHTS:
            self._weights[self._hole] = hole_weight
            near = patches.around(patches.targets, np.full(count, reach), random)
            self._choose(self._keeper.aligned(np.hstack([patches.anywhere(count, random), near])))
            self._choose(self._nearby(reach))
            self._choose(self._nearby(reach))
            self._vote()

    def inherit(self, coarser: _Scale) -> None:
        """Fill the hole as the next coarser scale was filled."""
        scale, patches = self._scale, self._patches
        factors = coarser.factors / scale.factors
        patches.inherit(coarser.patches, factors, self._random)
        aligned = self._keeper.aligned(patches.sources[:, None])[:, 0]
        patches.sources = np.where(patches.is_usable(aligned), aligned, patches.sources)
        colours = coarser.features[: scale.channels]
        self._image[: scale.channels, self._hole] = _enlarged(colours, factors, self._hole, scale)
        self._vote()

    def widely(self, reach: float) -> None:
        """Improve the fill with sources from anywhere."""
        self._prefer_variety(reach, 0)
        self._gains[:] = 1  # Over so many rounds, the bias would make the fill ever rougher.
        for _ in range(_WIDE_ROUNDS):
            self._choose(self._nearby(reach))
            self._vote()

    def finely(self, rounds: int) -> None:
        """Improve the fill by moving its pieces, and the seams between them, a little."""
        for _ in range(rounds):
            self._choose(self._patches.nearby())
            self._vote()

    def _prefer_variety(self, reach: float, chance: float) -> None:
        self._variety = Variety(self._patches, reach, chance, self._random)

    def _nearby(self, reach: float) -> Indices:
        """The neighbours' shifts, and random sources ever further from each patch's own."""
        radii = np.geomspace(2, 2 * reach, 8)
        drawn = self._patches.around(self._patches.sources, radii, self._random)
        return np.hstack([self._patches.nearby(), self._keeper.aligned(drawn)])

    def _choose(self, candidates: Indices) -> None:
        discounts = 1 - (1 - self._ignored) ** 2
        self._patches.choose(candidates, self._image, self._weights, discounts, self._judge)

    def _judge(self, sources: Indices, distances: Singles) -> Singles:
        costs = distances
        if self._plainness is not None:
            costs = costs + self._plainness.costs(sources)
        if self._variety is not None:
            costs = self._variety.costs(sources, costs)
        return self._keeper.add_costs(sources, costs)

    def _vote(self) -> None:
        self._fill(self._patches.vote(self._image, self._hole, self._ignored))

    def _fill(self, features: Singles) -> None:
        self._image[:, self._hole] = features * self._gains


def _pyramid(values: Tensor, hole: Marks, known: Marks, allowed: Marks, depth: int) -> list[_Scale]:
    """The scales, from the finest on; none if there are too few patches to copy from."""
    for side in _PATCH_SIDES[-1:] if hole.ndim > 2 else _PATCH_SIDES:
        if (patches := Patches(hole, allowed, side)).source_count >= _MIN_SOURCES:
            break
    else:
        return []
    colours = _normalised(values, known)
    features = torch.cat([colours, _grain(colours, known)])
    scales = [_Scale(features, len(values), hole, known, patches, np.ones(hole.ndim), depth)]
    while depth > _COARSEST_DEPTH:
        factors = [2 if length >= _MIN_PATCHES_TO_HALVE * side else 1 for length in hole.shape]
        marks = torch.from_numpy(np.stack([hole, ~known, ~allowed]))
        hole, unknown, forbidden = _halved(marks, factors).numpy()
        known, allowed, depth = ~unknown, ~forbidden, math.ceil(depth / 2)
        if (
            max(factors) == 1
            or (patches := Patches(hole, allowed, side)).source_count < _MIN_SOURCES
        ):
            break
        features = _halved(features, factors)
        features[len(values) :].lerp_(_grain(features[: len(values)], known), _OWN_GRAIN)
        scales.append(
            _Scale(features, len(values), hole, known, patches, scales[-1].factors * factors, depth)
        )
    return scales


def _normalised(values: Tensor, known: Marks) -> Tensor:
    """The channels in float32, scaled to within ±1, and 0 where they are not known."""
    first = values.movedim(0, -1)[np.unravel_index(known.argmax(), known.shape)]
    centred = (values - first.view(-1, *[1] * known.ndim)).masked_fill_(torch.from_numpy(~known), 0)
    low, high = centred.aminmax()
    return centred.div_(max(-low.item(), high.item(), torch.finfo(values.dtype).tiny)).float()


def _grain(colours: Tensor, known: Marks) -> Tensor:
    """The local size of the channels' differences, along each axis."""
    unit = (1.0,) * known.ndim

    def step(colours: Tensor, known: Tensor) -> Tensor:
        measured = (~touching(~known, known.ndim)).float()
        sums = torch.stack([gradient(colours, unit).abs_().mean(1) * measured, measured])
        for axis in range(-known.ndim, 0):
            sums = smooth(sums, axis, [1.0] * _GRAIN_WINDOW)
        return sums[0] / sums[1].clamp_min(1) * (_GRAIN_WEIGHT * math.sqrt(len(colours) / 3))

    halo, ndim = _GRAIN_WINDOW // 2 + 1, known.ndim
    return local(step, colours, torch.from_numpy(known), ndim=ndim, halo=halo, channels=ndim)


def _halved(planes: Tensor, factors: Sequence[int]) -> Tensor:
    """Average pairs of pixels along the axes whose factor is 2. An odd last pixel stays.

    Of two booleans, it takes whether either is true.
    """
    for axis, factor in enumerate(factors, 1):
        if factor == 2:
            before, length = (slice(None),) * axis, planes.shape[axis]
            halved = planes[*before, ::2].contiguous()
            pairs = halved[*before, : length // 2].add_(planes[*before, 1::2])
            if pairs.is_floating_point():
                pairs /= 2
            planes = halved
    return planes


def _enlarged(planes: Tensor, factors: Floats, pixels: Indices, scale: _Scale) -> Singles:
    """Planes that are `factors` times coarser than a scale, at some of its flat indices."""
    places = np.unravel_index(pixels, scale.hole.shape)
    coarse = [each // int(factor) for each, factor in zip(places, factors, strict=True)]
    return planes.flatten(1).numpy().take(np.ravel_multi_index(coarse, planes.shape[1:]), 1)


def _with_conspicuousness(scales: Sequence[_Scale], random: np.random.Generator) -> list[_Scale]:
    """The scales with what is conspicuous. What stands out at one of them does so at all."""
    if not scales:
        return []
    finest, result = scales[0], []
    pixels = np.arange(finest.hole.size)
    excess = torch.zeros((1, *finest.hole.shape))
    for scale in scales:
        own = conspicuousness(scale.features[: scale.channels], scale.patches, random)[None]
        own = torch.from_numpy(_enlarged(own, scale.factors / finest.factors, pixels, finest))
        excess = excess.maximum(own.view_as(excess))
    for scale, finer in zip(scales, [finest, *scales], strict=False):
        excess = _halved(excess, (scale.factors / finer.factors).tolist())
        result.append(replace(scale, conspicuous=excess[0]))
    return result


def _lines(scales: Sequence[_Scale]) -> list[Line]:
    """The lines that cross the hole, in pixels of the finest scale."""
    finest = scales[0]
    if finest.hole.ndim != 2 or finest.depth <= _COARSEST_DEPTH or min(finest.hole.shape) < 2:
        return []
    if max(finest.hole.any(axis).sum() for axis in (0, 1)) < _MIN_LINE_GAP:
        return []
    scale = next((each for each in scales if each.depth <= _LINE_DEPTH), scales[-1])
    lines = find_lines(scale.features[: scale.channels].numpy(), scale.known, scale.hole)
    return [line.scaled(scale.factors) for line in lines]


def _first_guess(scale: _Scale, reach: float) -> Tensor:
    """The features, filled smoothly, or from places with a like rim."""
    hole, known = torch.from_numpy(scale.hole), torch.from_numpy(scale.known)
    unit, guess = (1.0,) * hole.ndim, scale.features
    laplacian = local(lambda f: -divergence(gradient(f, unit), unit), guess, ndim=hole.ndim, halo=1)
    guess = guess + solve_inside(laplacian, ~known, Equation(hole.shape, unit), _GUESS_TOLERANCE)
    length = _PART_DEPTHS * max(scale.depth, _COARSEST_DEPTH)
    return fill_in_parts(guess, hole, known, length, math.ceil(reach))
