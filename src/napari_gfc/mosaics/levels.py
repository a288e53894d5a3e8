"""The level of each tile, from the steps between tiles."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from napari_gfc.mosaics.frames import Frames
from napari_gfc.mosaics.pieces import Values
from napari_gfc.mosaics.robust import median, ratio, spread, trust
from napari_gfc.mosaics.shading import Shading

_DOUBT = 2.0  # The noise is counted this many times.
_SLIVER = 0.15  # Of a tile. The level of a smaller cut is known less well.
_MOST_WEIGHT = 1e4  # Of one seam. The pull, which fixes the mean level, must not round away.
_LEAST_TILES, _LEAST_SEAMS = 5, 8


def tile_levels(
    frames: Frames, pairs: Values, steps: Values, variances: Values, *, wary: bool
) -> Values:
    """Least squares on the steps between `pairs` of tiles.

    If `wary`, the levels are held to the spread that the steps show beyond their noise. A
    mosaic with nothing wrong is then left alone, and errors do not add up across a wide one.
    """
    known = np.isfinite(variances)
    usual = float(np.nan_to_num(median(variances[known])))
    weights = np.minimum(ratio(usual, variances, 1.0), _MOST_WEIGHT) * known
    pull = 1e-8
    if wary and usual:
        power = np.average(steps[known] ** 2 - _DOUBT * variances[known], weights=weights[known])
        if power <= 0:
            return np.zeros(len(frames.labels))
        pull += usual / power
    tiles = sparse.eye_array(len(frames.labels), format="csr")
    difference = tiles[pairs[1]] - tiles[pairs[0]]
    weighted = difference.T * weights
    levels = spsolve((weighted @ difference + pull * tiles).tocsc(), weighted @ steps)
    return levels - np.average(levels, weights=frames.areas)


def missed_tilt(frames: Frames, pairs: Values, levels: Values, shading: Shading | None) -> Values:
    """The slope within each tile that shows as a ramp in the tiles' levels.

    A tilt in the shading makes every seam step the same way. Unequal tiles make a slight ramp
    by chance too, so the slope seen inside the tiles is heard, within what chance allows.
    """
    weights = np.sqrt(frames.areas / frames.areas.max() / _SLIVER).clip(max=1) * frames.framed
    if frames.framed.sum() < _LEAST_TILES:
        return np.zeros(2)
    places = frames.origins - np.average(frames.origins, 1, weights**2)[:, None]
    places *= (np.ptp(places[:, frames.framed], axis=1) > frames.size / 2)[:, None] * weights
    levels = levels - np.average(levels, weights=weights**2)
    inverse = np.linalg.pinv(places.T)
    tilt = -inverse @ (levels * weights)
    scatter = np.sum((levels * weights + tilt @ places) ** 2) / (weights @ weights)
    noise = scatter / (1 - 3 / frames.framed.sum()) * (inverse**2) @ weights**2
    tilt += _held_back(frames, pairs, levels + tilt @ frames.origins)
    known = np.zeros(2)
    if shading:
        known, (drift, doubt) = shading.tilt, shading.drift
        # Where the two disagree, the specimen has a slope of its own.
        share = ratio(noise, noise + 4 * doubt + (drift - tilt) ** 2 / 4)
        tilt += share * (drift - tilt)
        noise *= 1 - share
    # Vignetting is often centred, so a tilt within the noise is taken to be none.
    return (tilt + known) * trust((tilt + known) ** 4, (1.5 * noise) ** 2) - known


def _held_back(frames: Frames, pairs: Values, levels: Values) -> Values:
    """The part of a fitted tilt that most seams deny, given the `levels` that it leaves.

    A change of exposure in mid-scan makes a ramp too, but with a single line of steps.
    """
    apart = np.diff(frames.origins[:, pairs], axis=1)[:, 0]
    steps, far = np.diff(levels[pairs], axis=0)[0], np.abs(apart) > frames.size[:, None] / 2
    denied = np.zeros(2)
    for axis in range(2):
        beside = far[axis] & ~far[1 - axis]
        if beside.sum() >= _LEAST_SEAMS:
            slopes = -steps[beside] / apart[axis, beside]
            usual = median(slopes)
            chance = 4 * spread(slopes - usual) / np.sqrt(len(slopes))
            denied[axis] = usual - usual.clip(-chance, chance)
    return denied
