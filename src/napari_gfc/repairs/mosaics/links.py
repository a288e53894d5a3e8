"""A mosaic reduced to small cells, and the gradient between them."""

import math
from collections.abc import Sequence

import numpy as np

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.cells import Cells
from napari_gfc.repairs.mosaics.sums import blurred, for_each, running_mean
from napari_gfc.repairs.robust import median, ratio

_SIDE, _LONGEST = 640, 4096  # In cells: the usual side of the reduced plane, and the longest.
_LOCAL = 5  # In cells: a window in which the shading's slope is nearly constant.
_MIN_CONTRAST = 1.5  # Of bright parts to dark ones. With less, no background sets itself apart.
_LIGHT_FLOOR = 0.02  # Of the range. It keeps the log of the background's noise finite.
_MAX_NEGATIVE = 0.2  # Of the values. A plane with more below zero holds no intensities.


def cells_for(shape: Sequence[int]) -> Cells:
    """The cells on which a plane's shading is estimated. Their number does not grow with it."""
    width = max(math.sqrt(math.prod(shape)) / _SIDE, max(shape) / _LONGEST, 2)
    return Cells.of(shape, [math.ceil(width)] * 2)


def links(levels: Values) -> Values:
    """Differences to the next cell down and across, ``(..., 2, rows, columns)``; NaN at the end."""
    slopes = np.empty((*levels.shape[:-2], 2, *levels.shape[-2:]), np.float32)
    np.subtract(levels[..., 1:, :], levels[..., :-1, :], out=slopes[..., 0, :-1, :])
    np.subtract(levels[..., 1:], levels[..., :-1], out=slopes[..., 1, :, :-1])
    slopes[..., 0, -1, :] = slopes[..., 1, :, -1] = np.nan
    return slopes


def zero_filled(values: Values) -> Values:
    """A copy with 0 for NaN. It is several times as fast as ``np.nan_to_num``."""
    filled = values.copy()
    np.copyto(filled, 0, where=np.isnan(values))
    return filled


def smoothed(levels: Values, width: float) -> Values:
    """A blur that leaves out NaN. Unequal weights would turn fine noise into broad errors."""
    known = ~np.isnan(levels)
    total, count = (blurred(a, width, 0, 1, truncate=2.5) for a in (zero_filled(levels), known))
    return np.divide(total, count, out=np.full_like(total, np.nan), where=known)


def link_variance(residuals: Values, width: int = 3) -> Values:
    """The mean square of `links` ``(..., 2, rows, columns)``, over `width` cells round each."""

    def around(values: Values) -> Values:
        # From links to cells and back, both evenly: a lopsided window would favour one slope.
        down, across = np.moveaxis(values, -3, 0)
        cells = down + across
        cells[..., 1:, :] += down[..., :-1, :]
        cells[..., 1:] += across[..., :-1]
        cells = running_mean(cells.astype(np.float32, copy=False), width, -2, -1)
        out = np.empty(values.shape, np.float32)
        np.add(cells, np.roll(cells, -1, -2), out=out[..., 0, :, :])
        np.add(cells, np.roll(cells, -1, -1), out=out[..., 1, :, :])
        return out

    squares, missing = np.square(residuals, dtype=np.float32), np.isnan(residuals)
    np.copyto(squares, 0, where=missing)
    sums, counts = for_each(around, [squares, (~missing).view(np.uint8)], squares.size)
    return np.divide(sums, np.maximum(counts, 1e-3, out=counts), out=sums)


def local_variance(slopes: Values) -> Values:
    """That of some `links` about their local mean."""
    return link_variance(slopes - _local_mean(slopes))


def link_weights(residuals: Values) -> Values:
    """One over the local variance of some `links`: shading shows best on flat ground."""
    variance, known = link_variance(residuals), ~np.isnan(residuals)
    if not (sample := variance.ravel()[::5][known.ravel()[::5]]).any():
        return np.zeros_like(variance)
    typical = np.float32(median(sample) + 1e-3 * sample.mean())
    return known * typical / (variance + np.float32(0.1) * typical)


def channel_shares(slopes: Values, expected: Values | None = None) -> Values:
    """What each channel counts for in each of its `links`; NaN where none has that link.

    A channel counts most where it keeps close to the `expected` slopes, or else to their local
    mean. Closeness to 0 would favour the channels whose specimen cancels the shading.
    """
    if len(slopes) == 1:
        return np.ones(1, np.float32)
    known, weights = ~np.isnan(slopes), np.empty(slopes.shape, np.float32)
    for own, variance in zip(slopes, weights, strict=True):
        variance[:] = link_variance(own - (_local_mean(own) if expected is None else expected), 5)
    weights += 0.03 * np.nan_to_num(median(weights[known][::7])) + 1e-6 * weights.mean()
    np.divide(known, weights if weights.all() else 1, out=weights)
    with np.errstate(invalid="ignore"):
        return np.divide(weights, weights.sum(0), out=weights)


def pooled(values: Values, shares: Values) -> Values:
    """The mean of some channels' values on links, given their `channel_shares`."""
    if len(values) == 1:
        return values[0]
    return (zero_filled(values) * shares).sum(0)


def pooled_links(slopes: Values, expected: Values | None = None) -> Values:
    """The mean of the `links` of some channels, by their `channel_shares`."""
    return pooled(slopes, channel_shares(slopes, expected))


def _local_mean(slopes: Values) -> Values:
    return running_mean(zero_filled(slopes), _LOCAL, -2, -1)


def above_background(light: Values) -> Values | None:
    """The light of some channels above their darkest parts.

    An unlit background is smooth, so it would get the most weight, and hide the specimen's shading.
    """
    lit = []
    for channel in light:
        known = channel[::2, ::2][np.isfinite(channel[::2, ::2])]
        low, high = np.percentile(known, [3, 97]) if len(known) else (0, 0)
        if 0 < low < high / _MIN_CONTRAST:
            lit.append((channel - low).clip(0) + _LIGHT_FLOOR * (high - low))
    return np.array(lit) if lit else None


def weighted_links(light: Values) -> tuple[Values, Values]:
    """The pooled `links` of the levels of some channels, without their mean; and their weights."""
    levels = np.log(np.where(light > 0, light, np.nan))
    if (light < 0).mean() > _MAX_NEGATIVE:
        levels = light / np.nanstd(light)
    slopes = pooled_links(np.array([links(smoothed(each, 1)) for each in levels]))
    weights, slopes = link_weights(slopes - _local_mean(slopes)), zero_filled(slopes)
    # An even slope across the specimen would otherwise show through the weights.
    slopes -= ratio((weights * slopes).sum((1, 2)), weights.sum((1, 2)))[:, None, None]
    weights *= np.sqrt(np.sqrt(link_weights(slopes)))
    # Flat and busy parts count alike, or their weights would be a pattern of their own.
    for axis, own in enumerate(weights):
        local = running_mean(own.mean(1 - axis, keepdims=True), own.shape[axis] // 10 + 1, axis)
        own /= local + 0.1 * own.mean() + 1e-9
    return slopes, weights
