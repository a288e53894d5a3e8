"""Where the camera's frame lay for each tile, read from the borders of a label image."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_gfc.arrays.indexing import Box
from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.mosaics.seams import Borders
from napari_gfc.repairs.robust import median, ratio, spread

_CELLS = 64  # Along a side of the frame: the finest shading that is estimated.
_MARGIN = 0.25  # Of a side. A tile at the rim shows what its neighbours cover in the others.
_MAX_TILES = 256  # More would add little to the estimate of the shading.
_LARGE = 2**26  # In a mosaic of more pixels, fewer tiles serve, and save memory.
_MAX_SLOPE = 0.25  # Pixels across a seam for each along it. A steeper border is no straight seam.
_MIN_SHARED = 0.2  # Of a side, that must meet other tiles for it to be a seam.
_MIN_CELL_FILL = 0.8  # Of a cell. The mean of a smaller part would not lie at its centre.

RIM = 0.25
"""Of the pitch: by how much an outer tile may be wider than the others."""


def sheared(places: Sequence[Values] | Values, slopes: Values) -> list[Values]:
    """Rows and columns in which seams that lean by `slopes` are upright."""
    return [places[a] - slopes[a] * places[1 - a] if slopes[a] else places[a] for a in range(2)]


@dataclass(frozen=True)
class Frames:
    """The tiles' labels in order, their frames' corners ``(2, tiles)``, and the usual size.

    Places are `sheared` by `slopes`.
    """

    labels: Values
    origins: Values
    size: Values
    areas: Values
    framed: Values
    """Whether a tile fits a frame. A larger region shares no shading with the others."""
    slopes: Values
    bounds: Values
    """``(2 axes, 2 ends, tiles)``: where a tile starts and stops."""
    seams: Values
    """The same where it meets another; otherwise NaN."""

    @classmethod
    def of(cls, borders: Borders) -> "Frames":
        """A cut tile is placed by the side on which it meets another."""
        labels = np.setdiff1d(borders.labels, [0])
        origins, size = np.zeros((2, len(labels)), int), np.ones(2, int)
        extents, spans = np.ones((2, *origins.shape))
        bounds, seams = np.zeros((2, 2, 2, len(labels)))
        slopes, borders = _slopes(borders)
        for axis in range(2 if len(labels) else 0):
            links = borders[borders.axis == axis]
            place, inner = sheared(links.start, slopes)[axis] + 1, np.logical_and(*links.labels)
            high, low = (_quantile(place, side, labels) for side in links.labels)
            # A side that meets other tiles only at a notch lies on the rim.
            end, start = (
                np.where(
                    _shares(side, inner, labels) > _MIN_SHARED,
                    _quantile(place[inner], side[inner], labels),
                    np.nan,
                )
                for side in links.labels
            )
            bounds[axis], seams[axis] = (low, high), (start, end)
            # A label that is used in several places spans more than its extent.
            spans[axis] = _quantile(place, links.labels[0], labels, 0.9)
            spans[axis] -= _quantile(place, links.labels[1], labels, 0.1)
            extents[axis], whole = np.fmax(high - low, 1), median(end - start)
            size[axis] = max(extents[axis].max() if np.isnan(whole) else whole, 1)
            origins[axis] = np.nan_to_num(_origins(bounds[axis], seams[axis], size[axis]))
        framed = (spans / size[:, None]).max(0) <= 1 + 2 * _MARGIN
        return cls(labels, origins, size, extents.prod(0), framed, slopes, bounds, seams)

    @property
    def repeats(self) -> Values:
        """For each axis, whether some tile has a neighbour on both sides."""
        return np.isfinite(self.seams.sum(1)).sum(1) > 0

    @property
    def unbroken(self) -> int | None:
        """For a single line of tiles, the axis that no seam crosses."""
        crossed = (~np.isnan(self.seams)).any((1, 2))
        return int(crossed.argmin()) if crossed.sum() == 1 else None

    @property
    def are_strips(self) -> bool:
        """Whether the tiles are a single line, and far longer than wide."""
        axis = self.unbroken
        return axis is not None and self.size[axis] > 2 * self.size[1 - axis]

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
        flat = labels.ravel()  # Neighbours are mostly alike, so only each run's first is sought.
        starts = np.flatnonzero(np.r_[[True][: len(flat)], flat[1:] != flat[:-1]])
        found = np.searchsorted(self.labels, flat[starts]).clip(max=len(self.labels) - 1)
        return found.repeat(np.diff(starts, append=len(flat))).reshape(labels.shape)

    def within(self, tile: Values, places: Sequence[Values]) -> list[Values]:
        """Where pixels lie in their tiles' frames; stray ones count as near them."""
        if self.slopes.any():
            places = [np.floor(each) for each in sheared(places, self.slopes)]
        origins, sizes = self.origins.astype(np.int32), self.size.tolist()
        return [
            (place.astype(np.int32) - origin.take(tile)).clip(-2 * size, 3 * size)
            for place, origin, size in zip(places, origins, sizes, strict=True)
        ]

    @property
    def sampled(self) -> Values:
        """The indices of the tiles from which the shading is estimated."""
        return np.arange(0, len(self.labels), self._stride)

    @property
    def cell_centres(self) -> tuple[Values, ...]:
        """Where the cells of `means` lie in the frame, as an open grid."""
        sides = zip(self.size, self.counts, self.margins, strict=True)
        return np.ix_(*((2 * np.arange(-m, n + m) + 1) * size // (2 * n) for size, n, m in sides))

    def sums(self, box: Box, values: Values, tile: Values) -> tuple[Values, Values]:
        """The cells of the tiles that a piece touches, and each channel's sum and count there."""
        shape, number = self.counts + 2 * self.margins, np.full(len(self.labels), -1)
        number[self.sampled] = np.where(self.framed[self.sampled], range(len(self.sampled)), -1)
        # What lies outside a frame gets a negative index.
        total = len(self.sampled) * int(shape.prod())
        cell = (number * shape.prod()).astype(np.int32).take(tile)
        for axis, place in enumerate(self.within(tile, np.ogrid[box])):
            size, stride = int(self.size[axis]), int(shape[axis + 1 :].prod())
            place *= int(self.counts[axis])
            own = place // size + int(self.margins[axis])
            cell += own * stride
            cell[(own < 0) | (own >= int(shape[axis]))] = -2 * total
        index = np.maximum(cell + 1, 0).ravel().astype(np.intp)
        values, counts = values.reshape(len(values), -1), np.bincount(index)
        touched = np.flatnonzero(counts[1:] > 0)

        def summed(channel: Values) -> list[Values]:
            if (known := np.isfinite(channel)).all():
                return [np.bincount(index, channel), counts]
            return [np.bincount(index, each) for each in (np.where(known, channel, 0), known)]

        sums = [[each[touched + 1] for each in summed(channel)] for channel in values]
        return touched, np.swapaxes(sums, 0, 1)

    def means(self, parts: list[tuple[Values, Values]]) -> Values:
        """Join the `sums` as ``(channels, tiles, *cells)``. A cell that is cut is NaN."""
        shape = (len(self.sampled), *(self.counts + 2 * self.margins))
        sums = np.zeros((*parts[0][1].shape[:2], np.prod(shape)))
        for touched, part in parts:
            sums[..., touched] += part
        full = sums[1] >= _MIN_CELL_FILL * np.prod(self.size // self.counts)
        return ratio(sums[0], sums[1] * full, np.nan).reshape(-1, *shape)

    @property
    def _stride(self) -> int:
        most = _MAX_TILES if self.areas.sum() < _LARGE else _MAX_TILES // 3
        return -(-len(self.labels) // most)


def _origins(bounds: Values, seams: Values, size: int) -> Values:
    """Where the frames start on one axis. Tiles that wander are placed by their own edges."""
    (low, high), (start, end) = bounds, seams
    first = end - size
    if (jitter := spread(end - start - size)) > 1.5:
        # An outer tile that is wider than the others was pasted last.
        wider = median((first - low)[np.isnan(start)])
        if wider > max(jitter, median((high - start - size)[np.isnan(end)]) + 0.04 * size):
            return np.where(np.isnan(end), np.where(np.isnan(start), low, start), first)
        first = low if abs(wider) < jitter else first
    start = np.where(np.isnan(start), first, start)
    return np.where(np.isnan(start), low, start)


def _slopes(borders: Borders) -> tuple[Values, Borders]:
    """How the seams lean, if all are straight and lean alike; and the borders without stairs."""
    slopes, inner = np.zeros(2), borders.labels.all(0)
    pairs = np.sort(borders.labels[:, np.diff(borders.seam, prepend=-1) > 0], 0)
    pair = np.unique(pairs, axis=1, return_inverse=True)[1][borders.seam]
    main = ~inner | (borders.axis == (np.bincount(pair, borders.axis - 0.5) > 0)[pair])
    for axis in range(2):
        links = borders[inner & main & (borders.axis == axis)]
        if not len(links.axis):
            continue
        across, along = (
            each - (np.bincount(links.seam, each) / np.bincount(links.seam))[links.seam]
            for each in links.start[:: 1 - 2 * axis]
        )
        slope = ratio((across * along).sum(), (along**2).sum())
        if abs(slope) < _MAX_SLOPE and np.std(across - slope * along) < min(
            0.5, 0.8 * across.std()
        ):
            slopes[axis] = slope
    return slopes, borders[main] if slopes.any() else borders


def _shares(owners: Values, chosen: Values, labels: Values) -> Values:
    """The share of each label's links that are chosen."""
    index = np.searchsorted(labels, owners[owners != 0])
    part, whole = (np.bincount(index, each, len(labels)) for each in (chosen[owners != 0], None))
    return ratio(part, whole)


def _quantile(places: Values, owners: Values, labels: Values, share: float = 0.5) -> Values:
    """The median place of each label, or another quantile; or NaN."""
    order = np.lexsort((places, owners))
    first, last = (np.searchsorted(owners[order], labels, side) for side in ("left", "right"))
    chosen = first + ((last - first) * share).astype(int)
    return np.append(places[order], np.nan)[np.where(last > first, chosen, -1)]
