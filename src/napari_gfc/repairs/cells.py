"""A plane's low frequencies, held as the means of coarse cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_gfc.arrays.indexing import Box
from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.robust import median, ratio

_LEAST_SHARE = 0.85


@dataclass(frozen=True)
class Cells:
    """A division of a plane of `shape` into `counts` cells of nearly equal size."""

    shape: tuple[int, ...]
    counts: tuple[int, ...]

    @classmethod
    def of(cls, shape: Sequence[int], widths: Sequence[float]) -> "Cells":
        """Cells of about these widths, in pixels."""
        counts = (math.ceil(n / max(width, 1)) for n, width in zip(shape, widths, strict=True))
        return cls(tuple(shape), tuple(max(count, 1) for count in counts))

    @property
    def steps(self) -> tuple[float, ...]:
        """The mean width of a cell on each axis, in pixels."""
        return tuple(n / count for n, count in zip(self.shape, self.counts, strict=True))

    @property
    def centres(self) -> tuple[Values, ...]:
        """Where the cells lie in the plane, as an open grid."""
        sides = zip(self.counts, self.steps, strict=True)
        return np.ix_(*((np.arange(count) + 0.5) * step - 0.5 for count, step in sides))

    def samples(self, box: Box, piece: Values) -> tuple[Box, Values]:
        """The cells whose centres lie in a piece of one channel, and its values there."""
        where = []
        for axis, (side, centres) in enumerate(zip(box, self.centres, strict=True)):
            places = np.rint(centres.ravel()).astype(int)
            where.append(slice(*np.searchsorted(places, [side.start, side.stop])))
            piece = piece.take(places[where[-1]] - side.start, axis)
        return tuple(where), piece

    def sums(self, box: Box, piece: Values) -> tuple[Box, Values]:
        """The cells that a piece touches, and its sum and count of finite values in each."""
        starts, where = [], []
        for side, count, length in zip(box, self.counts, self.shape, strict=True):
            cells = np.arange(side.start, side.stop) * count // length
            starts.append(np.flatnonzero(np.diff(cells, prepend=-1)))
            where.append(slice(cells[0], cells[-1] + 1))

        def summed(values: Values) -> Values:
            # `reduceat` is slow on all axes but the last, and with few values in a cell.
            for axis, first in enumerate(starts[:-1], 1):
                slabs = np.split(values, first[1:], axis)
                values = np.stack([slab.sum(axis, np.float64) for slab in slabs], axis)
            return np.add.reduceat(values, starts[-1], -1, dtype=np.float64)

        if (known := np.isfinite(piece)).all():
            widths = (np.diff(s, append=n) for s, n in zip(starts, piece.shape[1:], strict=True))
            both = np.broadcast_arrays(summed(piece), math.prod(np.ix_(*widths)))
            return tuple(where), np.stack(both)
        return tuple(where), np.stack([summed(np.where(known, piece, 0)), summed(known)])

    def means(self, parts: Sequence[tuple[Box, Values]]) -> Values:
        """Join the `sums` of all pieces. A cell that is missing more than most is NaN.

        The mean of a part of a cell differs from that of the whole, and would pass for flicker.
        """
        sums = np.zeros((*parts[0][1].shape[:2], *self.counts))
        for where, part in parts:
            sums[:, :, *where] += part
        sides = zip(self.shape, self.counts, strict=True)
        areas = math.prod(np.ix_(*(np.bincount(np.arange(n) * count // n) for n, count in sides)))
        shares = np.where(sums[1] > 0, sums[1] / areas, np.nan)
        usual = median(shares.reshape(len(shares), -1), 1).reshape(-1, *[1] * len(self.shape))
        return ratio(sums[0], sums[1] * (shares >= _LEAST_SHARE * usual), np.nan)

    def enlarged(self, box: Box, coarse: Values) -> Values:
        """Interpolate linearly between the cells' centres, and beyond them."""
        for axis, (side, n, count) in enumerate(zip(box, self.shape, self.counts, strict=True), 1):
            place = (np.arange(side.start, side.stop) + 0.5) * count / n - 0.5
            low = np.floor(place).astype(int).clip(0, max(count - 2, 0))
            share = (place - low).astype(coarse.dtype).reshape(-1, *[1] * (len(box) - axis))
            slopes = coarse.take(np.arange(1, count + 1), axis, mode="clip") - coarse
            repeats = np.bincount(low, minlength=count)
            coarse, slopes = coarse.repeat(repeats, axis), slopes.repeat(repeats, axis)
            coarse += np.multiply(slopes, share, out=slopes)
        return coarse
