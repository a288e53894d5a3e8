"""A mosaic reduced to small cells, and the gradient between them."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.cells import Cells
from napari_gfc.repairs.robust import median, ratio

_SIDE, _LONGEST = 640, 4096  # In cells: the usual side of the reduced plane, and the longest.


def cells_for(shape: Sequence[int]) -> Cells:
    """The cells on which a plane's shading is estimated. Their number does not grow with it."""
    width = max(math.sqrt(math.prod(shape)) / _SIDE, max(shape) / _LONGEST, 2)
    return Cells.of(shape, [math.ceil(width)] * 2)


def links(levels: Values) -> Values:
    """The differences to the next cell down and across, ``(2, rows, columns)``; NaN at the end."""
    return np.array([np.diff(levels, axis=axis, append=np.nan) for axis in range(2)], np.float32)


def smoothed(levels: Values, width: float) -> Values:
    """A blur that leaves out NaN. Unequal weights would turn fine noise into broad errors."""
    known = ~np.isnan(levels)
    sums = np.array([np.where(known, levels, 0), known], np.float32)
    total, count = ndimage.gaussian_filter(sums, width, axes=(1, 2), truncate=2.5)
    return ratio(total, count * known, np.nan)


def link_weights(residuals: Values) -> Values:
    """One over the local variance of some `links`: shading shows best on flat ground."""
    known = ~np.isnan(residuals)
    sums = np.array([np.nan_to_num(residuals) ** 2, known], np.float32)
    # From links to cells and back, both evenly: a lopsided window would favour one slope.
    cells = sums.sum(1)
    cells[:, 1:] += sums[:, 0, :-1]
    cells[:, :, 1:] += sums[:, 1, :, :-1]
    cells = ndimage.uniform_filter(cells, 3, axes=(1, 2))
    around = np.stack([cells + np.roll(cells, -1, axis) for axis in (1, 2)], 1)
    variance = around[0].clip(0) / around[1].clip(1e-3)
    if not (sample := variance[known][::5]).any():
        return np.zeros_like(variance)
    usual = median(sample) + 1e-3 * sample.mean()
    return (known * usual / (variance + 0.1 * usual)).astype(np.float32)


def weighted_links(light: Values) -> tuple[Values, Values]:
    """The `links` of a plane's levels, without their mean, and their weights."""
    levels = np.log(np.where(light > 0, light, np.nan))
    if (light < 0).mean() > 0.2:  # Then these are no intensities.
        levels = light / np.nanstd(light)
    slopes = links(smoothed(levels, 1))
    local = ndimage.uniform_filter(np.nan_to_num(slopes), 5, axes=(1, 2))
    weights, slopes = link_weights(slopes - local), np.nan_to_num(slopes)
    # An even slope across the specimen would otherwise show through the weights.
    slopes -= ratio((weights * slopes).sum((1, 2)), weights.sum((1, 2)))[:, None, None]
    weights *= link_weights(slopes) ** 0.25
    # Flat and busy parts count alike, or their weights would be a pattern of their own.
    for axis, own in enumerate(weights):
        usual = ndimage.uniform_filter1d(
            own.mean(1 - axis, keepdims=True), own.shape[axis] // 10 + 1, axis
        )
        own /= usual + 0.1 * own.mean() + 1e-9
    return slopes, weights
