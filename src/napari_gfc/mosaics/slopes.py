"""The gradients of all tiles on their common cells, as data for a fit of the shading."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_gfc.mosaics.pieces import Values
from napari_gfc.mosaics.robust import median, ratio


def cell_gradient(values: Values) -> Values:
    """``(..., 2, rows, columns)``, with NaN for the links that lead out."""
    return np.stack([np.diff(values, axis=axis, append=np.nan) for axis in (-2, -1)], -3)


@dataclass(frozen=True)
class Slopes:
    """Arrays of shape ``(tiles, 2, rows, columns)``. A missing link has no weight."""

    values: Values
    weights: Values
    dimness: Values
    """``exp(s) / tile``: what turns the glow's gradient into a gradient of levels."""

    @classmethod
    def of(cls, levels: Values, maps: Values, glow: bool) -> "Slopes":
        """The gradients of `levels`, weighted by how well `maps` explain them."""
        values, dimness = cell_gradient(levels), np.zeros((len(levels), 2, *levels.shape[1:]))
        if glow:
            flat = levels - maps[0]
            dimness = np.nan_to_num(np.exp(-flat[:, None] - cell_gradient(flat) / 2))
        common = cell_gradient(maps)
        weights = _weights(values - common[0] - dimness * common[1])
        return cls(np.nan_to_num(values), weights, dimness)

    def beyond(self, maps: Values) -> Values:
        """What `maps` leave unexplained."""
        common = np.nan_to_num(cell_gradient(maps))
        return self.values - common[0] - self.dimness * common[1]

    def drift(self, maps: Values) -> Values:
        """The mean slope on each axis that `maps` leave, and its variance from tile to tile."""
        weights = self.weights.sum((2, 3))
        votes = ratio((self.weights * self.beyond(maps)).sum((2, 3)), weights.sum(0))
        scatter = votes - votes.sum(0) * ratio(weights, weights.sum(0))
        return np.array([votes.sum(0), (scatter**2).sum(0)])


def _weights(residuals: Values) -> Values:
    """One over the local variance: where the specimen is flat, the shading is seen best."""
    known = ~np.isnan(residuals)
    sums = np.array([np.nan_to_num(residuals) ** 2, known], np.float32)
    # From links to cells and back, both evenly: a lopsided window would favour one slope.
    cells = sums.sum(2)
    cells[..., 1:, :] += sums[:, :, 0, :-1, :]
    cells[..., 1:] += sums[:, :, 1, :, :-1]
    cells = ndimage.uniform_filter(cells, 3, axes=(-2, -1))
    links = np.stack([cells + np.roll(cells, -1, axis) for axis in (-2, -1)], 2)
    variance = ratio(*links).clip(0)
    floor = 0.1 * median(variance[known]) + 1e-4 * variance[known].mean()
    return ratio(known, variance + floor)
