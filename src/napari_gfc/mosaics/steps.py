"""The steps of level across seams, told apart from the specimen's own gradient."""

import numpy as np

from napari_gfc.mosaics.borders import DEPTH, Borders
from napari_gfc.mosaics.pieces import Values
from napari_gfc.mosaics.robust import mean, median, ratio, trust

_RADIUS = 8  # Pixels along a seam over which a step is averaged, so that texture stays.
_DOUBT = 2.0  # The noise is counted this many times.


def excess(levels: Values, link: int = DEPTH - 1) -> Values:
    """How much a link of each profile climbs beyond what the links beside it do."""
    slopes = np.diff(levels[link - 1 : link + 3], axis=0)
    return slopes[1] - np.nan_to_num(mean(slopes[::2], 0))


def keen_excess(seams: Borders, levels: Values) -> Values:
    """`excess`, less what the whole profile predicts of it.

    In a smooth specimen the nearest links say most; in a noisy one, the means of both sides.
    A regression on the mosaic's own seams finds the balance.
    """
    steps, slopes = excess(levels), np.diff(levels, axis=0)
    sides = np.nan_to_num(slopes[: DEPTH - 1] + slopes[: DEPTH - 1 : -1])
    smooth = np.array([seams.averaged(each, 2 * _RADIUS) for each in (steps, *sides)])
    smooth = smooth[:, ~np.isnan(smooth[0])]
    if smooth.shape[1] < 40 * _RADIUS:
        return steps
    smooth *= np.sqrt(_weights((smooth[1:] ** 2).sum(0)))
    normal = smooth @ smooth.T
    # Steps that are large beside the texture would be fitted by chance, and need no help.
    ridge = 1e-3 * normal[0, 0] * np.eye(len(sides))
    return steps - np.linalg.lstsq(normal[1:, 1:] + ridge, normal[0, 1:])[0] @ sides


def typical(seams: Borders, steps: Values) -> tuple[Values, Values]:
    """The step of each seam, taken mostly where the specimen is flat, and its variance."""
    known, steps = ~np.isnan(steps), np.nan_to_num(steps)

    def total(values: Values) -> Values:
        return np.bincount(seams.seam, values)

    parts = np.split(np.where(known, steps, np.nan), np.flatnonzero(np.diff(seams.seam)) + 1)
    step = np.nan_to_num([median(part) for part in parts])
    for _ in range(3):
        squares = np.where(known, steps - step[seams.seam], np.nan) ** 2
        weights = _weights(seams.averaged(squares, _RADIUS // 2)) * known
        step = ratio(total(weights * steps), total(weights))
    # Neighbouring links err together, so their errors are summed in runs before squaring.
    errors = weights * (steps - step[seams.seam])
    scatter = total(seams.averaged(errors, _RADIUS // 2) ** 2) * (_RADIUS + 1)
    variance = ratio(np.maximum(scatter, total(errors**2)), total(weights) ** 2, np.inf)
    # A seam of a few links shows no scatter of its own, so it gets that of the usual link.
    length = total(known).clip(1)
    usual = np.nan_to_num(median((variance * length)[seams.seam[known]]))
    usual += 1e-12 * np.mean(step**2)  # Rounding must not decide which seams count.
    return step, variance + usual * (0.3 + _RADIUS / length) / length


def remaining(seams: Borders, levels: Values) -> Values:
    """The step to take out of each link: what stands out from the same measure beside the seam."""
    on, *beside = (_smoothed(seams, excess(levels, DEPTH - 1 + shift)) for shift in (0, -2, 2))
    power, noise = (seams.averaged(a, 4 * _RADIUS) for a in (on**2, mean(np.square(beside), 0)))
    # Squaring both makes the choice sharper: a clear step goes whole.
    return np.nan_to_num(on * trust(power**2, (_DOUBT * np.nan_to_num(noise)) ** 2))


def _smoothed(seams: Borders, steps: Values) -> Values:
    """A running mean in which an object that ends on the seam counts for little."""
    weights = _weights((steps - seams.averaged(steps, _RADIUS)) ** 2, 9)
    return seams.averaged(seams.averaged(steps, _RADIUS // 2, weights), _RADIUS // 2)


def _weights(squares: Values, tolerance: float = 0.3) -> Values:
    """One over each square, but no more than for `tolerance` times the usual one; at most 1."""
    floor = tolerance * np.nan_to_num(median(squares) + 1e-6 * mean(squares))
    return ratio(floor, floor + np.nan_to_num(squares), 1.0)
