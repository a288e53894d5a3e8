"""Level and contrast of ``(channels, *solved)``, compiled. `chunked.contrast` defines eq. 25."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.solver.cpu.runtime import compiled, summing
from napari_gfc.solver.cpu.threads import spread

Array = NDArray[Any]


def _flat(plane: Tensor) -> Array:
    return np.ascontiguousarray(plane.numpy()).reshape(len(plane), -1)


def moments(plane: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of each channel's finite values."""
    values = _flat(plane)
    # Counting from a sample keeps the sums from cancelling, and a constant exact.
    origin = np.array(
        [row[0] if np.isfinite(row[0]) else row[np.isfinite(row).argmax()] for row in values]
    )
    origin = np.nan_to_num(origin, posinf=0, neginf=0)
    count, first, second = np.sum(spread(_sums, values.shape[1], values.size, values, origin), 0)
    mean = first / np.maximum(count, 1)
    deviation = np.sqrt(np.maximum(second / np.maximum(count, 1) - mean**2, 0))
    both = np.stack([origin + mean, deviation]).astype(values.dtype)
    mean, deviation = torch.from_numpy(both.reshape(2, -1, *[1] * (plane.ndim - 1)))
    return mean, deviation


def correct(plane: Tensor, mean: Tensor, extra: Tensor, shift: Tensor) -> Tensor:
    """``plane += (plane − mean) · extra + shift``, with one of each term a channel."""
    values = _flat(plane)
    terms = [_flat(term).ravel() for term in (mean, extra, shift)]
    spread(_correct, values.shape[1], values.size, values, *terms)
    return torch.from_numpy(values.reshape(plane.shape))


def add_to(change: Tensor, values: Tensor, less: Array | None = None) -> Tensor:
    """``change = values + (change − less)``, with a number a channel in `less`.

    It runs on our own threads. torch's would spin afterwards, and hold them up.
    """
    total, other = _flat(change), _flat(values)
    less = np.zeros(len(total), total.dtype) if less is None else less.astype(total.dtype)
    spread(_add, total.shape[1], total.size, total, other, less)
    return torch.from_numpy(total.reshape(values.shape))


def mean_outside(change: Tensor, inside: Tensor) -> Array:
    """Each channel's mean outside the mask."""
    values, marks = _flat(change), _flat(inside)[0].view(np.uint8)
    sums = np.sum(spread(_sum_outside, marks.size, values.size, values, marks), 0)
    return sums / max(marks.size - np.count_nonzero(marks), 1)


@summing
def _sums(values: Array, origin: Array, start: int, stop: int) -> Array:
    sums = np.empty((3, len(values)))
    for c in range(len(values)):
        count, first, second, zero = stop - start, 0.0, 0.0, origin[c]
        for i in range(np.uintp(start), np.uintp(stop)):
            wide = np.float64(values[c, i] - zero)
            first, second = first + wide, second + wide * wide
        if not second < np.inf:  # Looking for missing values takes as long again, so it waits.
            count, first, second = 0, 0.0, 0.0
            for i in range(np.uintp(start), np.uintp(stop)):
                value = values[c, i] - zero
                finite = abs(value) < np.inf
                wide = np.float64(value if finite else 0)
                count, first, second = count + finite, first + wide, second + wide * wide
        sums[0, c], sums[1, c], sums[2, c] = count, first, second
    return sums


@compiled
def _correct(
    values: Array, means: Array, extras: Array, shifts: Array, start: int, stop: int
) -> None:
    for c in range(len(values)):
        mean, extra, shift = means[c], extras[c], shifts[c]
        for i in range(np.uintp(start), np.uintp(stop)):
            value = values[c, i]
            values[c, i] = (
                value + ((value - mean) * extra + shift) if abs(value) < np.inf else value
            )


@compiled
def _add(change: Array, values: Array, less: Array, start: int, stop: int) -> None:
    for c, level in enumerate(less):
        for i in range(np.uintp(start), np.uintp(stop)):
            change[c, i] = values[c, i] + (change[c, i] - level)


@summing
def _sum_outside(values: Array, inside: Array, start: int, stop: int) -> Array:
    sums = np.empty(len(values))
    for c in range(len(values)):
        total = 0.0
        for i in range(np.uintp(start), np.uintp(stop)):
            total += np.float64(values[c, i]) * (inside[i] == 0)
        sums[c] = total
    return sums
