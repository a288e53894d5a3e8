"""The links that lead from one tile into another, and the step in level across them.

The difference across a link is the step plus the specimen's own slope. The slope is predicted
from the links on either side, and what is left is averaged along the seam, with weights that
favour the places where the specimen is flat.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from napari_gfc.arrays.indexing import Box
from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.mosaics.links import zero_filled
from napari_gfc.repairs.mosaics.sums import product
from napari_gfc.repairs.robust import mean, median, ratio, wiener

DEPTH = 4
"""How many pixels are kept on each side of a link."""

OFFSETS = np.arange(1 - DEPTH, DEPTH + 1)
_RADIUS = 8  # Pixels along a seam over which a step is averaged, so that texture stays.
_NOISE_MARGIN = 2.0  # The noise is counted this many times.
_SHARP = 2.7  # Sharp seams step this many times as much as the lines beside them.
_STILL_SHARP = 2.0  # The same for what a shared repair leaves, where no blend can mislead.
_FAR_OFF = 8.0  # In standard errors: a step that no texture gives by chance.
_MIN_SEPARATE_LINKS = 400  # Fewer cannot show whether the specimen goes on.
_MIN_DETAIL = 0.15  # The correlation that detail must have within a tile, to be compared.
_MAX_ACROSS = 0.3  # Of that correlation: what separate fields show across their seams.


@dataclass(frozen=True)
class Borders:
    """Links between different labels, the background's 0 among them. The last axis lists them."""

    axis: Values
    """The axis along which a link runs."""
    start: Values
    """``(2, links)``: the row and column of its first pixel."""
    labels: Values
    """``(2, links)``: the labels before and after it."""
    profile: Values
    """``(channels, 2 DEPTH, links)``: the values across it; NaN outside those two tiles."""

    @classmethod
    def of(cls, box: Box, values: Values, labels: Values) -> "Borders":
        """Those of a piece with a halo of `DEPTH`."""
        labels, parts = np.nan_to_num(labels[0], posinf=0, neginf=0), []
        corner = np.array([[side.start] for side in box])
        for axis, step in enumerate(np.eye(2, dtype=int)):
            # The first piece also owns the links that come in from beyond the plane.
            first = DEPTH - step * (box[axis].start == 0)
            ends = np.subtract(labels.shape, DEPTH)
            before, after = (labels[*map(slice, first + s, ends + s)] for s in (0, step))
            start = np.divmod(np.flatnonzero(before != after), before.shape[1]) + first[:, None]
            across = (start[:, None] + np.outer(step, OFFSETS)[..., None]).clip(0)
            owners = labels[*across]
            pair = owners[DEPTH - 1 : DEPTH + 1]
            profile = values[:, *across].astype(np.float64)
            profile[(owners != pair.repeat(DEPTH, 0)) | np.isinf(profile)] = np.nan
            parts.append(cls(np.full(len(pair[0]), axis), start - DEPTH + corner, pair, profile))
        return cls.joined(parts)

    @classmethod
    def joined(cls, parts: Sequence["Borders"]) -> "Borders":
        """All links, seam by seam and in order along each, however the plane was cut."""
        columns = ([getattr(part, field.name) for part in parts] for field in fields(cls))
        links = cls(*(np.concatenate(column, -1) for column in columns))
        across, along = np.where(links.axis, links.start[::-1], links.start)
        return links[np.lexsort((across, along, *links.labels, links.axis))]

    def __getitem__(self, which: Values) -> "Borders":
        which = np.flatnonzero(which) if which.dtype == bool else which
        return Borders(*(getattr(self, field.name).take(which, -1) for field in fields(self)))

    @functools.cached_property
    def seam(self) -> Values:
        """The number of each link's seam: the links along one axis between two tiles."""
        changes = np.diff([self.axis, *self.labels], prepend=np.nan).any(0)
        return np.cumsum(changes) - 1

    @functools.cached_property
    def _ends(self) -> tuple[Values, Values]:
        """For each link, where its seam starts and stops."""
        return np.searchsorted(self.seam, self.seam), np.searchsorted(self.seam, self.seam, "right")

    def places(self, offset: int) -> Values:
        """The row and column of each link's pixel at one of the `OFFSETS`."""
        return self.start + offset * (self.axis == [[0], [1]])

    @property
    def pixels(self) -> Values:
        """``(2, 2 DEPTH, links)``: the row and column of each pixel of the profiles."""
        return np.stack([self.places(offset) for offset in OFFSETS.tolist()], 1)

    def averaged(self, values: Values, radius: int, weights: Values | float = 1.0) -> Values:
        """A running mean along each seam, of what is not NaN."""
        link, (first, last) = np.arange(len(values)), self._ends
        low, high = np.maximum(link - radius, first), np.minimum(link + radius + 1, last)
        weights = np.where(np.isnan(values), 0, weights)
        terms = zero_filled(values) * weights, weights
        top, bottom = (np.concatenate([[0], np.cumsum(term)]) for term in terms)
        return ratio(top[high] - top[low], bottom[high] - bottom[low], np.nan)


def excess(levels: Values, link: int = DEPTH - 1) -> Values:
    """How much a link of each profile climbs beyond what the links beside it do."""
    slopes = np.diff(levels[link - 1 : link + 3], axis=0)
    return slopes[1] - np.nan_to_num(mean(slopes[::2], 0))


def pooled_profile(seams: Borders, levels: Values) -> Values:
    """The mean profile of some channels. Each counts most where its specimen is flat."""
    if len(levels) == 1:
        return levels[0]
    levels = levels - levels[:, DEPTH - 1 : DEPTH]
    beside = np.delete(np.diff(levels, axis=1), DEPTH - 1, 1)
    squares = np.array([seams.averaged(each, _RADIUS // 2) for each in mean(beside**2, 1)])
    weights = _weights(squares, 0.03)[:, None] * ~np.isnan(levels + levels[:, DEPTH : DEPTH + 1])
    return ratio((np.nan_to_num(levels) * weights).sum(0), weights.sum(0), np.nan)


def regressed_excess(seams: Borders, levels: Values) -> Values:
    """`excess`, less what the whole profile predicts of it.

    In a smooth specimen the nearest links say most; in a noisy one, the means of both sides.
    A regression on the mosaic's own seams finds the balance.
    """
    steps, slopes = excess(levels), np.diff(levels, axis=0)
    sides = np.nan_to_num(slopes[: DEPTH - 1] + slopes[: DEPTH - 1 : -1])
    smooth = np.array([seams.averaged(each, 2 * _RADIUS) for each in (steps, *sides)])
    smooth = smooth[:, ~np.isnan(smooth[0])]
    if smooth.shape[1] < 40 * _RADIUS:
        return steps
    smooth *= np.sqrt(_weights((smooth[1:] ** 2).sum(0)))
    normal = product(smooth, smooth.T)
    # Steps that are large beside the texture would be fitted by chance, and need no help.
    ridge = 1e-3 * normal[0, 0] * np.eye(len(sides))
    return steps - product(np.linalg.lstsq(normal[1:, 1:] + ridge, normal[0, 1:])[0], sides)


def seam_steps(seams: Borders, steps: Values) -> tuple[Values, Values]:
    """The step of each seam, taken mostly where the specimen is flat, and its variance."""
    known, steps = ~np.isnan(steps), np.nan_to_num(steps)

    def total(values: Values) -> Values:
        return np.bincount(seams.seam, values)

    parts = np.split(np.where(known, steps, np.nan), np.flatnonzero(np.diff(seams.seam)) + 1)
    step = np.nan_to_num([median(part) for part in parts])
    for _ in range(3):
        squares = np.where(known, steps - step[seams.seam], np.nan) ** 2
        weights = _weights(seams.averaged(squares, _RADIUS // 2)) * known
        step = ratio(total(weights * steps), total(weights))
    # Neighbouring links err together, so their errors are summed in runs before squaring.
    errors = weights * (steps - step[seams.seam])
    scatter = total(seams.averaged(errors, _RADIUS // 2) ** 2) * (_RADIUS + 1)
    variance = ratio(np.maximum(scatter, total(errors**2)), total(weights) ** 2, np.inf)
    # A seam of a few links shows no scatter of its own, so it gets that of the usual link.
    length = total(known).clip(1)
    typical = np.nan_to_num(median((variance * length)[seams.seam[known]]))
    typical += 1e-12 * np.mean(step**2)  # Rounding must not decide which seams count.
    return step, variance + typical * (0.3 + _RADIUS / length) / length


def residual_steps(seams: Borders, levels: Values) -> Values:
    """The step to take out of each link: what stands out from the same measure beside the seam."""
    on, *beside = (_smoothed(seams, excess(levels, DEPTH - 1 + shift)) for shift in (0, -2, 2))
    power, noise = (seams.averaged(a, 4 * _RADIUS) for a in (on**2, mean(np.square(beside), 0)))
    # Squaring both makes the choice sharper: a clear step goes whole.
    return np.nan_to_num(on * wiener(power**2, (_NOISE_MARGIN * np.nan_to_num(noise)) ** 2))


def _smoothed(seams: Borders, steps: Values) -> Values:
    """A running mean in which an object that ends on the seam counts for little."""
    weights = _weights((steps - seams.averaged(steps, _RADIUS)) ** 2, 9)
    return seams.averaged(seams.averaged(steps, _RADIUS // 2, weights), _RADIUS // 2)


def _weights(squares: Values, tolerance: float = 0.3) -> Values:
    """One over each square, but no more than for `tolerance` times the usual one; at most 1."""
    floor = tolerance * np.nan_to_num(median(squares) + 1e-6 * mean(squares))
    return ratio(floor, floor + np.nan_to_num(squares), 1.0)


def are_sharp(seams: Borders, levels: Values) -> bool:
    """Whether, in any channel, most seams have a step that the links beside them lack."""
    return any(_stand_out(seams, channel, _SHARP) for channel in levels)


def shows_steps(seams: Borders, levels: Values) -> bool:
    """Whether a channel that has been repaired still steps at its seams."""
    steps, variances = seam_steps(seams, excess(levels))
    # A single tile may be wrong, which most seams would not show.
    far_off = np.count_nonzero(steps**2 > _FAR_OFF**2 * variances) >= min(2, len(steps))
    return bool(far_off) or _stand_out(seams, levels, _STILL_SHARP)


def _stand_out(seams: Borders, levels: Values, factor: float) -> bool:
    on, *beside = (
        np.bincount(seams.seam, _clipped(excess(levels, DEPTH - 1 + shift))) ** 2
        for shift in (0, -2, 2)
    )
    # Where a blend begins, the slope changes by about as much as it is steep.
    slope = np.bincount(seams.seam, _clipped(levels[1] - levels[0] + levels[-1] - levels[-2]))
    chance, length = np.mean(beside, 0) + (slope / 4) ** 2, np.bincount(seams.seam)
    return bool(np.sqrt(on * length).sum() > factor * np.sqrt(chance * length).sum())


def _clipped(steps: Values) -> Values:
    """Steps without NaN, and with the specimen's outlines cut to size."""
    limit = 4 * np.nan_to_num(mean(np.abs(steps)))
    return np.nan_to_num(steps).clip(-limit, limit)


def are_separate(seams: Borders, levels: Values) -> bool:
    """Whether the specimen does not go on across the seams, as between fields that merely abut.

    The detail along a seam is compared between its two sides, and, as far apart, on one side.
    """
    across = beside = total = 0.0
    for channel in levels:
        lines = channel[[0, DEPTH - 1, DEPTH, -1]]
        detail = np.nan_to_num([seams.averaged(a, 3) - seams.averaged(a, 24) for a in lines])
        detail = ratio(
            detail, np.sqrt(np.nan_to_num(seams.averaged((detail**2).sum(0), 48)).clip(0))
        )
        across += (detail[1] * detail[2]).sum()
        beside += (detail[::2] * detail[1::2]).sum() / 2
        total += (detail**2).sum() / 4
    comparable = len(seams.axis) > _MIN_SEPARATE_LINKS and beside > _MIN_DETAIL * total
    return bool(comparable and across < _MAX_ACROSS * beside)
