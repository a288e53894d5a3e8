"""Estimating stripes of a known direction, from the gradient across them.

In levels a plane is ``u = f + s``, where the stripes ``s`` change slowly along their direction.
Averaged along it, ``∂f`` cancels and ``∂s`` stays. The estimate has three steps.

1. The plane is sheared until the stripes run down it. The gradient across them is averaged over
   blocks of rows, weighted by one over its local variance: stripes show best on flat ground.
2. The blocks are averaged over the whole length, and what that leaves over ever shorter lengths.
   Each average is split into bands of width, and each band is shrunk by a Wiener factor. Its
   noise is measured by the same average with alternating signs, in which stripes cancel. So the
   picture decides how long and how wide its stripes are.
3. The result is integrated across the stripes. With the factor ``k² / (k² + 1 / reach²)`` in each
   band, that is a convolution with the Green's function of ``Δ − 1 / reach²``.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from napari_gfc.arrays.kinds import Box
from napari_gfc.chunked.pieces import Values
from napari_gfc.lighting.robust import median, ratio

_LEAST_BLOCK, _MOST_BLOCKS = 16, 128
_SHORTEST = 3.5  # In blocks. A shorter average leaves nothing to measure its noise by.
_ASPECT = 14  # A stripe is at least this many times as long as the blur of its band is wide.
# The noise is counted this many times: for the whole plane, and where stripes are stronger.
_NOISE_MARGIN, _LOCAL_NOISE_MARGIN = 1.5, 5.0
_LEAST_AGREEMENT = 0.11
_TAPS = np.arange(-2, 4)
_TINY = 1e-30


@dataclass(frozen=True)
class Stripes:
    """Stripes that run down a plane of `shape`, moving `slope` columns in each row."""

    shape: tuple[int, int]
    slope: float
    given: bool
    """Whether the user vouches for stripes in this direction."""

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
        rows = np.pad(levels, [(0, -len(levels) % self.block), (0, 0)], constant_values=np.nan)
        slopes = np.diff(rows, append=np.float32(np.nan)).reshape(-1, self.block, self.width)
        known = ~np.isnan(slopes)
        slopes[~known] = 0
        squares = (slopes - _weighted_mean(slopes, known)[:, None]) ** 2 * known
        squares = _summed_with_neighbours(_summed_with_neighbours(squares, 1), 2)
        sample = np.where(known, squares, np.nan)[:, ::4, ::4].reshape(len(slopes), -1)
        floor = 0.03 * np.nan_to_num(median(sample, 1)) + 1e-3 * squares.mean((1, 2))
        floor += 1e-6 * np.abs(slopes).max((1, 2)) ** 2
        weights = known / (squares + np.where(floor > 0, floor, np.inf)[:, None, None])
        return np.array([_weighted_mean(slopes, weights), weights.sum(1)])

    def estimate(self, parts: Sequence[Values], reach: float | None) -> Values | None:
        """The stripes' levels in each block of the sheared plane, from all its `blocks`; if any."""
        slopes, weights = np.concatenate(parts, 1)
        if not (unit := np.abs(slopes).max()) or not (self.given or _are_everywhere(slopes)):
            return None
        usual = median(weights[weights > 0][::7])
        slopes, weights = np.array([slopes / unit, (weights / usual).clip(max=100)], np.float32)
        count, found = len(slopes), np.zeros_like(slopes)
        shorter = [n for n in _SHORTEST * 3.0 ** np.arange(4, -1, -1) if 1.5 * n < count]
        for length in count, *shorter:
            widest = self.block * length / _ASPECT
            found += _shrunk_average(slopes - found, weights, length, widest, reach)
        levels = np.cumsum(found, 1) - found
        return unit * (levels - levels.mean(1, keepdims=True))

    def levels(self, box: Box, profiles: Values | None) -> Values:
        """The stripes in some whole rows of the plane."""
        if profiles is None:
            return np.zeros((box[0].stop - box[0].start, self.shape[1]), np.float32)
        place = (np.arange(box[0].start, box[0].stop) + 0.5) / self.block - 0.5
        out = _hats(place, len(profiles)).T @ profiles
        return (
            _shifted(out, -self._shifts(box[0]), self.shape[1], extend=True) if self.slope else out
        )


def _hats(places: Values, count: int) -> Values:
    """The weights ``(count, places)`` that interpolate linearly between knots at 0, 1, 2 and on."""
    distance = np.abs(places.clip(0, count - 1) - np.arange(count)[:, None])
    return (1 - distance).clip(0).astype(np.float32)


def _weighted_mean(slopes: Values, weights: Values) -> Values:
    total = weights.sum(1, dtype=slopes.dtype)
    return (slopes * weights).sum(1) / np.where(total > 0, total, 1)


def _summed_with_neighbours(values: Values, axis: int) -> Values:
    out, values = values.copy().swapaxes(0, axis), values.swapaxes(0, axis)
    out[1:] += values[:-1]
    out[:-1] += values[1:]
    return out.swapaxes(0, axis)


def _are_everywhere(slopes: Values) -> bool:
    """Whether blocks that lie apart agree on the sign of the fine detail across them.

    A picture's own straight lines may be strong, but they cover little of it.
    """
    signs = np.sign(np.diff(slopes))
    votes = signs[:-2] * signs[2:]
    count = np.count_nonzero(votes)
    return bool(votes.sum() > max(_LEAST_AGREEMENT * count, 4 * math.sqrt(count)))


def _shrunk_average(
    slopes: Values, weights: Values, length: float, widest: float, reach: float | None
) -> Values:
    """What stands above the noise in a running average over `length` blocks."""
    count, width = slopes.shape
    knots = 1 if length >= count else math.ceil(2 * count / length)
    hats = _hats((np.arange(count) + 0.5) * knots / count - 0.5, knots)

    def average(values: Values, weights: Values) -> Values:
        return (hats @ (weights * values)) / (hats @ weights + _TINY)

    # An outline of the specimen that follows the stripes for a while gets less weight.
    squares = (slopes - hats.T @ average(slopes, weights)) ** 2 * weights
    limit = 20 * float(median(squares[weights > 0][::7])) + _TINY
    weights = weights * limit / (limit + ndimage.uniform_filter1d(squares, 3).clip(0))
    signal = average(slopes, weights)
    phase = 2 * np.pi * np.arange(count)[:, None] / max(length / 2, 2) + np.pi / 4
    signs = math.sqrt(2) * np.array([np.sin(phase), np.cos(phase)], np.float32)
    spectra = fft.dct([signal, *average((slopes - hats.T @ signal) * signs, weights)])

    squared = (2 * np.sin(np.pi / 2 * np.arange(width, dtype=np.float32) / width)) ** 2
    spectra *= squared / (squared + min(widest, reach or math.inf) ** -2)
    out, finer, blur = np.zeros_like(signal), 1.0, 0.6
    while blur < widest:
        broader = np.exp(-0.5 * blur**2 * squared)
        band, *controls = fft.idct(spectra * (finer - broader))
        powers = np.array([band**2, (controls[0] ** 2 + controls[1] ** 2) / 2])
        power, noise = ndimage.uniform_filter(powers, (1, 3, int(48 + 12 * blur))).clip(0)
        noise += 1e-3 * noise.mean() + 1e-9 * power.mean() + _TINY
        # Places with little noise tell best how strong the stripes are.
        precision = (hats @ weights > 0) * noise.min() / noise
        overall = ratio(((power - _NOISE_MARGIN * noise) * precision).sum(), precision.sum())
        strength = (max(float(overall), 0) + (power - _LOCAL_NOISE_MARGIN * noise).clip(0)) / 2
        out += band * strength / (strength + noise)
        finer, blur = broader, 2 * blur
    return hats.T @ out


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
