"""Separable smoothing over the last axes, with the border pixel repeated outwards."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from napari_gfc.solver.backend import compiled_twin


def extend(values: Tensor, axis: int, width: int) -> Tensor:
    """Repeat the first and last samples along `axis`."""
    shape = list(values.shape)
    shape[axis] = width
    first, last = values.narrow(axis, 0, 1), values.narrow(axis, -1, 1)
    return torch.cat([first.expand(shape), values, last.expand(shape)], axis)


@compiled_twin
def smooth(values: Tensor, axis: int, taps: Sequence[float]) -> Tensor:
    """Convolve along `axis` with an odd number of taps."""
    extended, length = extend(values, axis, len(taps) // 2), values.shape[axis]
    result = extended.narrow(axis, 0, length) * taps[0]
    for start in range(1, len(taps)):
        result.add_(extended.narrow(axis, start, length), alpha=taps[start])
    return result


def gaussian_radius(sigma: float) -> int:
    """How many pixels to either side `gaussian` reads: four standard deviations."""
    return int(4 * sigma + 0.5)


def gaussian(values: Tensor, sigma: float, spacing: Sequence[float]) -> Tensor:
    """Blur by `sigma`, in the units of `spacing`."""
    for axis, step in enumerate(spacing, -len(spacing)):
        radius = gaussian_radius(sigma / step)
        bell = [math.exp(-0.5 * (i * step / sigma) ** 2) for i in range(-radius, radius + 1)]
        values = smooth(values, axis, [tap / sum(bell) for tap in bell])
    return values
