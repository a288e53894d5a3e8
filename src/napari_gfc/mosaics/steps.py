"""The steps of level across seams, and the levels of the tiles that explain them."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from napari_gfc.mosaics.borders import DEPTH, Borders
from napari_gfc.mosaics.frames import Frames
from napari_gfc.mosaics.pieces import Values
from napari_gfc.mosaics.robust import mean, median, ratio, trust

_RADIUS = 8  # Pixels along a seam over which a step is averaged, so that texture stays.


def excess(levels: Values, link: int = DEPTH - 1) -> Values:
    """How much a link of each profile climbs beyond what the links beside it do."""
    slopes = np.diff(levels[link - 1 : link + 3], axis=0)
    return slopes[1] - np.nan_to_num(mean(slopes[::2], 0))


def tile_levels(seams: Borders, frames: Frames, steps: Values) -> Values:
    """The level of each tile, by least squares on the typical step of each seam."""
    cuts = np.flatnonzero(np.diff(seams.seam, prepend=-1))
    typical, weights = np.array([_typical(part) for part in np.split(steps, cuts[1:])]).T
    before, after = frames.tile(seams.labels[:, cuts])
    tiles = sparse.eye_array(len(frames.labels), format="csr")
    difference = tiles[after] - tiles[before]
    weighted = difference.T * ratio(weights, weights.mean())
    # The faint pull gives each group of tiles that touch a mean level of zero.
    pull = sparse.diags_array(1e-7 * frames.areas / frames.areas.mean())
    return spsolve((weighted @ difference + pull).tocsc(), weighted @ typical)


def _typical(steps: Values) -> tuple[float, float]:
    """The mean of the middle half of a seam's steps, and how many steps there are."""
    steps = np.sort(steps[~np.isnan(steps)])
    middle = steps[len(steps) // 4 : len(steps) - len(steps) // 4]
    return (middle.mean(), len(steps)) if len(steps) else (0, 0)


def ramp(frames: Frames, levels: Values, guess: Values) -> Values:
    """The slope of the tiles' levels across the mosaic, if it is more than chance.

    A tilt in the shading makes every seam step the same way, and those steps add up to a ramp.
    `guess` is the tilt that the levels already allow for; it is doubted along with the rest.
    """
    places = frames.origins - frames.origins.mean(1, keepdims=True)
    places = places * (np.ptp(places, axis=1) > frames.size / 2)[:, None]
    freedom = len(levels) - 1 - places.any(1).sum()
    if freedom < 3:
        return np.zeros(2)
    inverse = np.linalg.pinv(places.T)
    slope = inverse @ levels
    scatter = np.sum((levels - levels.mean() - slope @ places) ** 2) / freedom
    tilt = slope + guess
    noise = 4 * scatter * (inverse**2).sum(1)
    return tilt * trust(tilt**4, noise**2) - guess


def remaining(seams: Borders, levels: Values) -> Values:
    """The step to take out of each link: what stands out from the same measure beside the seam."""
    on, *beside = (_smoothed(seams, excess(levels, DEPTH - 1 + shift)) for shift in (0, -2, 2))
    power, noise = (seams.averaged(a, 4 * _RADIUS) for a in (on**2, mean(np.square(beside), 0)))
    return np.nan_to_num(on * trust(power, np.nan_to_num(noise)))


def _smoothed(seams: Borders, steps: Values) -> Values:
    """A running mean in which an object that ends on the seam counts for little."""
    apart = (steps - seams.averaged(steps, _RADIUS)) ** 2
    usual = np.nan_to_num(median(apart))
    weights = ratio(9 * usual, 9 * usual + np.nan_to_num(apart), 1.0)
    return seams.averaged(seams.averaged(steps, _RADIUS // 2, weights), _RADIUS // 2)
