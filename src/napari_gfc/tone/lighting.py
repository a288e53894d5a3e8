"""Separating a scene's lighting from its detail.

The lighting ``B`` is the logarithm of the brightness, ``L``, without its weak gradients. It
minimises ``Σ (B − L)² + w (∇B)²``, where ``w`` is small across strong edges (Farbman et al., 2008).
So it is smooth within a wall or a sky and steps where they meet, and a gain that follows it
leaves no halo.

It is solved on a small copy, which also makes a preview look like the full picture. Round each
pixel of that copy ``B`` is fitted as ``slope · L + offset`` (He et al., 2010). Those two maps are
smooth enough to enlarge, and the full-size ``L`` then puts each step where it belongs.
"""

import functools
import math

import torch
from torch import Tensor

from napari_gfc.arrays.kinds import Work, is_lazy
from napari_gfc.chunked.local import local_by_chunks
from napari_gfc.chunked.resampling import enlarged, reduced
from napari_gfc.solver.differences import divergence, gradient
from napari_gfc.solver.filters import smooth
from napari_gfc.solver.weighted import solve_weighted

_SMALL_PIXELS = 100_000
_STIFFNESS = 2.0  # The weight of a link across which the brightness changes e-fold.
_FLAT = 0.03  # A difference of L. All smaller ones get about the same, largest weight.
_TOLERANCE = 1e-4
_DETAIL_VARIANCE = 0.03  # Of L, in a window. Well below this, the lighting does not follow L.
_MAX_DETAIL = 1.5  # A difference of L. Beyond it lies an edge too fine for the copy, as of a twig.
_WINDOW = (1 / 9, 2 / 9, 3 / 9, 2 / 9, 1 / 9)  # Wider than what enlarging mixes.


def lighting_maps(logs: Work, spacing: tuple[float, ...]) -> Work:
    """The slope and the offset, as two channels, for a plane of ``L`` with NaN where missing."""
    shape = logs.shape[1:]
    factor = max(math.prod(shape) / _SMALL_PIXELS, 1) ** (1 / len(shape))
    small = reduced(logs, [math.ceil(side / factor) for side in shape])
    fit = functools.partial(_fitted, spacing=spacing)
    if is_lazy(small):
        maps = local_by_chunks(fit, (small.rechunk(-1),), len(shape), 0, 2, strips=False)
        return enlarged(maps, logs)
    return enlarged(fit(small), logs)


def lighting(logs: Tensor, maps: Tensor) -> Tensor:
    """``B``, from a piece of ``L`` and of its `lighting_maps`."""
    detail = logs - torch.addcmul(maps[1:], maps[:1], logs)
    return logs - _MAX_DETAIL * (detail / _MAX_DETAIL).tanh()


def _fitted(logs: Tensor, spacing: tuple[float, ...]) -> Tensor:
    logs, unit = logs.detach(), (1.0,) * len(spacing)
    # A missing pixel takes the mean, and its links are cut.
    steps = gradient(logs, unit)
    weights = (_STIFFNESS / (steps.square() + _FLAT**2)).nan_to_num(0)
    weights /= weights.new_tensor(spacing).square().view(-1, *[1] * logs.ndim)
    known = logs.isfinite()
    logs = torch.where(known, logs, logs.nan_to_num(0).sum() / known.sum().clamp_min(1))
    removed = -divergence(weights * steps.nan_to_num(0), unit)
    pull = torch.ones_like(logs[0])
    tolerance = _TOLERANCE if logs.dtype == torch.float32 else None
    base = logs + solve_weighted(removed, weights[:, 0], pull, tolerance=tolerance)

    mean_logs, mean_base = _window_mean(logs), _window_mean(base)
    covariance = _window_mean(logs * base) - mean_logs * mean_base
    variance = _window_mean(logs.square()) - mean_logs.square()
    slope = covariance / (variance + _DETAIL_VARIANCE)
    return torch.cat([slope, base - slope * logs])


def _window_mean(values: Tensor) -> Tensor:
    for axis in range(1, values.ndim):
        values = smooth(values, axis, _WINDOW)
    return values
