"""How much each place in a mosaic looks like a seam: a long step that is one pixel sharp."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np

from napari_gfc.arrays.indexing import Box
from napari_gfc.arrays.kinds import Array
from napari_gfc.chunked.pieces import Values, collect_pieces
from napari_gfc.repairs.mosaics.sums import blurred, for_each, line_sums, running_mean
from napari_gfc.repairs.robust import ratio

MAX_JITTER = 6
"""Pixels by which a stage, or registration, may put a tile off the lattice."""

BORDER = 8
"""Pixels at the border of a picture, where frames and scanners leave lines that are no seams."""

_MAX_BANDS = 256  # Along a seam. This bounds the memory for a whole slide.
_MIN_BAND = 8  # Pixels along a seam over which texture averages out.
_SURROUND = 21  # Pixels across a seam against which it must stand out.
_HALF_CONTRAST = 3.0  # A step of this many times those around it has a prominence of 1/2.
_ROUNDER = np.float32(48)  # Round it, float32 numbers are 2⁻¹⁸ apart.
_HALO = 2  # Pixels that `sharp_steps` reads on each side.


def channel_sum(piece: Values) -> Values:
    """The sum over the first axis, in which what is missing counts as 0; NaN where that is 0."""
    if piece.dtype.kind == "f" and not (known := np.isfinite(piece)).all():
        piece = np.where(known, piece, 0)
    total = piece.sum(0, dtype=np.result_type(piece, np.float32))
    total[total == 0] = np.nan
    return total


def sharp_steps(grey: Values) -> Values:
    """Along the rows of a `channel_sum`, the relative step into each pixel less those beside it."""
    values = grey.ravel()  # As one long row, whose ends are then taken out.
    sizes = np.abs(values)
    slopes = np.divide(np.diff(values), sizes[1:] + sizes[:-1], dtype=np.float32)
    steps = np.empty(grey.shape, np.float32)
    np.subtract(slopes[1:-1], (slopes[:-2] + slopes[2:]) * 0.5, out=steps.ravel()[2:-1])
    steps[:, :2] = steps[:, -1] = np.nan
    return steps


def _local_mean(sizes: Values) -> Values:
    """A running mean across seams that a few large values hardly raise."""
    rough = running_mean(sizes, _SURROUND, 0)
    return running_mean(np.minimum(sizes, 2 * rough), _SURROUND, 0)


def prominence(sizes: Values, surround: Values) -> Values:
    """From 0 to 1, how far each step stands out of its column; 1/2 if it equals `surround`."""
    # A step echoes at half its height in the links beside it.
    peaks = sizes**2
    peaks[1:] *= sizes[1:] >= sizes[:-1]
    peaks[:-1] *= sizes[:-1] >= sizes[1:]
    return peaks / (peaks + surround**2 + 1e-9)


@dataclass(frozen=True)
class StepMap:
    """For the seams that cross one axis: ``scores[place on that axis, band along the other]``.

    Scores have mean 0 and standard deviation 1, and are 0 where the mosaic is empty. Each band
    is contiguous in memory.
    """

    scores: Values
    filled: Values
    band: int
    """The width of a band, in pixels."""
    hull: Values
    """For each line along the axis, where the mosaic starts and stops."""
    steps: Values
    """The mean of `sharp_steps` in each band."""
    surround: Values
    """The usual size of the `steps` nearby."""

    @classmethod
    def of(cls, plane: Array) -> list["StepMap"]:
        """Those of both axes, from one reading of a plane ``(channels, rows, columns)``."""
        shape = plane.shape[1:]
        bands = [max(_MIN_BAND, math.ceil(length / _MAX_BANDS)) for length in shape[::-1]]

        def work(box: Box, piece: Values) -> list[Any]:
            grey = channel_sum(piece)
            return [_banded(box, grey.T, bands[0]), _banded(box[::-1], grey, bands[1])]

        (parts,) = dask.compute(collect_pieces(work, plane, halo=_HALO), traverse=True)

        def joined(axis: int) -> StepMap:
            own = [part[axis] for part in parts]
            return cls._joined(own, shape[axis], shape[1 - axis], bands[axis])

        return for_each(joined, (0, 1), math.prod(shape))

    @classmethod
    def _joined(cls, parts: list[Any], length: int, width: int, band: int) -> "StepMap":
        sums = np.zeros((2, math.ceil(width / band), length), np.float32)
        hull = np.repeat([[length], [0]], width, 1)
        for (across, along), banded, (start, stop) in parts:
            first = along.start // band
            sums[:, first : first + banded.shape[1], across] += banded
            hull[0, along] = np.minimum(hull[0, along], start)
            hull[1, along] = np.maximum(hull[1, along], stop)
        filled, steps = sums[1].T > 0, (sums[0] / np.maximum(sums[1], 1)).T
        surround = _local_mean(sizes := np.abs(steps))
        scores = prominence(sizes, _HALF_CONTRAST * surround)
        return cls(_standardised(scores, filled), filled, band, hull, steps, surround)

    @functools.cached_property
    def signed(self) -> "StepMap":
        """The same with the steps as scores, in units of those around them, and compressed."""
        unit = 2 * self.surround + (1e-3 * self.surround.mean() + 1e-7)
        sizes = np.abs(self.steps) / unit
        arcsinh = np.log(sizes + np.sqrt(1 + sizes**2))  # NumPy's own takes five times as long.
        return replace(self, scores=np.copysign(arcsinh, self.steps))

    @functools.cached_property
    def unscaled(self) -> "StepMap":
        """The same with the steps themselves as scores."""
        return replace(self, scores=self.steps)

    def widened(self) -> "StepMap":
        """The same for seams that lie a few pixels off their line."""
        scores = running_mean(self.scores, 3, 1)  # A long step counts for more.
        scores = blurred(self.scores * (scores > 1), MAX_JITTER / 2, 0)
        return replace(self, scores=_standardised(scores, self.filled))

    def along(self, places: Values, starts: Values, length: float) -> tuple[Values, Values]:
        """The sum of the scores on some stretches of seam, and how many scores there are."""
        rows = np.floor(places + 1.5).clip(0, len(self.scores) + 1).astype(np.intp)
        low, high = (rows + end * self._running.shape[2] for end in self._ends(starts, length))
        total, count = (each.take(high) - each.take(low) for each in self._running)
        return total, count

    def along_all(self, starts: Values, length: float) -> Values:
        """``(places, 2, *starts.shape)``: `along` for every place."""
        low, high = self._ends(starts, length)
        return self._running_rows.take(high, 2) - self._running_rows.take(low, 2)

    def _ends(self, starts: Values, length: float) -> list[Values]:
        """The bands at which some stretches start and stop."""
        return [
            np.rint(end / self.band).clip(0, self.scores.shape[1]).astype(np.intp)
            for end in (starts, starts + length)
        ]

    @functools.cached_property
    def _running(self) -> Values:
        """``(2, bands + 1, places + 2)``: sums and counts before each band, between zeros."""
        length, bands = self.scores.shape
        sums = np.zeros((2, bands + 1, length + 2), np.float32)
        sums[0, 1:, 1:-1], sums[1, 1:, 1:-1] = self.scores.T, self.filled.T
        for band in range(bands):  # NumPy's `cumsum` takes several times as long on this axis.
            sums[:, band + 1] += sums[:, band]
        return sums

    @functools.cached_property
    def _running_rows(self) -> Values:
        """The same as ``(places, 2, bands + 1)``."""
        return np.moveaxis(self._running[..., 1:-1], -1, 0).copy()


def within_hulls(labels: Values, box: Box, hulls: Sequence[Values]) -> Values:
    """Set a box of labels to 0 outside the mosaic, given the `StepMap.hull` of both axes."""
    rows, columns = np.ogrid[tuple(box)]
    for place, (start, stop) in (rows, hulls[0][:, columns]), (columns, hulls[1][:, rows]):
        if start.max() > place.min() or stop.min() <= place.max():
            labels[(place < start) | (place >= stop)] = 0
    return labels


def _standardised(scores: Values, filled: Values) -> Values:
    count = max(int(np.count_nonzero(filled)), 1)
    scores = (scores - (scores * filled).sum() / np.float32(count)) * filled
    return scores * np.float32(ratio(1, math.sqrt((scores**2).sum() / count)))


def _banded(box: Box, grey: Values, band: int) -> tuple[Box, Values, Values]:
    """The sum and count of steps in each band of rows, and the ends of what is not empty.

    `box` has the piece's columns first.
    """
    (across, along), inner = box, slice(_HALO, -_HALO)
    grey = np.ascontiguousarray(grey[inner])
    steps = sharp_steps(grey)
    steps[missing := np.isnan(steps)] = 0
    # Rounded to multiples of 2⁻¹⁸, steps add up exactly, so no chunking can tip a tie.
    steps += _ROUNDER
    steps -= _ROUNDER
    rows = np.arange(-(along.start % band), len(grey), band)[:, None] + np.arange(band)
    length = across.stop - across.start
    sums = np.array([line_sums(each, rows, _HALO, length) for each in (steps, ~missing)])
    filled = ~np.isnan(grey[:, inner])
    ends = [across.start + filled.argmax(1), across.stop - filled[:, ::-1].argmax(1)]
    return box, sums, np.where(filled.any(1), ends, [[np.iinfo(int).max], [0]])
