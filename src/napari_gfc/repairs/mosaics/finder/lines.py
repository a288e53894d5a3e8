"""Mosaics that are no exact lattice: lines of tiles, each cut at its own places; or strips."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_gfc.arrays.indexing import Box
from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.mosaics.finder.steps import StepMap, within_hulls
from napari_gfc.repairs.mosaics.frames import RIM, sheared

_FAR = 1e7  # In pixels: more than any plane's side.
_RIM_PERCENTILE = 30  # Of a ragged outline, where the mosaic is taken to start.
_BLOCK = 8  # Pixels along a square that is labelled at once if no seam crosses it.
_MIN_AREA = 0.01  # Of the largest tile. A smaller scrap joins its neighbour.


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
        cuts = np.c_[np.full(len(self.cuts), -_FAR), self.cuts[:, 1:]].clip(-_FAR / 2, _FAR / 4)
        # With the lines laid end to end, one search serves them all.
        keys = (cuts + _FAR * np.arange(len(cuts))[:, None]).ravel()
        along = sheared(places, self.slopes)[1 - self.axis]
        return np.searchsorted(keys, along + _FAR * self.line(places), "right") - 1

    def corners(self) -> Values:
        """The tiles' corners in the plane, ``(2, rows, columns)``, as if they were upright."""
        places = np.array(np.broadcast_arrays(self.starts[:, None], self.cuts))
        places = places[::-1].swapaxes(1, 2) if self.axis else places
        middles = places + self.pitch[:, None, None] / 2
        return places + self.slopes[:, None, None] * np.array(sheared(middles, -self.slopes))[::-1]

    def without_rims(self, hulls: Sequence[Values]) -> "Lines":
        """Drop the seams near the mosaic's outline: only the outer tiles' margin lies beyond."""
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
                seams[seams < np.percentile(low, _RIM_PERCENTILE) + rim] = -np.inf
                seams[seams > np.percentile(high, 100 - _RIM_PERCENTILE) - rim] = np.inf
        return replace(self, starts=starts, cuts=cuts)


@dataclass(frozen=True)
class LabelledLines:
    """`Lines` within two hulls, and the label of each tile."""

    lines: Lines
    numbers: Values
    hulls: Sequence[Values]

    @classmethod
    def of(cls, lines: Lines, maps: Sequence[StepMap]) -> "LabelledLines":
        """Number the tiles that show."""
        bands, rows = np.nonzero(maps[0].filled[::4].T)
        tiles = lines.tile([4 * rows, (bands + 0.5) * maps[0].band])
        areas = np.bincount(tiles, minlength=lines.cuts.size)
        numbers = np.cumsum(areas > _MIN_AREA * areas.max()).clip(1).astype(np.int32)
        return cls(lines, numbers, [each.hull for each in maps])

    def labels(self, box: Box) -> Values:
        """A box of the label image."""
        sides = np.ix_(*(np.arange(s.start, s.stop + _BLOCK, _BLOCK) for s in box))
        tiles = self.lines.tile(sides)
        first = tiles[:-1, :-1]
        labels = self.numbers[first].repeat(_BLOCK, 1).repeat(_BLOCK, 0)
        blocks = labels.reshape(len(first), _BLOCK, -1, _BLOCK)
        # A tile is convex, so it holds each block whose four corners it holds.
        crossed = (first != tiles[1:, :-1]) | (first != tiles[:-1, 1:]) | (first != tiles[1:, 1:])
        down, across = np.nonzero(crossed)
        columns = sides[1][0, across, None] + np.arange(_BLOCK)
        for row in range(_BLOCK):
            blocks[down, row, across] = self.numbers[
                self.lines.tile([sides[0][down] + row, columns])
            ]
        labels = labels[*(slice(side.stop - side.start) for side in box)]
        return within_hulls(labels, box, self.hulls)
