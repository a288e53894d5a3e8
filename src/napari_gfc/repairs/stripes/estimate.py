"""Estimating stripes of a known direction, from the gradient across them.

In levels a plane is ``u = f + s``, where the stripes ``s`` change slowly along their direction.
Averaged along it, ``∂f`` cancels and ``∂s`` stays. The estimate has three steps.

1. The plane is sheared until the stripes run down it. The gradient across them is averaged over
   blocks of rows, weighted by one over its local variance: stripes show best on flat ground.
   Strong edges of the specimen are left out, even if they run with the stripes.
2. The blocks are averaged over the whole length, and what that leaves over ever shorter lengths.
   Each average is split into bands of width, and each band is shrunk by a Wiener factor. Its
   noise is measured by the same average with alternating signs, in which stripes cancel. So the
   picture decides how long and how wide its stripes are.
3. The result is integrated across the stripes. With the factor ``k² / (k² + 1 / reach²)`` in each
   band, that is a convolution with the Green's function of ``Δ − 1 / reach²``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from napari_gfc.arrays.indexing import Box
from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.robust import median, ratio, spread
from napari_gfc.runtime import openmp

_LEAST_BLOCK, _MOST_BLOCKS = 16, 128
_SHORTEST = 3.5  # In blocks. A shorter average leaves nothing to measure its noise by.
_ASPECT = 14  # A stripe is at least this many times as long as the blur of its band is wide.
# The noise is counted this many times: for the whole plane, and where stripes are stronger.
_NOISE_MARGIN, _LOCAL_NOISE_MARGIN = 1.5, 5.0
_STEP = 12  # An edge of the specimen rises this many times as much as is usual across stripes.
_CELL = 8  # Columns over which the power of a band is summed at first.
_ONE_THREAD = 2**19  # OpenBLAS takes no other threads for fewer products than this.
_TAPS = np.arange(-2, 4)
_TINY = 1e-30


@dataclass(frozen=True)
class Stripes:
    """Stripes that run down a plane of `shape`, moving `slope` columns in each row."""

    shape: tuple[int, int]
    slope: float

    @property
    def block(self) -> int:
        """The number of rows that are averaged first."""
        return max(_LEAST_BLOCK, math.ceil(self.shape[0] / _MOST_BLOCKS))

    @property
    def width(self) -> int:
        """The number of columns of the sheared plane."""
        return self.shape[1] + math.ceil(abs(self.slope) * (self.shape[0] - 1))

    def _shifts(self, rows: slice) -> Values:
        """How far each row moves to the right when the plane is sheared."""
        start = self.shape[0] - 1 if self.slope > 0 else 0
        return self.slope * (start - np.arange(rows.start, rows.stop))

    def blocks(self, box: Box, levels: Values) -> Values:
        """The mean gradient and its weight, ``(2, blocks, width)``, of whole blocks of rows."""
        if self.slope:
            levels = _shifted(levels, self._shifts(box[0]), self.width, extend=False)
        count = math.ceil(len(levels) / self.block)
        slopes = np.empty((count, self.block, self.width), levels.dtype)
        rows = slopes.reshape(-1, self.width)
        np.subtract(levels[:, 1:], levels[:, :-1], out=rows[: len(levels), :-1])
        rows[len(levels) :] = rows[:, -1] = np.nan
        missing = np.isnan(slopes)
        slopes[missing] = 0
        seen = self.block - missing.sum(1, np.int32)
        squares = slopes - np.divide(slopes.sum(1), seen.clip(1), dtype=slopes.dtype)[:, None]
        squares[missing] = 0
        squares *= squares
        squares = _summed_with_neighbours(_summed_with_neighbours(squares, 1), 2)
        sample = np.where(missing[:, ::4, ::4], np.nan, squares[:, ::4, ::4])
        floor = 0.03 * np.nan_to_num(median(sample.reshape(len(slopes), -1), 1))
        steepest = np.maximum(slopes.max((1, 2)), -slopes.min((1, 2)))
        floor += 1e-3 * np.einsum("brx->b", squares) / squares[0].size + 1e-6 * steepest**2
        squares += np.where(floor > 0, floor, np.inf)[:, None, None]
        weights = np.reciprocal(squares, out=squares)
        weights[missing] = 0
        total = weights.sum(1)
        mean = np.einsum("brx,brx->bx", slopes, weights) / np.where(total > 0, total, 1)
        return np.array([mean, total])

    def estimate(self, blocks: Values, reach: float | None) -> Values | None:
        """What undoes the stripes in each block of the sheared plane, from all its `blocks`."""
        slopes, weights = blocks
        if not (unit := np.abs(slopes).max()):
            return None
        usual = median(weights[weights > 0][::7])
        slopes, weights = np.array([slopes / unit, (weights / usual).clip(max=100)], np.float32)
        slopes[_steps(slopes, self.shape[0] / _ASPECT)] = 0
        count, found = len(slopes), np.zeros_like(slopes)
        shorter = [n for n in _SHORTEST * 3.0 ** np.arange(4, -1, -1) if 1.5 * n < count]
        for length in count, *shorter:
            widest = self.block * length / _ASPECT
            found += _shrunk_average(slopes - found, weights, length, widest, reach)
        levels = np.cumsum(found, 1) - found
        return unit * (levels.mean(1, keepdims=True) - levels)

    def levels(self, box: Box, profiles: Values | None) -> Values:
        """What undoes the stripes in some whole rows of the plane."""
        if profiles is None:
            return np.zeros((box[0].stop - box[0].start, self.shape[1]), np.float32)
        place = (np.arange(box[0].start, box[0].stop) + 0.5) / self.block - 0.5
        share, block = np.modf(place.clip(0, len(profiles) - 1))
        first, repeats = int(block[0]), np.bincount((block - block[0]).astype(int))
        near = profiles[np.arange(first, first + len(repeats) + 1).clip(max=len(profiles) - 1)]
        out = np.diff(near, axis=0).repeat(repeats, 0)
        out *= share.astype(out.dtype)[:, None]
        out += near[:-1].repeat(repeats, 0)
        return (
            _shifted(out, -self._shifts(box[0]), self.shape[1], extend=True) if self.slope else out
        )


def _hats(places: Values, count: int) -> Values:
    """The weights ``(count, places)`` that interpolate linearly between knots at 0, 1, 2 and on."""
    distance = np.abs(places.clip(0, count - 1) - np.arange(count)[:, None])
    return (1 - distance).clip(0).astype(np.float32)


def _product(hats: Values, values: Values) -> Values:
    """``hats @ values`` on one thread. Others would gain little, and spin for long afterwards."""
    if hats.size * values.shape[-1] < _ONE_THREAD:
        return hats @ values
    right = torch.from_numpy(values)
    with openmp.limited(1):
        return (torch.from_numpy(hats).to(right.dtype) @ right).numpy()


def _summed_with_neighbours(values: Values, axis: int) -> Values:
    out, values = np.empty_like(values).swapaxes(0, axis), values.swapaxes(0, axis)
    np.add(values[:-1], values[1:], out=out[:-1])
    out[-1] = values[-1]
    out[1:] += values[:-1]
    return out.swapaxes(0, axis)


def _steps(slopes: Values, widest: float) -> Values:
    """Mark where the level jumps, and unlike across a stripe is not back within `widest` pixels."""
    out = max(round(widest / _CELL), 3)
    levels = np.pad(_cell_means(np.cumsum(slopes, 1)), [(0, 0), (out, out)], "edge")
    near = levels[:, out + 1 : 1 - out] - levels[:, out - 1 : -1 - out]
    lasting = np.minimum(
        np.abs(near), (levels[:, 2 * out :] - levels[:, : -2 * out]) * np.sign(near)
    )
    return np.repeat(lasting > _STEP * spread(near[near != 0]), _CELL, 1)[:, : slopes.shape[1]]


def _shrunk_average(
    slopes: Values, weights: Values, length: float, widest: float, reach: float | None
) -> Values:
    """What stands above the noise in a running average over `length` blocks."""
    count, width = slopes.shape
    knots = 1 if length >= count else math.ceil(2 * count / length)
    hats = _hats((np.arange(count) + 0.5) * knots / count - 0.5, knots)

    def averaging(weights: Values) -> tuple[Callable[[Values], Values], Values]:
        total = _product(hats, weights)
        return lambda values: _product(hats, weights * values) / (total + _TINY), total > 0

    # An outline of the specimen that follows the stripes for a while gets less weight.
    average, seen = averaging(weights)
    squares = (slopes - _product(hats.T, average(slopes))) ** 2 * weights
    limit = 20 * float(median(squares[weights > 0][::7])) + _TINY
    average, _ = averaging(weights * limit / (limit + _summed_with_neighbours(squares, 1) / 3))
    signal = average(slopes)
    phase = 2 * np.pi * np.arange(count)[:, None] / max(length / 2, 2) + np.pi / 4
    signs = math.sqrt(2) * np.array([np.sin(phase), np.cos(phase)], np.float32)
    spectra = fft.dct([signal, *average((slopes - _product(hats.T, signal)) * signs)])

    squared = (2 * np.sin(np.pi / 2 * np.arange(width, dtype=np.float32) / width)) ** 2
    spectra *= squared / (squared + min(widest, reach or math.inf) ** -2)
    blurs = 0.6 * 2.0 ** np.arange(math.ceil(math.log2(widest / 0.6)))
    blurred = np.exp(-0.5 * np.outer([0, *blurs**2], squared), dtype=np.float32)
    bands = fft.idct(spectra * -np.diff(blurred, axis=0)[:, None, None])
    gains = _wiener_gains(bands, 48 + 12 * blurs, seen)
    return _product(hats.T, np.einsum("bkx,bkx->kx", bands[:, 0], gains))


def _wiener_gains(bands: Values, windows: Values, seen: Values) -> Values:
    """For ``(bands, signal and two controls, knots, columns)``, with a window for each band."""
    width, axes = bands.shape[-1], {"axis": (1, 2), "keepdims": True}
    squares = np.square(bands)
    squares[:, 1] += squares[:, 2]
    starts = np.arange(0, width, _CELL)
    cells = _cell_means(squares[:, :2])
    if cells.shape[2] > 1:
        cells = ndimage.uniform_filter1d(cells, 3, 2)
    for each, window in zip(cells, windows, strict=True):
        ndimage.uniform_filter1d(each, 2 * int(window / _CELL / 2) + 1, output=each)
    power, noise = cells.clip(0).swapaxes(0, 1)
    noise /= 2
    noise += 1e-3 * noise.mean(**axes) + 1e-9 * power.mean(**axes) + _TINY
    # Places with little noise tell best how strong the stripes are.
    precision = np.logical_or.reduceat(seen, starts, -1) * noise.min(**axes) / noise
    excess = ((power - _NOISE_MARGIN * noise) * precision).sum(**axes)
    overall = ratio(excess, precision.sum(**axes)).clip(0)
    strength = (overall + (power - _LOCAL_NOISE_MARGIN * noise).clip(0)) / 2
    return np.repeat((strength / (strength + noise)).astype(np.float32), _CELL, -1)[..., :width]


def _cell_means(values: Values) -> Values:
    """Over each `_CELL` columns, and over those that are left."""
    whole = values.shape[-1] // _CELL * _CELL
    means = sum(values[..., first:whole:_CELL] for first in range(_CELL)) / _CELL
    rest = [values[..., whole:].mean(-1, keepdims=True)] if whole < values.shape[-1] else []
    return np.concatenate([means, *rest], -1, dtype=float)


def _shifted(values: Values, shifts: Values, width: int, *, extend: bool) -> Values:
    """Each row moved to the right by its own fraction of a pixel (Lanczos), cut to `width`."""
    whole = np.floor(-shifts).astype(int)
    distance = (-shifts - whole)[:, None] - _TAPS
    taps = np.sinc(distance) * np.sinc(distance / 3)
    taps = (taps / taps.sum(1, keepdims=True)).astype(np.float32)
    before = max(-whole.min(), 0) + 2
    margins = [(0, 0), (before, max(whole.max() + width + 3 - values.shape[1], 0))]
    if extend:
        padded = np.pad(values, margins, "edge")
    else:
        padded = np.pad(values, margins, constant_values=np.nan)
    windows = sliding_window_view(padded, width + 5, 1)
    rows = windows[np.arange(len(values)), whole + before - 2]
    return np.einsum("yxk,yk->yx", sliding_window_view(rows, len(_TAPS), 1), taps)
