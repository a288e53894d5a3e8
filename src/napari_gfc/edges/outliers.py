"""Hiding outliers from a detector, so that a few hot pixels cannot leave the rest black."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from napari_gfc.arrays.kinds import Work, largest, total
from napari_gfc.arrays.statistics import MAX_OUTLIER_SHARE
from napari_gfc.chunked.contrast import moments
from napari_gfc.chunked.local import local
from napari_gfc.solver.differences import link_ends, links

_MAX_DEVIATIONS = 8


def clipped(values: Work) -> Work:
    """Clip each channel of a plane to a few standard deviations from its mean."""

    def step(values: Tensor, mean: Tensor, deviation: Tensor) -> Tensor:
        low, high = mean - _MAX_DEVIATIONS * deviation, mean + _MAX_DEVIATIONS * deviation
        return torch.where(values.isfinite(), values.clamp(low, high), values)

    for _ in range(2):  # At first the outliers inflate the deviation.
        values = local(step, values, *moments(values, 2), ndim=2)
    return values


def without_hot_pixels(values: Work, spacing: Sequence[float]) -> Work:
    """Set the outliers of a plane or volume to the ends of its robust range.

    This is `arrays.statistics.Range.fences` for one plane. Without outliers, nothing changes.
    """
    ndim = len(spacing)
    long_axes = (axis for axis in range(-1, -ndim - 1, -1) if values.shape[axis] > 1)
    axes = sorted(long_axes, key=lambda axis: spacing[axis])[:2]

    def top(sign: int) -> Work:
        def eroded(values: Tensor) -> Tensor:
            values = (sign * values).nan_to_num(-math.inf, -math.inf, -math.inf)
            for axis in axes:
                pairs = torch.minimum(links(values, axis), link_ends(values, axis))
                values = torch.cat([pairs, pairs.narrow(axis, -1, 1)], axis)
            return values

        return sign * largest(local(eroded, values, ndim=ndim, halo=1), ndim + 1)

    def beyond(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
        far = (values > 2 * high - low) | (values < 2 * low - high)
        return (far & (low < high)).to(values.dtype)

    def step(values: Tensor, low: Tensor, high: Tensor, count: Tensor) -> Tensor:
        hidden = (beyond(values, low, high) > 0) & (count <= most)
        return torch.where(hidden, values.clamp(low, high), values)

    low, high, most = top(-1), top(1), MAX_OUTLIER_SHARE * math.prod(values.shape[-ndim - 1 :])
    count = total(local(beyond, values, low, high, ndim=ndim), ndim + 1)
    return local(step, values, low, high, count, ndim=ndim)
