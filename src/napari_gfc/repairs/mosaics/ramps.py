"""A level for each tile of a blended mosaic, from the ramps that join them.

Across an overlap the level climbs linearly from one tile's to the next. The climb is the mean slope
in the overlap, less that on its two flanks. The same measure in the middle of tiles gives its
noise, and the levels are the Wiener estimate on the graph of tiles.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.mosaics.harmonics import Places
from napari_gfc.repairs.mosaics.links import link_weights, zero_filled
from napari_gfc.repairs.mosaics.sums import for_each, running_mean
from napari_gfc.repairs.robust import median, ratio, spread

_OVERLAPS = 0.04, 0.1, 0.17, 0.25  # The widths that are tried, in periods.
_EDGES = np.unique(np.outer(_OVERLAPS, np.arange(-4, 5) / 2).round(6))  # Of the zones, for all.


def ramped_levels(slopes: Values, places: Places, margin: float = 1.0) -> Values:
    """The tiles' levels in some `links`, on the cells. They have no mean and no trend.

    They are 0 unless the ramps stand out `margin` times as much as chance could make them.
    """
    weights, slopes = link_weights(slopes), zero_filled(slopes)
    tiles = sparse.eye_array(len(places.frames.labels), format="csr")
    axes = np.flatnonzero(places.frames.repeats).tolist()
    zones = for_each(lambda a: _Zones(places, a, slopes[a], weights[a]), axes, 2 * slopes.size)
    if not zones:
        return np.zeros(places.tile.shape)
    before, after = np.concatenate([each.pairs for each in zones], 1)
    difference, best = tiles[after] - tiles[before], (0.0, np.zeros(places.tile.shape))
    for width in _OVERLAPS:
        climbs, precisions = np.concatenate([each.at_seams(width) for each in zones], 1)
        chance, certainty = np.concatenate([each.in_tiles(width) for each in zones], 1)
        seen = precisions > 0
        # Medians, since an outline of the specimen may run along a seam.
        noise = float(spread((chance * np.sqrt(certainty))[certainty > 0]) ** 2)
        excess = float(ratio(spread((climbs * np.sqrt(precisions))[seen]) ** 2, noise))
        if excess > max(best[0], margin * (2 + 8 / math.sqrt(seen.sum() + 1))):
            typical = spread(climbs[seen])
            climbs, variance = (
                climbs.clip(-3 * typical, 3 * typical),
                (1 - 1 / excess) * typical**2 / 2,
            )
            weighted = difference.T * (precisions / noise)
            normal = weighted @ difference + tiles / min(variance, 1e6 * noise / precisions.max())
            levels = spsolve(normal.tocsc(), weighted @ climbs)
            best = excess, places.blended(_without_trend(levels, places)[places.tile], width)
    return best[1]


class _Zones:
    """The links along one axis, sorted by the seam that is nearest."""

    def __init__(self, places: Places, axis: int, slopes: Values, weights: Values) -> None:
        self.side, tile, count = float(places.sides[axis]), places.tile, len(places.frames.labels)
        # A ramp must not count as texture, so the weights are made even across a seam.
        roughness = 1 / np.where(weights > 0, weights, np.inf)
        weights = (weights > 0) / (running_mean(roughness, 2 * int(self.side / 4) + 1, axis) + 1e-3)
        phase = places.phases[axis] + 0.5 / self.side
        distance = phase - (phase > 0.5)
        place: Values = np.indices(tile.shape, np.float32, sparse=True)[axis]
        beyond = np.rint(place - self.side * (distance + 0.2 * np.sign(distance)))
        other = np.take_along_axis(tile, beyond.clip(0, tile.shape[axis] - 1).astype(int), axis)
        keys = np.where(distance < 0, tile * count + other, other * count + tile).ravel()
        starts = np.flatnonzero(np.diff(keys, prepend=-1) != 0)  # Neighbours are mostly alike.
        keys, seam = np.unique(keys[starts], return_inverse=True)
        seam = seam.repeat(np.diff(starts, append=tile.size))
        self.pairs = np.array(np.divmod(keys, count))
        terms = np.array([slopes * weights, weights], float).reshape(2, -1)
        self._at_seams = _running_sums(terms, seam, distance.ravel())
        self._in_tiles = _running_sums(terms, tile.ravel(), phase.ravel() - 0.5)

    def at_seams(self, width: float) -> Values:
        """The climb across each seam, and its precision.

        What all seams climb alike is shading that was missed, and no difference of levels.
        """
        climbs, precisions = self._climbs(self._at_seams, 0, width)
        precisions *= self.pairs[0] != self.pairs[1]
        common = np.nan_to_num(median(climbs[precisions > 0]))
        return np.array([np.where(precisions > 0, climbs - common, 0), precisions])

    def in_tiles(self, width: float) -> Values:
        """The same where there is no seam."""
        return np.hstack(
            [self._climbs(self._in_tiles, side * width / 2, width) for side in (-1, 1)]
        )

    def _climbs(self, running: Values, middle: float, width: float) -> Values:
        edges = np.searchsorted(_EDGES, (middle + width * np.arange(-1.5, 2)).round(6))
        sums, totals = np.diff(running[..., edges])
        run = width * self.side
        precision = 1 / (ratio(1, totals, np.inf) @ [0.25, 1, 0.25]) / run**2
        return np.array([ratio(sums, totals) @ [-0.5, 1, -0.5] * run, precision])


def _running_sums(terms: Values, group: Values, place: Values) -> Values:
    """``(terms, groups, edges)``: the sums over the links that lie before each of the `_EDGES`."""
    shape = group.max() + 1, len(_EDGES) + 1
    index = group * shape[1] + np.searchsorted(_EDGES.astype(place.dtype), place, "right")
    return np.cumsum([np.bincount(index, t, math.prod(shape)).reshape(shape) for t in terms], 2)


def _without_trend(levels: Values, places: Places) -> Values:
    """The tiles' levels, less the plane that fits them best."""
    frames = places.frames
    design = np.c_[np.ones(len(levels)), frames.origins[frames.repeats].T]
    weights = np.sqrt(np.bincount(places.tile.ravel(), minlength=len(levels)))
    return levels - design @ np.linalg.lstsq(design * weights[:, None], levels * weights)[0]
