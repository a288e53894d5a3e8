"""How much each place in a mosaic looks like a seam: a long step that is one pixel sharp."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
from scipy import ndimage

from napari_gfc.arrays.indexing import Box
from napari_gfc.arrays.kinds import Array
from napari_gfc.chunked.pieces import Values, collect_pieces
from napari_gfc.repairs.robust import ratio

MAX_JITTER = 6
"""Pixels by which a stage, or registration, may put a tile off the lattice."""

BORDER = 8
"""Pixels at the border of a picture, where frames and scanners leave lines that are no seams."""

_MAX_BANDS = 256  # Along a seam. This bounds the memory for a whole slide.
_MIN_BAND = 8  # Pixels along a seam over which texture averages out.
_SURROUND = 21  # Pixels across a seam against which it must stand out.
_HALF_CONTRAST = 3.0  # A step of this many times those around it has a prominence of 1/2.
_HALO = 2  # Pixels that `sharp_steps` reads on each side.


def channel_sum(piece: Values) -> Values:
    """The sum over the first axis, in which what is missing counts as 0."""
    if piece.dtype.kind == "f" and not (known := np.isfinite(piece)).all():
        piece = np.where(known, piece, 0)
    return piece.sum(0, dtype=np.float64)


def sharp_steps(values: Values, axis: int) -> Values:
    """The relative step into each pixel, less the mean of the steps beside it; NaN if empty."""
    values = np.moveaxis(values, axis, 0)
    sizes = np.abs(values)
    if not 0 < sizes.min() <= sizes.max() < np.inf:
        values = np.where(np.isfinite(values) & (values != 0), values, np.nan)
        sizes = np.abs(values)
    slopes = (np.diff(values, axis=0) / (sizes[1:] + sizes[:-1])).astype(np.float32)
    steps = np.full_like(values, np.nan, np.float32)
    steps[2:-1] = slopes[1:-1] - (slopes[:-2] + slopes[2:]) / 2
    return np.moveaxis(steps, 0, axis)


def _local_mean(sizes: Values) -> Values:
    """A running mean across seams that a few large values hardly raise."""
    rough = ndimage.uniform_filter1d(sizes, _SURROUND, 0)
    return ndimage.uniform_filter1d(np.minimum(sizes, 2 * rough), _SURROUND, 0)


def prominence(sizes: Values, surround: Values, axis: int) -> Values:
    """From 0 to 1, how far each step stands out. It is 1/2 for one as large as `surround`."""
    # A step echoes at half its height in the links beside it.
    peaks = sizes * (sizes >= ndimage.maximum_filter1d(sizes, 3, axis))
    return ratio(peaks**2, peaks**2 + surround**2 + 1e-9)


@dataclass(frozen=True)
class StepMap:
    """For the seams that cross one axis: ``scores[place on that axis, band along the other]``.

    Scores have mean 0 and standard deviation 1, and are 0 where the mosaic is empty.
    """

    scores: Values
    filled: Values
    band: int
    """The width of a band, in pixels."""
    hull: Values
    """For each line along the axis, where the mosaic starts and stops."""
    steps: Values
    """The mean of `sharp_steps` in each band."""

    @classmethod
    def of(cls, plane: Array) -> list["StepMap"]:
        """Those of both axes, from one reading of a plane ``(channels, rows, columns)``."""
        shape = plane.shape[1:]
        bands = [max(_MIN_BAND, math.ceil(length / _MAX_BANDS)) for length in shape[::-1]]

        def work(box: Box, piece: Values) -> list[Any]:
            grey = channel_sum(piece)
            return [_banded(box, grey, bands[0]), _banded(box[::-1], grey.T, bands[1])]

        (parts,) = dask.compute(collect_pieces(work, plane, halo=_HALO), traverse=True)
        return [
            cls._joined([part[axis] for part in parts], shape[axis], shape[1 - axis], bands[axis])
            for axis in range(2)
        ]

    @classmethod
    def _joined(cls, parts: list[Any], length: int, width: int, band: int) -> "StepMap":
        sums = np.zeros((2, length, math.ceil(width / band)))
        hull = np.repeat([[length], [0]], width, 1)
        for (across, along), banded, (start, stop) in parts:
            first = along.start // band
            sums[:, across, first : first + banded.shape[2]] += banded
            hull[0, along] = np.minimum(hull[0, along], start)
            hull[1, along] = np.maximum(hull[1, along], stop)
        filled, steps = sums[1] > 0, ratio(sums[0], sums[1]).astype(np.float32)
        sizes = np.abs(steps)
        scores = prominence(sizes, _HALF_CONTRAST * _local_mean(sizes), 0)
        return cls(_standardised(scores, filled), filled, band, hull, steps)

    @functools.cached_property
    def signed(self) -> "StepMap":
        """The same with the steps as scores, in units of those around them, and compressed."""
        surround = _local_mean(np.abs(self.steps))
        scores = np.arcsinh(ratio(self.steps, 2 * surround + 1e-3 * surround.mean() + 1e-7))
        return replace(self, scores=scores.astype(np.float32))

    @functools.cached_property
    def unscaled(self) -> "StepMap":
        """The same with the steps themselves as scores."""
        return replace(self, scores=self.steps)

    def widened(self) -> "StepMap":
        """The same for seams that lie a few pixels off their line."""
        scores = ndimage.uniform_filter1d(self.scores, 3, 1)  # A long step counts for more.
        scores = ndimage.gaussian_filter1d(self.scores * (scores > 1), MAX_JITTER / 2, 0)
        return replace(self, scores=_standardised(scores, self.filled))

    def along(self, places: Values, starts: Values, length: float) -> tuple[Values, Values]:
        """The sum of the scores on some stretches of seam, and how many scores there are."""
        rows = np.floor(places + 0.5).astype(int)
        inside = (rows >= 0) & (rows < len(self.scores))
        rows = rows * inside
        low, high = (
            np.rint(end / self.band).astype(int).clip(0, self.scores.shape[1])
            for end in (starts, starts + length)
        )
        total, count = ((each[rows, high] - each[rows, low]) * inside for each in self._running)
        return total, count

    @functools.cached_property
    def _running(self) -> Values:
        sums = np.cumsum([self.scores, self.filled], 2, dtype=np.float32)
        return np.pad(sums, [(0, 0), (0, 0), (1, 0)])


def within_hulls(labels: Values, box: Box, hulls: Sequence[Values]) -> Values:
    """Set a box of labels to 0 outside the mosaic, given the `StepMap.hull` of both axes."""
    rows, columns = np.ogrid[tuple(box)]
    for place, (start, stop) in (rows, hulls[0][:, columns]), (columns, hulls[1][:, rows]):
        if start.max() > place.min() or stop.min() <= place.max():
            labels[(place < start) | (place >= stop)] = 0
    return labels


def _standardised(scores: Values, filled: Values) -> Values:
    if filled.any():
        scores = ratio(scores - scores[filled].mean(), scores[filled].std())
    return np.where(filled, scores, 0).astype(np.float32)


def _banded(box: Box, piece: Values, band: int) -> tuple[Box, Values, Values]:
    """A piece's sum and count of steps in each band, and the ends of what is not empty."""
    inner = slice(_HALO, -_HALO)
    steps = sharp_steps(piece[:, inner], 0)[inner]
    _, starts = np.unique(np.arange(box[1].start, box[1].stop) // band, return_index=True)
    known = ~np.isnan(steps)
    terms = np.where(known, steps, 0), known
    sums = np.array([np.add.reduceat(each, starts, 1, dtype=np.float64) for each in terms])
    filled = np.abs(piece[inner, inner]) > 0
    ends = [box[0].start + filled.argmax(0), box[0].stop - filled[::-1].argmax(0)]
    return box, sums, np.where(filled.any(0), ends, [[np.iinfo(int).max], [0]])
