"""A level for each tile of a blended mosaic, from the ramps that join them.

Across an overlap the level climbs linearly from one tile's to the next. The climb is the mean slope
in the overlap, less that on its two flanks. The same measure in the middle of tiles gives its
noise, and the levels are the Wiener estimate on the graph of tiles.
"""

import math

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.mosaics.harmonics import Places
from napari_gfc.repairs.mosaics.links import link_weights
from napari_gfc.repairs.robust import median, ratio, spread

_OVERLAPS = 0.04, 0.1, 0.17, 0.25  # The widths that are tried, in periods.


def ramped_levels(slopes: Values, places: Places, margin: float = 1.0) -> Values:
    """The tiles' levels in some `links`, on the cells. They have no mean and no trend.

    They are 0 unless the ramps stand out `margin` times as much as chance could make them.
    """
    # A ramp must not count as texture, so the weights are made even across a seam.
    weights, slopes = link_weights(slopes), np.nan_to_num(slopes)
    for axis, side in enumerate(places.sides):
        roughness = 1 / np.where(weights[axis] > 0, weights[axis], np.inf)
        even = ndimage.uniform_filter1d(roughness, 2 * int(side / 4) + 1, axis)
        weights[axis] = ratio(weights[axis] > 0, even + 1e-3)
    tiles = sparse.eye_array(len(places.frames.labels), format="csr")
    axes = np.flatnonzero(places.frames.repeats).tolist()
    zones = [_Zones(places, axis, slopes[axis], weights[axis]) for axis in axes]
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
        self.side, self.tile, count = places.sides[axis], places.tile, len(places.frames.labels)
        self.terms = slopes * weights, weights
        self.phase = places.phases[axis] + 0.5 / self.side
        self.distance = self.phase - (self.phase > 0.5)
        index = np.indices(self.tile.shape)
        beyond = index[axis] - self.side * (self.distance + 0.2 * np.sign(self.distance))
        index[axis] = np.rint(beyond).clip(0, self.tile.shape[axis] - 1)
        other = self.tile[*index]
        keys = np.where(self.distance < 0, self.tile * count + other, other * count + self.tile)
        keys, self.seam = np.unique(keys, return_inverse=True)
        self.pairs = np.array(np.divmod(keys, count))

    def at_seams(self, width: float) -> Values:
        """The climb across each seam, and its precision.

        What all seams climb alike is shading that was missed, and no difference of levels.
        """
        climbs, precisions = self._climbs(self.distance, self.seam, width)
        precisions *= self.pairs[0] != self.pairs[1]
        common = np.nan_to_num(median(climbs[precisions > 0]))
        return np.array([np.where(precisions > 0, climbs - common, 0), precisions])

    def in_tiles(self, width: float) -> Values:
        """The same where there is no seam."""
        middles = 0.5 + np.array([-0.5, 0.5]) * width
        return np.hstack([self._climbs(self.phase - each, self.tile, width) for each in middles])

    def _climbs(self, distance: Values, group: Values, width: float) -> Values:
        zone = np.floor(distance / width + 1.5).astype(int)
        used, length = (zone >= 0) & (zone < 3), 3 * (group.max() + 1)
        index = 3 * group[used] + zone[used]
        sums, totals = (np.bincount(index, a[used], length).reshape(-1, 3) for a in self.terms)
        run = width * self.side
        precision = 1 / (ratio(1, totals, np.inf) @ [0.25, 1, 0.25]) / run**2
        return np.array([ratio(sums, totals) @ [-0.5, 1, -0.5] * run, precision])


def _without_trend(levels: Values, places: Places) -> Values:
    """The tiles' levels, less the plane that fits them best."""
    frames = places.frames
    design = np.c_[np.ones(len(levels)), frames.origins[frames.repeats].T]
    weights = np.sqrt(np.bincount(places.tile.ravel(), minlength=len(levels)))
    return levels - design @ np.linalg.lstsq(design * weights[:, None], levels * weights)[0]
