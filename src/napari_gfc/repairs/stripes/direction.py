"""Finding the direction of stripes.

Stripes put their power on one ray through the spectrum, at right angles to them. The spectrum is
that of the sign of the plane's Laplacian, so that every pixel has one vote and a strong outline
counts no more than a faint stripe. Each ray is scored by the mean log of its power over that of
the rays beside it, which a picture's own orientation, being broader, does not raise.

Most stripes run along the rows or the columns. Where that is plain, no spectrum is taken.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from napari_gfc.arrays.kinds import Array, is_lazy, to_numpy
from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.robust import median, spread

_SIDE, _LEAST_SIDE = 512, 24  # Of a view.
_SLOPES = np.linspace(-1, 1, 2 * _SIDE + 1)
_RADII = np.arange(8, _SIDE // 2 - 2)
_RAY_WEIGHTS = (_RADII**-0.5 / np.sum(_RADII**-0.5)).astype(np.float32)
_BESIDE = 3, 4, 6  # The rays that a ray is compared with, in pixels of the spectrum.
# The score that stripes need. Most run along the rows or columns, so chance has fewer tries there.
_LEAST_SCORE, _LEAST_UPRIGHT_SCORE = 0.3, 0.14
_NOISY = 0.75
_PLAIN_AGREEMENT = 0.15
_MOST_SHIFT = 0.1  # Columns in a quarter of a view, at the top of a parabola through three scores.


def find_angle(plane: Array) -> float | None:
    """The stripes' angle in ``(channels, rows, columns)``, in degrees; `None` if it has none.

    Fine stripes are sought in two parts of the plane, and wide or noisy ones in a reduced copy.
    """
    shape = plane.shape[1:]
    if min(shape) < _LEAST_SIDE:
        return None
    plane = plane if is_lazy(plane) else to_numpy(plane)
    corners = zip(*map(_starts, shape), strict=True)
    parts = (plane[:, y : y + _SIDE, x : x + _SIDE] for y, x in dict.fromkeys(corners))
    views = [np.asarray(part.sum(0) if len(part) > 1 else part[0]) for part in parts]
    down, across = (min(_agreement(view.swapaxes(0, axis)) for view in views) for axis in (0, 1))
    if max(down, across) > _PLAIN_AGREEMENT:
        return 90.0 if down > across else 0.0
    trials = [_best_ray(views)]
    factor = math.ceil(max(shape) / _SIDE)
    if max(shape) >= 1.5 * _SIDE and min(shape) >= factor * _LEAST_SIDE:
        rows, columns = (n // factor for n in shape)
        reduced = plane[:, : rows * factor, : columns * factor]
        reduced = reduced.reshape(len(plane), rows, factor, -1).sum((0, 2))
        trials.append(_best_ray([reduced.reshape(rows, columns, factor).sum(2)]))
    if max(trials)[0] <= 1 and min(shape) >= 4 * _LEAST_SIDE and _is_noisy(views[0]):
        trials.append(_best_ray([_halved(view) for view in views]))
    margin, angle = max(trials)
    return angle if margin > 1 else None


def _is_noisy(view: Values) -> bool:
    """Whether pixels differ from their neighbours nearly as much as from those further away."""
    sample = np.nan_to_num(view[::4].astype(np.float32), posinf=0, neginf=0)
    near, far = (np.abs(sample[:, lag:] - sample[:, :-lag]).mean() for lag in (1, 8))
    return bool(near > _NOISY * far)


def _halved(view: Values) -> Values:
    rows, columns = (n // 2 for n in view.shape)
    return view[: 2 * rows, : 2 * columns].reshape(rows, 2, columns, 2).sum((1, 3), np.float32)


def _starts(length: int) -> tuple[int, int]:
    """Where two views of one size start on an axis: side by side about its middle, if they fit."""
    room = max(length - _SIDE, 0)
    apart = min(room, _SIDE) if length >= 1.5 * _SIDE else 0
    return (room - apart) // 2, (room + apart) // 2


def _agreement(view: Values) -> float:
    """How well each quarter of a view's rows shows the last one's fine lines in the same columns.

    It is 0 if that could be chance, or if the lines lean.
    """
    rows = len(view) // 4
    with np.errstate(invalid="ignore"):
        fine = np.diff(np.einsum("qrx->qx", view[: 4 * rows].reshape(4, rows, -1)), 2)
    signs = (fine > 0).astype(int) - (fine < 0)
    left, level, right = np.correlate(signs[:-1].ravel(), signs[1:].ravel()[1:-1])
    upright = abs(left - right) < _MOST_SHIFT * 2 * (2 * level - left - right)
    return level / signs[1:].size if upright and level > 5 * math.sqrt(signs[1:].size) else 0.0


def _best_ray(views: Sequence[Array]) -> tuple[float, float]:
    """The highest score over what is needed, and its angle."""
    scores = _scores([np.asarray(view) for view in views])
    scores -= median(scores)
    noise, centre = float(spread(scores)), len(_SLOPES) // 2
    needed = np.full(len(_SLOPES), max(_LEAST_SCORE, 5 * noise))
    needed[centre] = max(_LEAST_UPRIGHT_SCORE, 3.5 * noise)
    across, peak = np.unravel_index((scores - needed).argmax(), scores.shape)
    near = slice(max(peak - 4, 0), peak + 5)
    heights = (scores[across, near] - scores[across, peak] / 2).clip(1e-9)
    slope = np.average(_SLOPES[near], weights=heights)
    least = 0.0015 * (_SIDE / max(views[0].shape)) ** 2  # A smaller view tells the angle less well.
    lean = math.degrees(math.atan(slope)) if abs(slope) > min(least, 0.02) else 0.0
    return float(scores[across, peak] / needed[peak]), 0 - lean if across else 90 + lean


def _scores(views: list[Values]) -> Values:
    """For views of one shape, the score of each slope of stripes that run down, and across."""
    shape, half = views[0].shape, _SIDE // 2
    power = np.zeros((_SIDE, half + 1), np.float32)
    for view in views:
        with np.errstate(invalid="ignore"):
            sides = view[:-2, 1:-1] + view[2:, 1:-1]
            sides += view[1:-1, :-2] + view[1:-1, 2:]
        centre = 4 * view[1:-1, 1:-1]
        votes = np.zeros((_SIDE, _SIDE), np.float32)
        inner = votes[: shape[0] - 2, : shape[1] - 2]
        inner[:] = (sides > centre).view(np.int8) - (sides < centre).view(np.int8)
        inner -= inner.mean()
        inner *= _taper(shape)
        spectrum = fft.rfft2(votes)
        power += spectrum.real**2 + spectrum.imag**2
    # In both planes, the frequency across the rays runs from 1 - half to half - 1.
    down = np.vstack([power[half + 1 :], power[:half]])[:, :half]
    across = np.hstack([power[-np.arange(half), half - 1 : 0 : -1], power[:half, :half]]).T.copy()
    return np.array([_ray_scores(down, shape[0]), _ray_scores(across, shape[1])])


def _ray_scores(power: Values, length: int) -> Values:
    """The score of each ray through half a spectrum, of a view of this `length` along them."""
    offsets = [round(n * _SIDE / length) for n in _BESIDE]
    most, rows = max(offsets), len(power)
    wrapped = np.concatenate([power[-most:], power, power[:most]])
    beside = np.zeros(power.shape, power.dtype)
    for start in (most + sign * offset for offset in offsets for sign in (1, -1)):
        beside += wrapped[start : start + rows]
    # Sum five places along the ray too. No ray is read where that runs on into the next row.
    flat = beside.ravel()
    pairs = flat[:-1] + flat[1:]
    flat[2:-2] = pairs[:-3] + pairs[2:-1] + flat[4:]
    count = 5 * 2 * len(offsets)
    contrast = np.log1p(power * count / (beside + 5))
    return np.einsum("sr,r->s", contrast.take(_rays(), mode="clip"), _RAY_WEIGHTS)


@functools.lru_cache(maxsize=2)
def _taper(shape: tuple[int, ...]) -> Values:
    """Fades out the votes along a view's borders, which would make rays of their own."""
    ramps = (np.minimum(np.arange(1, n - 1), np.arange(n - 2, 0, -1)) * 8 / n for n in shape)
    down, across = (np.sin(np.pi / 2 * ramp.clip(max=1)) ** 2 for ramp in ramps)
    return np.outer(down, across).astype(np.float32)


@functools.cache
def _rays() -> Values:
    """The flat index into half a spectrum of each ray's points."""
    rows = np.rint(-np.outer(_SLOPES, _RADII)).astype(int) + _SIDE // 2 - 1
    return rows * (_SIDE // 2) + _RADII
