"""Mosaics that are no exact lattice: lines of tiles, each cut at its own places; or strips.

A `Period` gives the seams' regular places. Each seam then moves to where the gradient round it best
matches that round all the others. Its two halves are matched apart, and the moves are shrunk by
how much these disagree.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_gfc.arrays.indexing import Box
from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.cells import Cells
from napari_gfc.repairs.mosaics.evidence import Evidence, within_hulls
from napari_gfc.repairs.mosaics.frames import RIM, sheared
from napari_gfc.repairs.mosaics.periods import Period, best_period
from napari_gfc.repairs.robust import median, ratio, wiener

# The score that a period needs: alone; and beside one that is sure, or if its pitch is given.
_SURE, _LIKELY = 19.0, 12.0
FEW = 3.5
"""Fewer tiles than this along a side have only two seams between them."""
_STAGGER_COST = 7.0  # Of the score, for the freedom that a stagger gives.


@dataclass(frozen=True)
class Lines:
    """Lines of tiles that follow each other along `axis`. Places are `sheared` by `slopes`."""

    axis: int
    pitch: Values
    slopes: Values
    starts: Values
    """Where each line starts. The first starts before the plane does."""
    cuts: Values
    """``(lines, tiles)``: where each tile starts in its line. A strip is a line of one tile."""

    @classmethod
    def strips(cls, axis: int, pitch: float, slope: float, starts: Values) -> "Lines":
        """Lines that are not cut."""
        pitches, slopes = np.roll([[pitch, math.inf], [slope, 0]], axis, 1)
        return cls(axis, pitches, slopes, starts, np.zeros((len(starts), 1)))

    @property
    def are_cut(self) -> bool:
        """Whether these are tiles, and not strips."""
        return bool(np.isfinite(self.pitch).all())

    def line(self, places: Sequence[Values] | Values) -> Values:
        """The index of the line at some pixels."""
        across = sheared(places, self.slopes)[self.axis]
        return np.searchsorted(self.starts[1:], across, "right")

    def tile(self, places: Sequence[Values]) -> Values:
        """The flat index into `cuts` at some pixels."""
        line, apart = self.line(places), 1e7
        cuts = np.c_[np.full(len(self.cuts), -apart / 2), self.cuts[:, 1:]].clip(
            -apart / 2, apart / 4
        )
        keys = (cuts + apart * np.arange(len(cuts))[:, None]).ravel()
        along = sheared(places, self.slopes)[1 - self.axis]
        return np.searchsorted(keys, along + apart * line, "right") - 1

    def corners(self) -> Values:
        """The tiles' corners in the plane, ``(2, rows, columns)``, as if they were upright."""
        places = np.array(np.broadcast_arrays(self.starts[:, None], self.cuts))
        places = places[::-1].swapaxes(1, 2) if self.axis else places
        middles = places + self.pitch[:, None, None] / 2
        return places + self.slopes[:, None, None] * np.array(sheared(middles, -self.slopes))[::-1]

    def without_rims(self, hulls: Sequence[Values]) -> "Lines":
        """The outer tiles take in what lies just beyond them: it is their overlap with nothing."""
        starts, cuts = self.starts.copy(), self.cuts.copy()
        for axis, hull in enumerate(hulls):
            along = np.flatnonzero(hull[0] < hull[1])
            ends = hull[:, along] - self.slopes[axis] * along
            if axis == self.axis:
                groups = [(starts, ends)]
            else:
                line = self.line(np.roll([hull[:, along].mean(0), along], axis, 0))
                groups = [(cuts[each], ends[:, line == each]) for each in np.unique(line)]
            for seams, (low, high) in groups:
                rim = RIM * min(self.pitch[axis], high.max())
                seams[seams < np.percentile(low, 30) + rim] = -np.inf
                seams[seams > np.percentile(high, 70) - rim] = np.inf
        return replace(self, starts=starts, cuts=cuts)


@dataclass(frozen=True)
class LabelledLines:
    """`Lines` within two hulls, and the label of each tile."""

    lines: Lines
    numbers: Values
    hulls: Sequence[Values]

    @classmethod
    def of(cls, lines: Lines, evidence: Sequence[Evidence]) -> "LabelledLines":
        """Number the tiles that show."""
        rows, bands = np.nonzero(evidence[0].filled[::4])
        tiles = lines.tile([4 * rows, (bands + 0.5) * evidence[0].band])
        areas = np.bincount(tiles, minlength=lines.cuts.size)
        numbers = np.cumsum(areas > 0.01 * areas.max()).clip(1).astype(np.int32)
        return cls(lines, numbers, [each.hull for each in evidence])

    def labels(self, box: Box) -> Values:
        """A box of the label image."""
        rows, columns = np.ogrid[tuple(box)]
        labels = np.empty((rows.size, columns.size), np.int32)
        for start in range(0, len(labels), 64):  # The indices are several times a label's size.
            part = slice(start, start + 64)
            labels[part] = self.numbers[self.lines.tile([rows[part], columns])]
        return within_hulls(labels, box, self.hulls)


def find_lines(
    slopes: Values, weights: Values, cells: Cells, pitch: Sequence[float] | None
) -> Lines | None:
    """The lines of tiles that a gradient between cells shows, if any."""
    votes = slopes * weights

    def period(axis: int, odd: Values | None = None) -> Period:
        if odd is not None:
            odd = np.moveaxis(odd, axis, 0)
        steps = np.roll(cells.steps, axis).tolist()
        return best_period(
            np.moveaxis(votes[axis], axis, 0), steps, pitch[axis] if pitch else None, odd
        )

    periods, options = [period(axis) for axis in range(2)], []
    for axis, (own, other) in enumerate([periods, periods[::-1]]):
        if own.score < _LIKELY:
            continue
        strips = Lines.strips(axis, own.pitch, own.slope, np.zeros(1))
        nothing = np.zeros(cells.counts, int)
        halves = nothing + (cells.centres[1 - axis] > cells.shape[1 - axis] / 2)
        starts = _seams(own, axis, cells, nothing, halves, slopes, weights)[0]
        strips = Lines.strips(axis, own.pitch, own.slope, starts)
        staggered = period(1 - axis, strips.line(cells.centres) % 2 == 1)
        if staggered.score - _STAGGER_COST > other.score:
            other = replace(staggered, score=staggered.score - _STAGGER_COST)
        options.append((own.score + other.score * (other.score > _LIKELY), -axis, strips, other))
    if not options:
        return None
    score, _, strips, other = max(options, key=lambda option: option[:2])
    if not pitch and score < _SURE + _LIKELY * (other.score > _LIKELY):
        return None
    repeats = cells.shape[1 - strips.axis] / other.pitch
    few = not pitch and repeats < FEW < strips.starts.size - 3  # A horizon or two could do that.
    if other.score <= (_SURE if few else _LIKELY):
        return strips
    axis, line = strips.axis, strips.line(cells.centres)
    across = sheared(cells.centres, strips.slopes)[axis] - strips.starts[line]
    cuts = _seams(other, 1 - axis, cells, line, across > strips.pitch[axis] / 2, slopes, weights)
    pitches = np.roll([strips.pitch[axis], other.pitch], axis)
    leans = np.roll([strips.slopes[axis], other.slope], axis)
    return Lines(axis, pitches, leans, strips.starts[: len(cuts)], cuts)


def _seams(
    period: Period,
    axis: int,
    cells: Cells,
    line: Values,
    half: Values,
    slopes: Values,
    weights: Values,
) -> Values:
    """The places ``(lines, seams)`` of the valleys of the shading, across one axis."""
    step, count = cells.steps[axis], line.max() + 1
    place = cells.centres[axis] + step / 2 - period.slope * cells.centres[1 - axis]
    place = place / period.pitch
    bins = int(min(period.pitch / step, 96))

    def folded(offsets: Values) -> tuple[int, Values, Values, Values]:
        own = place - offsets[line]
        first = math.floor(own.min())
        index = ((own - first) * bins).astype(int)
        shape = 2, count, index.max() // bins + 1, bins
        index += (half * count + line) * shape[2] * bins
        sums, totals = (
            np.bincount(index.ravel(), each.ravel(), math.prod(shape)).reshape(shape)
            for each in (slopes[axis] * weights[axis], weights[axis])
        )
        usual = ratio(sums.sum((0, 1, 2)), totals.sum((0, 1, 2)))
        usual = ndimage.gaussian_filter1d(usual - usual.mean(), max(bins / 80, 0.7), mode="wrap")
        return first, sums, totals, usual

    offsets = period.stagger * (np.arange(count) % 2)
    if count > 1:
        _, sums, totals, usual = folded(offsets)
        offsets = offsets + _moves(sums.sum(2), totals.sum(2), usual, 0.5)
    valley = ndimage.gaussian_filter1d(folded(offsets)[3], bins / 16, order=1, mode="wrap").argmax()
    offsets = offsets + (valley + 0.5) / bins - 0.5  # Now each stretch has a seam in its middle.
    first, sums, totals, usual = folded(offsets)
    seams = first + 0.5 + np.arange(sums.shape[2]) + _moves(sums, totals, usual, 0.3)
    return (np.c_[seams[:, 0] - 1, seams] + offsets[:, None]) * period.pitch


def _moves(sums: Values, totals: Values, usual: Values, most: float) -> Values:
    """In periods, how far each profile of ``(2 halves, ..., bins)`` lies from the usual one."""
    bins, trials = np.arange(len(usual)), np.linspace(-most, most, 201)
    moved = np.interp(bins - trials[:, None] * len(bins), bins, usual, period=len(bins))
    misfit = totals @ (moved**2).T - 2 * sums @ moved.T
    if most < 0.5:  # Tiles of unequal level add a ramp at the seam, which is fitted too.
        ramp = np.abs(bins / len(bins) - 0.5 - trials[:, None]) < 0.09
        misfit -= ratio((sums @ ramp.T - totals @ (ramp * moved).T) ** 2, totals @ ramp.T)
    seen = (totals > 0).mean(-1).min(0) > 0.6
    a, b, both = (trials[each.argmin(-1)] for each in (*misfit, misfit.sum(0)))
    if seen.sum() < 3:
        return np.zeros(seen.shape)
    share = wiener(median((a + b)[seen] ** 2), 2 * median((a - b)[seen] ** 2))
    limit = np.minimum(np.abs(a), np.abs(b)) + 0.05
    return share * both.clip(-limit, limit) * seen * (np.abs(a - b) < 0.15)
