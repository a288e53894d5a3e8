"""Estimating stripes of a known direction, from the gradient across them.

In levels a plane is ``u = f + s``, where the stripes ``s`` change slowly along their direction.
Averaged along it, ``∂f`` cancels and ``∂s`` stays. The estimate has three steps.

1. The plane is straightened, and the gradient across the stripes is averaged over `Blocks` of
   rows. Strong edges of the specimen are left out, even if they run with the stripes.
2. The blocks are averaged over the whole length, and what that leaves over ever shorter lengths,
   unless the stripes are the same all along. Each average is integrated across the stripes and
   split into bands of width. With the factor ``k² / (k² + 1 / reach²)`` in each band, that is a
   convolution with the Green's function of ``Δ − 1 / reach²``.
3. Each band is shrunk by a Wiener factor. Its noise is measured by the same average with
   alternating signs, in which stripes cancel. So the picture decides how long and how wide its
   stripes are.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import fft, ndimage

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.robust import median, ratio, spread, summed_with_neighbours
from napari_gfc.repairs.stripes.blocks import Blocks
from napari_gfc.repairs.stripes.geometry import Geometry
from napari_gfc.runtime import openmp

_SHORTEST = 3.5  # In blocks. A shorter average leaves nothing to measure its noise by.
_ASPECT = 14  # A stripe is at least this many times as long as the blur of its band is wide.
# The noise is counted this many times: for the whole plane, and where stripes are stronger.
_NOISE_MARGIN, _LOCAL_NOISE_MARGIN = 1.5, 5.0
_STEP = 12  # An edge of the specimen rises this many times as much as is usual across stripes.
_CELL = 8  # Columns over which the power of a band is summed at first.
_ONE_THREAD = 2**19  # OpenBLAS takes no other threads for fewer products than this.
_CONSTANT = 0.1  # Stripes are the same all along if their halves differ by this share of power.
_FALLEN = 0.75  # A band with less than this share of a finer one's power is past the peak.
_TINY = 1e-30


def estimate(geometry: Geometry, blocks: Blocks, reach: float | None) -> Values | None:
    """The stripes' levels in each block of the straightened plane, or in one row for all."""
    if not (unit := np.abs(blocks.slopes).max()) or not blocks.weights.any():
        return None
    usual = median(blocks.weights[blocks.weights > 0][::7])
    slopes = (blocks.slopes / unit).astype(np.float32)
    weights = (blocks.weights / usual).clip(max=100).astype(np.float32)
    slopes[_steps(slopes, geometry.shape[0] / _ASPECT)] = 0
    count, levels = len(slopes), np.zeros_like(slopes)
    if _are_constant(slopes, weights):
        widest = geometry.block * count / _ASPECT
        return unit * _shrunk_average(slopes, weights, count, widest, reach, constant=True)[:1]
    shorter = [n for n in _SHORTEST * 3.0 ** np.arange(4, -1, -1) if 1.5 * n < count]
    for length in count, *shorter:
        widest = geometry.block * length / _ASPECT
        levels += _shrunk_average(slopes - slopes_of(levels), weights, length, widest, reach)
    return unit * levels


def slopes_of(levels: Values) -> Values:
    """From each column to the next, as in `Blocks`."""
    return np.diff(levels, append=levels[..., -1:])


def _are_constant(slopes: Values, weights: Values) -> bool:
    """Whether the fine detail that blocks share with near ones is shared by far ones too."""
    if len(slopes) < 8:
        return False
    fine = np.diff(slopes) * ((weights[:, 1:] > 0) & (weights[:, :-1] > 0))
    limit = 2 * float(np.nan_to_num(spread(fine[fine != 0])))
    fine, half = fine.clip(-limit, limit), len(fine) // 2
    near, far = (fine[:-lag] * fine[lag:] for lag in (2, half))
    if not far.any():
        return False
    near, far = near[near != 0], far[far != 0]
    chance = 2 * far.std() / math.sqrt(far.size)
    return bool(
        near.size
        and near.mean() > 2 * chance
        and far.mean() > (1 - _CONSTANT) * near.mean() - chance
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
    slopes: Values,
    weights: Values,
    length: float,
    widest: float,
    reach: float | None,
    *,
    constant: bool = False,
) -> Values:
    """The levels that stand above the noise in a running average over `length` blocks.

    For `constant` stripes, even the slowest change along them counts as noise.
    """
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
    average, _ = averaging(weights * limit / (limit + summed_with_neighbours(squares, 1) / 3))
    signal = average(slopes)
    period = length if constant else max(length / 2, 2)
    phase = 2 * np.pi * np.arange(count)[:, None] / period + np.pi / 4
    signs = math.sqrt(2) * np.array([np.sin(phase), np.cos(phase)], np.float32)
    controls = average((slopes - _product(hats.T, signal)) * signs)
    spectra = fft.dct(_integrated(np.array([signal, *controls]), widest))

    squared = (2 * np.sin(np.pi / 2 * np.arange(width, dtype=np.float32) / width)) ** 2
    spectra *= squared / (squared + min(widest, reach or math.inf) ** -2)
    blurs = 0.6 * 2.0 ** np.arange(math.ceil(math.log2(widest / 0.6)))
    blurred = np.exp(-0.5 * np.outer([0, *blurs**2], squared), dtype=np.float32)
    bands = fft.idct(spectra * -np.diff(blurred, axis=0)[:, None, None])
    gains = _wiener_gains(bands, 48 + 12 * blurs, seen, constant=constant)
    return _product(hats.T, np.einsum("bkx,bkx->kx", bands[:, 0], gains))


def _integrated(slopes: Values, widest: float) -> Values:
    """The levels, less a parabola that makes them flat at both borders.

    The transform mirrors them there, and the specimen's slope would make a ridge.
    """
    levels, width = np.cumsum(slopes, -1) - slopes, slopes.shape[-1]
    run = min(max(round(widest), 4), width // 2)
    if not run:
        return levels
    first, last = (
        (median(ends[..., run : 2 * run], -1) - median(ends[..., :run], -1))[..., None] / run
        for ends in (levels, levels[..., -2 * run :])
    )
    x = np.arange(width, dtype=np.float32)
    return np.asarray(levels - first * x - (last - first) * x**2 / (2 * width), np.float32)


def _wiener_gains(bands: Values, windows: Values, seen: Values, *, constant: bool) -> Values:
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
    # Once the stripes' power has fallen from band to band, a new rise is the specimen's.
    usual = median((power - noise).reshape(len(power), -1), 1).clip(0)
    fall = np.flatnonzero(usual < _FALLEN * np.maximum.accumulate(usual))
    credible = strength.copy()
    if constant and len(fall):
        for band in range(fall[0] + 1, len(usual)):
            credible[band] = np.minimum(strength[band], _FALLEN * credible[band - 1])
    return np.repeat((credible / (strength + noise)).astype(np.float32), _CELL, -1)[..., :width]


def _cell_means(values: Values) -> Values:
    """Over each `_CELL` columns, and over those that are left."""
    whole = values.shape[-1] // _CELL * _CELL
    means = sum(values[..., first:whole:_CELL] for first in range(_CELL)) / _CELL
    rest = [values[..., whole:].mean(-1, keepdims=True)] if whole < values.shape[-1] else []
    return np.concatenate([means, *rest], -1, dtype=float)
