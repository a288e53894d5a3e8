"""The gradient across the stripes, averaged along them over blocks of rows.

It is weighted by one over its local variance, because stripes show best on flat ground. Where
there are only a few counts, a single pixel has no useful logarithm. There the light is averaged
first, and the gradient is that of the means.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_gfc.arrays.convert import copy_pixels
from napari_gfc.arrays.indexing import Box
from napari_gfc.arrays.kinds import Array, is_lazy
from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.model import Lighting
from napari_gfc.repairs.robust import median, ratio, summed_with_neighbours
from napari_gfc.repairs.stripes.geometry import Direction, Geometry

_NOISY = 0.3  # Light is dim if it changes by this share of itself from one row to the next.
_AROUND = 15  # Columns over which that is judged.
_PROBE_WIDTH = 2048


class Blocks(NamedTuple):
    """Arrays ``(blocks, columns)`` for one channel of a straightened plane."""

    slopes: Values
    """From each column to the next, in levels."""
    weights: Values
    values: Values
    """The mean of the image between the two; 0 where it is missing."""

    @classmethod
    def of(cls, geometry: Geometry, box: Box, channel: Values, lighting: Lighting) -> "Blocks":
        """From whole blocks of rows of an upright plane, with NaN for what is missing."""
        light = np.empty(channel.shape, np.result_type(channel.dtype, np.float32))
        copy_pixels(channel, light)
        light -= lighting.dark
        light = _in_blocks(geometry.straightened(box[0], light), geometry.block)
        means = _row_means(light)
        slopes, weights = _weighted_slopes(lighting.level(light))
        between = means.copy()
        between[:, :-1] = (means[:, :-1] + means[:, 1:]) / 2
        if lighting.gain and (dim := _is_dim(light, means)).any():
            plain = _slopes_of_means(light, between)
            slopes, weights = np.where(dim, plain, [slopes, weights])
        return cls(slopes, weights, np.nan_to_num(between + lighting.dark))

    @classmethod
    def joined(cls, parts: "list[Blocks]") -> "Blocks":
        """Those of pieces that lie below each other."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def probe_of(plane: Array, direction: Direction, rows: int) -> Values:
    """The middle of an upright plane, in memory. Its stripes run as the whole plane's do."""
    upright = direction.upright(plane)
    cuts = (
        max(n - most, 0) // 2
        for n, most in zip(upright.shape[1:], (rows, _PROBE_WIDTH), strict=True)
    )
    box = [slice(cut, n - cut) for cut, n in zip(cuts, upright.shape[1:], strict=True)]
    part = upright[:, box[0], box[1]]
    return np.asarray(part.compute() if is_lazy(part) else part)


def in_counts(channel: Values, direction: Direction) -> Blocks:
    """The blocks of a channel of a probe, as for stripes that add."""
    box = (slice(0, channel.shape[0]), slice(0, channel.shape[1]))
    return Blocks.of(direction.through(channel.shape), box, channel, Lighting(gain=False))


def _in_blocks(rows: Values, block: int) -> Values:
    """``(blocks, rows of a block, columns)``; the last block is filled up with NaN."""
    count = math.ceil(len(rows) / block)
    if count * block > len(rows):
        rows = np.pad(rows, [(0, count * block - len(rows)), (0, 0)], constant_values=np.nan)
    return rows.reshape(count, block, -1)


def _row_means(values: Values) -> Values:
    """Over the rows of each block, of what is not NaN."""
    means = values.mean(1)
    if not np.isnan(means).any():
        return means
    missing = np.isnan(values)
    return ratio(np.where(missing, 0, values).sum(1), (~missing).sum(1, np.int32), np.nan)


def _across(levels: Values) -> tuple[Values, Values]:
    """The differences from each column to the next, with 0 for the missing; and which those are."""
    slopes = np.empty_like(levels)
    np.subtract(levels[..., 1:], levels[..., :-1], out=slopes[..., :-1])
    slopes[..., -1] = np.nan
    missing = np.isnan(slopes)
    slopes[missing] = 0
    return slopes, missing


def _weighted_slopes(levels: Values) -> tuple[Values, Values]:
    """The mean gradient in each block, and its weight."""
    slopes, missing = _across(levels)
    seen = levels.shape[1] - missing.sum(1, np.int32)
    squares = slopes - np.divide(slopes.sum(1), seen.clip(1), dtype=slopes.dtype)[:, None]
    squares[missing] = 0
    squares *= squares
    squares = summed_with_neighbours(summed_with_neighbours(squares, 1), 2)
    sample = np.where(missing[:, ::4, ::4], np.nan, squares[:, ::4, ::4])
    floor = 0.03 * np.nan_to_num(median(sample.reshape(len(slopes), -1), 1))
    steepest = np.maximum(slopes.max((1, 2)), -slopes.min((1, 2)))
    floor += 1e-3 * np.einsum("brx->b", squares) / squares[0].size + 1e-6 * steepest**2
    squares += np.where(floor > 0, floor, np.inf)[:, None, None]
    weights = np.reciprocal(squares, out=squares)
    weights[missing] = 0
    total = weights.sum(1)
    return np.einsum("brx,brx->bx", slopes, weights) / np.where(total > 0, total, 1), total


def _nearby(values: Values) -> Values:
    return ndimage.correlate1d(np.nan_to_num(values), np.full(_AROUND, 1 / _AROUND), 1)


def _is_dim(light: Values, means: Values) -> Values:
    noise = _row_means(np.abs(light[:, 1::2] - light[:, :-1:2]))
    return _nearby(noise) > _NOISY * _nearby(means)


def _slopes_of_means(light: Values, between: Values) -> tuple[Values, Values]:
    """Like `_weighted_slopes`, for a gain in dim light."""
    slopes, missing = _across(light)
    seen = light.shape[1] - missing.sum(1, np.int32)
    steps = ratio(slopes.sum(1), seen)
    variance = ratio(_nearby(ratio((slopes**2).sum(1), seen) - steps**2), _nearby(1.0 * (seen > 0)))
    usual = ratio(_nearby(between), _nearby(1.0 * (seen > 0)))
    # The two columns' own mean is noisy, so the light round them is taken in as well.
    level = (np.nan_to_num(between).clip(0) + usual) / 2
    lit = usual**2 * seen * _AROUND > 4 * variance  # Two standard errors above dark.
    lit &= usual > 0
    return ratio(steps, level) * lit, ratio(seen * usual**2, 9 * variance) * lit
