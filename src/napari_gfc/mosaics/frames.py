"""Where the camera's frame lay for each tile, read from the borders of a label image."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_gfc.arrays.kinds import Box
from napari_gfc.chunked.pieces import Values
from napari_gfc.lighting.robust import median, ratio
from napari_gfc.mosaics.seams import Borders

_CELLS = 64  # Along a side of the frame: the finest shading that is estimated.
_MARGIN = 0.25  # Of a side. A tile at the rim shows what its neighbours cover in the others.
_MOST_TILES = 256  # More would add little to the estimate of the shading.


@dataclass(frozen=True)
class Frames:
    """The tiles' labels in order, their frames' corners ``(2, tiles)``, and the usual size."""

    labels: Values
    origins: Values
    size: Values
    areas: Values
    framed: Values
    """Whether a tile fits a frame. A larger region shares no shading with the others."""

    @classmethod
    def of(cls, borders: Borders) -> "Frames":
        """A cut tile is placed by the side on which it meets another."""
        labels = np.setdiff1d(borders.labels, [0])
        origins, size = np.zeros((2, len(labels)), int), np.ones(2, int)
        extents, spans = np.ones((2, *origins.shape))
        for axis in range(2 if len(labels) else 0):
            links = borders[borders.axis == axis]
            place, inner = links.start[axis] + 1, links.labels.all(0)
            high, low = (_middle(place, side, labels) for side in links.labels)
            end, start = (_middle(place[inner], side[inner], labels) for side in links.labels)
            # A label that is used in several places spans more than its extent.
            spans[axis] = _middle(place, links.labels[0], labels, 0.9)
            spans[axis] -= _middle(place, links.labels[1], labels, 0.1)
            extents[axis], whole = np.fmax(high - low, 1), median(end - start)
            size[axis] = max(extents[axis].max() if np.isnan(whole) else whole, 1)
            start = np.where(np.isnan(start), end - size[axis], start)
            origins[axis] = np.where(np.isnan(start), low, start)
        framed = (spans / size[:, None]).max(0) <= 1 + 2 * _MARGIN
        return cls(labels, origins, size, extents.prod(0), framed)

    @property
    def counts(self) -> Values:
        """How many cells span the usual tile."""
        return np.clip(self.size // 3, 1, _CELLS)

    @property
    def margins(self) -> Values:
        """How many more cells there are on each side."""
        return np.ceil(self.counts * _MARGIN).astype(int)

    def tile(self, labels: Values) -> Values:
        """The index of each label; any index for the background."""
        return np.searchsorted(self.labels, labels).clip(max=len(self.labels) - 1)

    def within(self, tile: Values, places: Sequence[Values]) -> list[Values]:
        """Where pixels lie in their tiles' frames; stray ones count as near them."""
        return [
            (place - origins[tile]).clip(-2 * size, 3 * size)
            for place, origins, size in zip(places, self.origins, self.size, strict=True)
        ]

    def sums(self, box: Box, values: Values, labels: Values) -> tuple[Values, Values]:
        """The cells of the tiles that a piece touches, and each channel's sum and count there."""
        shape, tile = self.counts + 2 * self.margins, self.tile(labels[0])
        stride = self._stride
        used = (self.labels[tile] == labels[0]) & (tile % stride == 0) & self.framed[tile]
        cell = tile // stride
        for axis, place in enumerate(self.within(tile, np.ogrid[box])):
            own = place * self.counts[axis] // self.size[axis] + self.margins[axis]
            used &= (own >= 0) & (own < shape[axis])
            cell = cell * shape[axis] + own
        cell, values = cell[used], values[:, used]
        (touched,) = np.nonzero(np.bincount(cell))
        known = np.isfinite(values)
        terms = np.where(known, values, 0), known
        return touched, np.array([[np.bincount(cell, w)[touched] for w in t] for t in terms])

    def means(self, parts: list[tuple[Values, Values]]) -> Values:
        """Join the `sums` as ``(channels, tiles, *cells)``. A cell that is cut is NaN."""
        shape = (len(self.labels[:: self._stride]), *(self.counts + 2 * self.margins))
        sums = np.zeros((*parts[0][1].shape[:2], np.prod(shape)))
        for touched, part in parts:
            sums[..., touched] += part
        full = sums[1] >= 0.8 * np.prod(self.size // self.counts)
        return ratio(sums[0], sums[1] * full, np.nan).reshape(-1, *shape)

    @property
    def _stride(self) -> int:
        return -(-len(self.labels) // _MOST_TILES)


def _middle(places: Values, owners: Values, labels: Values, share: float = 0.5) -> Values:
    """The median place of each label, or another quantile; or NaN."""
    order = np.lexsort((places, owners))
    first, last = (np.searchsorted(owners[order], labels, side) for side in ("left", "right"))
    chosen = first + ((last - first) * share).astype(int)
    return np.append(places[order], np.nan)[np.where(last > first, chosen, -1)]
