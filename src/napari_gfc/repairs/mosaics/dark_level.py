"""The camera's dark level ``d``, from the way in which the tiles' pattern grows with brightness.

A gain changes a value ``x`` by ``k (x − d)``. So differences that share one ``k``, such as those
along one seam or those at one place in all tiles, lie on a line that crosses zero at ``d``. With
weights ``w``, the best ``k`` explains ``(Σ w Δx (x − d))² / Σ w (x − d)²`` of their squares. The
estimate is the ``d`` for which all groups together explain most. Parts of the image are left out
in turn, to see which other levels fit as well.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.dark import Background
from napari_gfc.repairs.model import Lighting
from napari_gfc.repairs.mosaics.links import link_variance, links, local_variance, smoothed
from napari_gfc.repairs.mosaics.seams import DEPTH, excess
from napari_gfc.repairs.mosaics.survey import Survey
from napari_gfc.repairs.robust import mean, median, ratio

_FOLDS = 12  # Parts that are left out in turn.
_RUN = 24  # Links of a seam that stay in one fold, since neighbours err together.
_BINS = 24  # Places along a tile. Within one, the shading's slope is nearly constant.
_TRIALS = np.linspace(0, 1, 101)  # Levels to try, as shares of the darkest part's.
_MODEL_ERROR = 0.15  # Of a difference: how much k may vary within a group.
_MIN_LOSS = 0.0005  # Of what is explained. That variation of k could cost a level as much.
# Losses are in their own standard errors. A loss of 1 is about 2 standard errors of d.
_DOUBTED, _REJECTED = 0.6, 1.2  # A level begins to be ruled out, and is.
_OTHER_CHANNEL = 2.0  # A channel leaves the level that the others share.
_OTHER_PLANE = 3.5  # A plane leaves that of its stack. Many are tried, and few truly differ.
_SAME = 0.01  # Backgrounds whose levels differ by less than this share have one dark level.
_BLUR_AREA = 4 * np.pi  # In cells. So many links of a blurred plane count as one.
_MIN_LIGHT = 3.0  # In standard errors of a pixel, or of d. The log of less light is mostly error.
_SURE = 0.2  # Of the darkest part's level: a range of fitting levels that is narrow enough.
_STEP_REACH = 3  # Cells over which the blur spreads a step.
_MANY_CELLS = 2**17  # Of more, every other one is used. After the blur, little is lost.
_MIN_SHADED_CELLS = 400  # Fewer show no shading.


@dataclass(frozen=True)
class DarkLevel:
    """A channel's dark level."""

    level: float | None
    """`None` if none was found."""
    low: float
    high: float
    """The range of the levels that fit."""


@dataclass(frozen=True)
class _Fit:
    """``(5, folds, groups)``: the sums of ``w Δx x``, ``w Δx``, ``w x²``, ``w x`` and ``w``."""

    sums: Values

    @classmethod
    def of(
        cls, change: Values, value: Values, variance: Values, fold: Values, group: Values
    ) -> "_Fit":
        known = np.isfinite(change + value + variance)
        change, value, variance = (each[known].astype(float) for each in (change, value, variance))
        weights = ratio(1.0, variance + 0.1 * np.nan_to_num(median(variance[::5])))
        groups = group.max() + 1
        index = (fold % _FOLDS * groups + group)[known]
        votes, values = weights * change, weights * value
        terms = votes * value, votes, values * value, values, weights
        sums = [np.bincount(index, term, _FOLDS * groups) for term in terms]
        return cls(np.reshape(sums, (len(terms), _FOLDS, groups)))

    @classmethod
    def joined(cls, fits: Sequence["_Fit"]) -> "_Fit":
        return cls(np.concatenate([each.sums for each in fits], 2))

    def losses(self, levels: Values) -> Values:
        """In standard errors, how much worse each level fits than the best; −1 for that one."""
        whole = self.sums.sum(1, keepdims=True)
        a, b, c, d, e = np.concatenate([whole, whole - self.sums], 1)
        explained = np.array(
            [ratio((a - x * b) ** 2, c - 2 * x * d + x**2 * e).sum(1) for x in levels]
        )
        best = explained[:, 0].argmax()
        loss = explained[best] - explained
        error = np.sqrt((_FOLDS - 1) * loss[:, 1:].var(1)) + _MIN_LOSS * explained[best, 0]
        return np.where(np.arange(len(levels)) == best, -1, ratio(loss[:, 0], error))

    def gains(self, level: float) -> Values:
        """The best ``k`` of each group."""
        a, b, c, d, e = self.sums.sum(1)
        return ratio(a - level * b, c - 2 * level * d + level**2 * e)

    def dark_level(self, darkest: float) -> DarkLevel:
        levels = _TRIALS * darkest
        losses = self.losses(levels)
        low, high = levels[losses < _REJECTED][[0, -1]].tolist()
        share = np.interp(losses[0], [_DOUBTED, _REJECTED], [0, 1])
        return DarkLevel(float(share * levels[losses.argmin()]) or None, low, high)


def dark_levels(
    survey: Survey, sharp: bool, shared: bool | None, known: Sequence[DarkLevel] = ()
) -> list[DarkLevel]:
    """That of each channel. They share one, or keep those that are `known`, if they agree."""
    backgrounds = survey.backgrounds
    darkest = [_darkest(*each) for each in zip(survey.means, backgrounds, strict=True)]
    fits = [_fit(survey, channel, top, sharp) for channel, top in enumerate(darkest)]
    own = [fit.dark_level(top) for fit, top in zip(fits, darkest, strict=True)]
    limit = _OTHER_PLANE if known else _OTHER_CHANNEL
    if not known and shared is not False and len(own) > 1:
        known = [_Fit.joined(fits).dark_level(min(darkest))] * len(own)
    if known and shared:
        return list(known)
    for channel, (background, top) in enumerate(zip(backgrounds, darkest, strict=True)):
        other = known[channel] if known else None
        level = (other.level or 0.0) if other else 0.0
        # A background without any shading has no light of its own.
        if background and background.is_flat and own[channel].high == top:
            unlit = DarkLevel(top, (1 - _SAME) * top, top)
            own[channel] = other if other and abs(level - top) < _SAME * top else unlit
        elif other and level <= (1 + _SAME) * top:
            losses = fits[channel].losses(np.r_[level, _TRIALS * top])
            own[channel] = other if losses[0] < limit else own[channel]
    return own


def lighting_above(dark: DarkLevel, survey: Survey, channel: int) -> Lighting:
    """The gain above a dark level, to be measured only where the light is well above that."""
    if not dark.level:
        return Lighting()
    least = _MIN_LIGHT * (dark.high - dark.low) / (4 * _REJECTED)
    if background := survey.backgrounds[channel]:
        noise = background.noise * np.sqrt(np.prod(survey.places.cells.steps) / 2)  # Of a pixel.
        light = background.level - dark.level if background.is_flat else 0
        least = min(max(least, light + _MIN_LIGHT * noise), background.limit - dark.level)
    # However doubtful the level, the brighter parts are measured.
    half = float(np.nan_to_num(median(survey.means[channel, ::4, ::4]))) - dark.level
    return Lighting(dark=dark.level, least=max(least if background else min(least, half / 2), 0))


def _darkest(means: Values, background: Background | None) -> float:
    """The highest level that the dark level can have."""
    if background and background.is_flat:
        return background.level
    known = means[np.isfinite(means)]
    return max(float(np.percentile(known, 2)), 0.0) if len(known) else 0.0


def _fit(survey: Survey, channel: int, darkest: float, sharp: bool) -> _Fit:
    """Steps tell most, so the shading is only asked if they leave doubt."""
    if not sharp:
        return _in_tiles(survey, channel, darkest, sharp)
    found = (steps := _on_seams(survey, channel)).dark_level(darkest)
    if found.low or found.high <= _SURE * darkest:
        return steps
    return _Fit.joined([steps, _in_tiles(survey, channel, darkest, sharp)])


def _on_seams(survey: Survey, channel: int) -> _Fit:
    seams, profile = survey.seams, survey.seams.profile[channel].astype(float)
    on, *beside = (excess(profile, DEPTH - 1 + shift) for shift in (0, -2, 2))
    local = seams.averaged(on, 4)
    squares = np.nan_to_num(mean(np.square(beside), 0)) + (on - local) ** 2
    variance = seams.averaged(squares, 4) + (_MODEL_ERROR * local) ** 2
    value = profile[DEPTH - 1 : DEPTH + 1].mean(0)
    return _Fit.of(on, value, variance, np.arange(len(on)) // _RUN, seams.seam)


def _in_tiles(survey: Survey, channel: int, darkest: float, sharp: bool) -> _Fit:
    places, axes = survey.places, np.flatnonzero(survey.frames.repeats).tolist()
    if places.tile.size < _MIN_SHADED_CELLS or not axes or not darkest:
        return _Fit(np.zeros((5, _FOLDS, 1)))
    values = smoothed(survey.means[channel] / darkest, 1)  # In units that float32 can square.
    slopes, sides = links(values), places.sides[:, None, None]
    phases, margins = places.phases + 0.5 / sides, (_STEP_REACH if sharp else 0) / sides
    slopes[(phases < margins) | (phases > 1 - margins)] = np.nan
    middles = values + slopes / 2
    groups = (phases * _BINS).astype(int).clip(0, _BINS - 1)
    groups[1] += _BINS
    tiles = np.broadcast_to(places.tile, groups.shape)
    stride = 2 if places.tile.size > _MANY_CELLS else 1

    def fitted(variance: Values) -> _Fit:
        terms = slopes, middles, _BLUR_AREA / stride**2 * variance, tiles, groups
        return _Fit.of(*(each[axes, ::stride, ::stride] for each in terms))

    # Weights from the slopes themselves would favour those that the specimen cancels.
    first = fitted(local_variance(slopes))
    level = first.dark_level(1.0).level or 0.0
    expected = first.gains(level).take(groups, mode="clip") * (middles - level)
    sums = fitted(link_variance(slopes - expected)).sums
    return _Fit(sums * darkest ** np.array([0.0, -1, 0, -1, -2])[:, None, None])
