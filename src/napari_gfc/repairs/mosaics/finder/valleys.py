"""From a period to lines of tiles, whose seams lie in the valleys of the shading.

A `Period` gives the seams' regular places. Each seam then moves to where the gradient round it best
matches that round all the others. Its two halves are matched apart, and the moves are shrunk by
how much these disagree.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.cells import Cells
from napari_gfc.repairs.mosaics.finder.lines import Lines
from napari_gfc.repairs.mosaics.finder.periods import Period, Spectrum
from napari_gfc.repairs.mosaics.frames import sheared
from napari_gfc.repairs.mosaics.sums import for_each
from napari_gfc.repairs.robust import median, ratio, wiener

_MIN_SCORE = 10.0  # In nats. Pictures that are no mosaics often have a period that scores as much.
_STAGGER_COST = 7.0  # In nats, for the freedom that a stagger gives.
_MAX_BINS = 96  # In a period: finer than any blend.
_MAX_LINE_MOVE, _MAX_SEAM_MOVE = 0.5, 0.3  # In periods: a whole line may lie anywhere.
_RAMP = 0.09  # In periods: half of the usual overlap.
_MIN_SEEN = 0.6  # Of the period round a seam, that must show for it to be moved.
_MAX_DISAGREEMENT = 0.15  # In periods, between the moves of a seam's halves.
_MOVE_MARGIN = 0.05  # In periods: how far a seam may move beyond its more cautious half.


class Repeats:
    """What repeats in a gradient between cells, whose links have `weights`."""

    def __init__(
        self, slopes: Values, weights: Values, cells: Cells, pitch: Sequence[float] | None
    ) -> None:
        self._votes, self._weights = slopes * weights, weights
        self._cells, self._pitch = cells, pitch
        self._samples = math.prod(cells.shape)

    @functools.cached_property
    def strips(self) -> list[Lines]:
        """The strips across each axis that has a period."""
        axes = [axis for axis in range(2) if self._plain[axis].best.score > _MIN_SCORE]
        return for_each(self._strips_across, axes, self._samples)

    @functools.cached_property
    def tiles(self) -> Lines | None:
        """The strips that are cut into tiles most clearly, if any are."""
        options = [(each, self._period_along(each)) for each in self.strips]
        options = [(strips, period) for strips, period in options if period.score > _MIN_SCORE]
        if not options:
            return None
        strips, period = max(options, key=lambda o: self._plain[o[0].axis].best.score + o[1].score)
        axis, line = strips.axis, strips.line(self._cells.centres)
        across = sheared(self._cells.centres, strips.slopes)[axis] - strips.starts[line]
        cuts = self._seams(period, 1 - axis, line, across > strips.pitch[axis] / 2)
        pitch = np.roll([strips.pitch[axis], period.pitch], axis)
        slopes = np.roll([strips.slopes[axis], period.slope], axis)
        return Lines(axis, pitch, slopes, strips.starts[: len(cuts)], cuts)

    def score(self, axis: int, pitch: float, tolerance: float, *, in_lines: bool) -> float:
        """In nats, how clearly a pitch repeats on an axis; `in_lines` may also be staggered."""
        score = self._plain[axis].score(pitch, tolerance)
        if in_lines and (staggered := self._staggered.get(axis)):
            return max(score, staggered.score(pitch, tolerance) - _STAGGER_COST)
        return score

    def is_harmonic(self, axis: int, pitch: float, tolerance: float) -> bool:
        """Whether a pitch has been found to be a fraction of the true one."""
        best = self._plain[axis].best
        # Lines that are staggered by half a tile look like tiles of half the pitch.
        staggered = self._staggered[axis].best if axis in self._staggered else Period()
        if staggered.score - _STAGGER_COST > best.score > _MIN_SCORE:
            return abs(2 * pitch / staggered.pitch - 1) <= tolerance
        return best.multiple > 1 and abs(pitch * best.multiple / best.pitch - 1) <= tolerance

    @functools.cached_property
    def _plain(self) -> list[Spectrum]:
        return for_each(self._spectrum, (0, 1), self._samples)

    @functools.cached_property
    def _staggered(self) -> dict[int, Spectrum]:
        def along(strips: Lines) -> tuple[int, Spectrum]:
            odd = strips.line(self._cells.centres) & 1 == 1
            return 1 - strips.axis, self._spectrum(1 - strips.axis, odd)

        return dict(for_each(along, self.strips, self._samples))

    def _strips_across(self, axis: int) -> Lines:
        cells, period = self._cells, self._plain[axis].best
        halves = cells.centres[1 - axis] > cells.shape[1 - axis] / 2
        starts = self._seams(period, axis, np.zeros((1, 1), int), halves)[0]
        return Lines.strips(axis, period.pitch, period.slope, starts)

    def _period_along(self, strips: Lines) -> Period:
        plain, staggered = self._plain[1 - strips.axis].best, self._staggered[1 - strips.axis].best
        staggered = replace(staggered, score=staggered.score - _STAGGER_COST)
        return max(plain, staggered, key=lambda period: period.score)

    def _spectrum(self, axis: int, odd: Values | None = None) -> Spectrum:
        return Spectrum(
            np.moveaxis(self._votes[axis], axis, 0),
            np.roll(self._cells.steps, axis).tolist(),
            self._pitch[axis] if self._pitch else None,
            None if odd is None else np.moveaxis(odd, axis, 0),
        )

    def _seams(self, period: Period, axis: int, line: Values, half: Values) -> Values:
        """The places ``(lines, seams)`` of the valleys across one axis.

        For each cell, `line` is its line of tiles and `half` its half of that line.
        """
        cells, count = self._cells, line.max() + 1
        bins = int(min(period.pitch / cells.steps[axis], _MAX_BINS))
        across = (cells.centres[axis] + cells.steps[axis] / 2) / period.pitch
        lean = period.slope * cells.centres[1 - axis] / period.pitch
        place, group = across.astype(np.float32) - lean.astype(np.float32), half * count + line
        terms = [each[axis].astype(float).ravel() for each in (self._votes, self._weights)]

        def folded(offsets: Values) -> tuple[int, Values, Values, Values]:
            """The first period's number, the votes and weights in each, and the mean profile."""
            own = place - offsets.astype(np.float32).take(line)
            first = math.floor(own.min())
            index = ((own - first) * bins).astype(int)
            shape = 2, count, index.max() // bins + 1, bins
            index += group * (shape[2] * bins)
            sums, totals = (
                np.bincount(index.ravel(), each, math.prod(shape)).reshape(shape) for each in terms
            )
            mean = ratio(sums.sum((0, 1, 2)), totals.sum((0, 1, 2)))
            mean = ndimage.gaussian_filter1d(mean - mean.mean(), max(bins / 80, 0.7), mode="wrap")
            return first, sums, totals, mean

        offsets = period.stagger * (np.arange(count) % 2)
        if count > 1:
            _, sums, totals, profile = folded(offsets)
            offsets = offsets + _moves(sums.sum(2), totals.sum(2), profile, _MAX_LINE_MOVE)
        curvature = ndimage.gaussian_filter1d(folded(offsets)[3], bins / 16, order=1, mode="wrap")
        offsets = offsets + (curvature.argmax() + 0.5) / bins - 0.5  # A seam in each one's middle.
        first, sums, totals, profile = folded(offsets)
        moves = _moves(sums, totals, profile, _MAX_SEAM_MOVE, ramps=True)
        seams = first + 0.5 + np.arange(sums.shape[2]) + moves
        return (np.c_[seams[:, 0] - 1, seams] + offsets[:, None]) * period.pitch


def _moves(
    sums: Values, totals: Values, profile: Values, limit: float, *, ramps: bool = False
) -> Values:
    """In periods, how far each of ``(2 halves, ..., bins)`` lies from the mean `profile`.

    With `ramps`, the ramp that tiles of unequal level add at their seam is fitted too.
    """
    bins, trials = np.arange(len(profile)), np.linspace(-limit, limit, 201)
    moved = np.interp(bins - trials[:, None] * len(bins), bins, profile, period=len(bins))
    misfit = totals @ (moved**2).T - 2 * sums @ moved.T
    if ramps:
        ramp = np.abs(bins / len(bins) - 0.5 - trials[:, None]) < _RAMP
        misfit -= ratio((sums @ ramp.T - totals @ (ramp * moved).T) ** 2, totals @ ramp.T)
    seen = (totals > 0).mean(-1).min(0) > _MIN_SEEN
    a, b, both = (trials[each.argmin(-1)] for each in (*misfit, misfit.sum(0)))
    if seen.sum() < 3:
        return np.zeros(seen.shape)
    share = wiener(median((a + b)[seen] ** 2), 2 * median((a - b)[seen] ** 2))
    most = np.minimum(np.abs(a), np.abs(b)) + _MOVE_MARGIN
    return share * both.clip(-most, most) * seen * (np.abs(a - b) < _MAX_DISAGREEMENT)
