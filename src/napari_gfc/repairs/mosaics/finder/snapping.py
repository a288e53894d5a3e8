"""Moving the sides of tiles from their rough places to the sharp steps nearby, if there are any.

A step has one sign along the side of a tile, so its signed sum there stands out of a texture that
hides it from any short stretch.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.mosaics.finder.steps import StepMap
from napari_gfc.repairs.robust import median, ratio, spread

REACH = 14
"""Pixels on each side of a seam's rough place, in which its step is sought."""

CLEAR = 4.0
"""In standard deviations: a step that is plain to see."""

_JITTER = 7  # The usual distance of a side from its rough place, in pixels.
_MAX_DEVIATION = 3.5  # In jitters: how far a side may lie from where it is expected.
_SCORE_CAP = 8.0  # In standard deviations. A stronger step is hardly likelier to be the seam.
_MIN_NOISE = 0.01  # Of scores that are about 1 in noise. A made image may have none at all.
_MIN_LENGTH = 0.3  # Of a side, that must lie in the mosaic for it to be scored.
_MIN_INSIDE = 0.75  # Of the places that a side may take. With fewer in the mosaic, it is a rim.
_MAX_HEIGHT = 4.0  # In median steps. A higher one is likely the specimen's.
_MIN_ECHO = 0.3  # Of a step's height. A true step echoes at 0.5 on both sides.
_MAX_SLIVER = 0.35  # Of the pitch: a little over the widest overlap.


def _side_scores(
    corners: Values, pitch: Values, step_map: StepMap, axis: int, shifts: Values
) -> Values:
    """``(shifts, tiles)``: how each tile's first side stands out, if moved; NaN off the mosaic."""
    places = np.rint(corners[axis].ravel()) + shifts[:, None]
    total, count = step_map.signed.along(places, corners[1 - axis].ravel(), pitch[1 - axis])
    enough = count * step_map.band > _MIN_LENGTH * min(pitch[1 - axis], step_map.hull.shape[1])
    scores = ratio(total, np.sqrt(count) * enough, np.nan)
    return scores / np.maximum(spread(scores), _MIN_NOISE)


def _side_steps(
    corners: Values, pitch: Values, step_map: StepMap, axis: int, shifts: Values
) -> Values:
    """``(shifts, tiles)``: the size of the mean step on each tile's first side, if moved."""
    places, raw = np.rint(corners[axis].ravel()) + shifts[:, None], step_map.unscaled
    total, count = raw.along(places, corners[1 - axis].ravel(), pitch[1 - axis])
    return np.abs(ratio(total, count))


def are_kinks(corners: Values, pitch: Values, maps: Sequence[StepMap]) -> bool:
    """Whether the tiles' sides lie where the slope changes, as at the edges of a blend.

    In a smooth specimen that stands out as a step does. But a step echoes on both sides, at half
    its height, and a kink on one side only.
    """
    echoes = heights = 0.0
    for axis, each in enumerate(maps):
        before, on, after = _side_steps(corners, pitch, each, axis, np.arange(-1, 2))
        echoes += np.minimum(before, after).sum()
        heights += on.sum()
    return echoes < _MIN_ECHO * heights


def snapped_corners(corners: Values, pitch: Values, maps: Sequence[StepMap]) -> Values:
    """Rough corners ``(2, rows, columns)``, moved to the steps nearby."""
    corners = corners.copy()
    for axis in 0, 1, 0:  # A side is found better once its ends are known.
        corners[axis] = _snapped_sides(corners, pitch, maps[axis], axis)
    return corners


def _snapped_sides(corners: Values, pitch: Values, step_map: StepMap, axis: int) -> Values:
    """The places of the sides on one axis.

    Each round learns from the last where sides are to be expected, and which way they step.
    """
    places, half = np.rint(corners[axis].ravel()), int(pitch[axis] / 2)
    shifts, tiles = np.arange(-half, half + 1), np.arange(len(places))
    signed = _side_scores(corners, pitch, step_map, axis, shifts)
    seen, signed = (~np.isnan(signed)).mean(0) > _MIN_INSIDE, np.nan_to_num(signed)
    jitter = most = min(max(_JITTER, pitch[axis] / 25), pitch[axis] / 8)
    # The steps lie to one side of the valley of the shading.
    scores = np.abs(signed)
    strength = ndimage.gaussian_filter1d((scores - 2.5).clip(0, 3).sum(1), jitter / 2, mode="wrap")
    expected = np.full(len(places), shifts[strength.argmax()])
    sizes = _side_steps(corners, pitch, step_map, axis, shifts)
    for _ in range(3):
        apart = (shifts[:, None] - expected) / jitter
        fits = scores.clip(max=_SCORE_CAP) ** 2 + scores - apart**2
        best = (fits - 1e3 * (np.abs(apart) > _MAX_DEVIATION)).argmax(0)
        # A side at the rim is as often a line of the specimen as a seam.
        clear = scores[best, tiles] > np.where(seen, CLEAR - 1, CLEAR + 2)
        sure = clear & seen
        expected = (
            regular_places(places + shifts[best], sure, corners.shape[1:], axis, jitter) - places
        )
        jitter = np.fmin(1 + 1.2 * spread((shifts[best] - expected)[sure]), most)
        # A step that goes the wrong way, or is far too large, is likely the specimen's.
        sign = ratio(np.sign(signed[best, tiles]) @ sure, sure.sum())
        scores = np.abs(signed) * np.where((signed * sign < 0) & (abs(sign) > 0.5), 0.5, 1)
        scores *= np.where(sizes > _MAX_HEIGHT * median(sizes[best, tiles][sure]), 0.25, 1)
    places += np.where(clear, shifts[best], np.rint(expected))
    return places.reshape(corners.shape[1:])


def slivers(corners: Values, pitch: Values, maps: Sequence[StepMap]) -> Values:
    """Which tiles are only a thin rim that no step sets apart: the overlap of their neighbours."""
    shifts, found = np.arange(-REACH, REACH + 1), np.zeros(corners.shape[1:], bool)
    for axis, each in enumerate(maps):
        scores = _side_scores(corners, pitch, each, axis, shifts)[REACH].reshape(found.shape)
        clear = np.abs(scores) > CLEAR
        middles = (corners[1 - axis] + pitch[1 - axis] / 2).astype(int)
        low, high = each.hull.take(middles, 1, mode="clip")
        thickness = np.minimum(high, corners[axis] + pitch[axis]) - np.maximum(low, corners[axis])
        found |= (thickness < _MAX_SLIVER * pitch[axis]) & ~clear & ~np.roll(clear, -1, axis)
    return found


def regular_places(
    places: Values, sure: Values, shape: Sequence[int], axis: int, tolerance: float
) -> Values:
    """The places on an axis of the lattice, staggered or not, that fits the `sure` ones best."""
    index = np.indices(shape).reshape(2, -1)
    terms = np.c_[np.ones(len(places)), index.T, index[1 - axis] % 2]
    weights = sure + 0.01
    for _ in range(4):
        fit = terms @ np.linalg.lstsq(terms * weights[:, None], places * weights)[0]
        weights = (sure + 0.01) / np.hypot(1, (places - fit) / tolerance)
    return fit
