"""The slow loss of brightness along a stack, as from bleaching."""

import numpy as np

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.flicker.series import bridged, smoothed
from napari_gfc.repairs.flicker.steps import detail_of, robust_fit
from napari_gfc.repairs.model import Lighting
from napari_gfc.repairs.robust import mean, median, ratio

# Bleaching is steepest at the start. So the smoothing starts at this many planes, and grows by
# this much with each plane.
_FIRST_SMOOTHING, _GROWTH = 0.3, 0.2
_DEGREE = 3
_UNEVEN_MARGIN = 4.0  # A surface must have this many times the variance that it leaves.
_LEAST_UNEVEN = 0.03  # Of the fading itself.
_LEAST_CELLS = 64


def total_levels(light: Values, shown: Values, lighting: Lighting) -> Values:
    """The level of each plane's mean light, from the cells that it shares with the last one."""
    flat = light[shown].reshape(np.count_nonzero(shown), -1)
    before, after = flat[:-1] + 0 * flat[1:], flat[1:] + 0 * flat[:-1]
    steps = lighting.level(mean(after, 1)) - lighting.level(mean(before, 1))
    levels = np.zeros(len(light))
    levels[shown] = np.r_[0, np.nan_to_num(steps).cumsum()]
    return levels


def even_fading(totals: Values, usable: Values, smoothing: float) -> Values:
    """The slow part of the planes' `total_levels`."""
    since = np.arange(len(totals)) - usable.argmax()
    wanted = np.minimum(_FIRST_SMOOTHING + _GROWTH * since.clip(0), smoothing)
    scales = np.unique(np.geomspace(wanted.min(), wanted.max(), 8))
    place = np.interp(wanted, scales, np.arange(len(scales)))
    filled = bridged(totals[:, None], usable)
    curves = [smoothed(filled, np.ones_like(usable), scale)[:, 0] for scale in scales]
    shares = (1 - np.abs(place - np.arange(len(scales))[:, None])).clip(0)
    return np.asarray((shares * curves).sum(0))


def uneven_fading(levels: Values, usable: Values, smoothing: float) -> Values | None:
    """A smooth surface for each plane, if parts of a still specimen fade at different rates.

    Where the specimen has moved, such a surface would print its first position into the planes.
    It then explains little of the difference from the first plane, which is how this is told.
    """
    if levels[0].size < _LEAST_CELLS or np.count_nonzero(usable) < 3:
        return None
    changes = levels[usable] - levels[usable][0]
    fitted = robust_fit(changes, detail_of(changes), _DEGREE)[0] + np.zeros(changes.shape)
    later = slice(len(changes) // 2, None)
    surface, rest = (each[later].reshape(-1, levels[0].size) for each in (fitted, changes - fitted))
    strength = surface.var(1)
    explained = median(ratio(strength, mean(rest**2, 1), np.inf)) > _UNEVEN_MARGIN
    if not (explained and strength.mean() > _LEAST_UNEVEN**2 * np.mean(surface**2)):
        return None
    series = np.zeros((len(levels), levels[0].size))
    series[usable] = fitted.reshape(len(fitted), -1)
    series = smoothed(series, usable, smoothing)
    series -= series[usable.argmax()]
    return (series - series.mean(1, keepdims=True)).reshape(levels.shape)
