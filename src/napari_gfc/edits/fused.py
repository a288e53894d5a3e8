"""Compiled twins of the two edits that must be fastest: gradient, rule and divergence in one.

The rules are defined in `threshold` and `blend`; tests hold these loops equal to them.
A loop takes a range of rows. Pixels are counted through the plane, so that a neighbour is a
fixed distance away, and with unsigned numbers, which lets the loops vectorise.
"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.edits.plane import Plane
from napari_gfc.solver.cpu.runtime import as_volumes, compiled, summing
from napari_gfc.solver.cpu.threads import spread

Array = NDArray[Any]


def _flat(plane: Tensor) -> Array:
    return as_volumes(plane).reshape(len(plane), -1)


def _over_rows(loop: Any, plane: Plane, *arguments: Any) -> None:
    values = _flat(plane.values)
    shape = (1, 1, *plane.values.shape[1:])[-3:]
    weights = np.array([step**-2 for step in (1, 1, *plane.spacing)[-3:]], values.dtype)
    spread(loop, shape[0] * shape[1], values.size, values, shape, weights, *arguments)


def threshold_laplacian(plane: Plane, unit: float, limit: float, *, together: bool) -> Tensor:
    """The divergence of minus each gradient with ``|gradient · unit|² < limit``."""
    values = _flat(plane.values)
    weak = np.empty((1 if together else len(values), values.shape[1]), np.uint8)
    out = np.empty_like(values)
    _over_rows(_find_weak, plane, weak, values.dtype.type(unit), values.dtype.type(limit))
    _over_rows(_remove_weak, plane, weak, out)
    return torch.from_numpy(out.reshape(plane.values.shape))


def blend_laplacian(plane: Plane, source: Tensor, mode: str) -> Tensor:
    """The divergence of what the source's links add to the target's."""
    assert plane.inside is not None
    out = np.empty_like(_flat(plane.values))
    inside = _flat(plane.inside)[0].view(np.uint8)
    share = out.dtype.type(0.5 if mode == "average" else 1)
    _over_rows(_blend, plane, _flat(source), inside, out, share, mode == "mixed", plane.gaps)
    return torch.from_numpy(out.reshape(plane.values.shape))


def mean_outside(change: Tensor, inside: Tensor) -> Array:
    """Each channel's mean outside the mask."""
    values, marks = _flat(change), _flat(inside)[0].view(np.uint8)
    sums = sum(spread(_sum_outside, marks.size, values.size, values, marks))
    return sums / max(marks.size - np.count_nonzero(marks), 1)


@compiled
def _neighbours(shape: Any, row: int, axis: int, ahead: int) -> tuple[Any, Any, Any]:
    """Of a row's pixels that have a neighbour that way: the first, its neighbour, their count."""
    depth, rows, columns = shape
    first, sign = row * columns, 2 * ahead - 1
    if axis == 2:
        return np.uintp(first + 1 - ahead), np.uintp(first + ahead), np.uintp(columns - 1)
    position, length, stride = (row // rows, depth, rows) if axis == 0 else (row % rows, rows, 1)
    count = columns if 0 <= position + sign < length else 0
    return np.uintp(first), np.uintp(first + sign * stride * count), np.uintp(count)


@compiled
def _find_weak(
    values: Array,
    shape: Any,
    weights: Array,
    weak: Array,
    unit: float,
    limit: float,
    start: int,
    stop: int,
) -> None:
    columns = np.uintp(shape[2])
    squares = np.empty(columns, values.dtype)
    for row in range(start, stop):
        first = np.uintp(row) * columns
        for c in range(len(values)):
            for j in range(columns):
                squares[j] = 0
            for axis in range(3):
                (p, q, count), weight = _neighbours(shape, row, axis, 1), weights[axis]
                for j in range(count):
                    step = values[c, q + j] - values[c, p + j]
                    square = weight * (step * unit) * (step * unit)
                    squares[j] += square if abs(step) < np.inf else unit - unit
            if c < len(weak):
                for j in range(columns):
                    weak[c, first + j] = squares[j] < limit
            else:
                for j in range(columns):
                    weak[0, first + j] &= squares[j] < limit


@compiled
def _remove_weak(
    values: Array, shape: Any, weights: Array, weak: Array, out: Array, start: int, stop: int
) -> None:
    columns, zero = np.uintp(shape[2]), weights[0] - weights[0]
    for c in range(len(values)):
        group = min(c, len(weak) - 1)
        for row in range(start, stop):
            for j in range(columns):
                out[c, np.uintp(row) * columns + j] = 0
            for side in range(6):
                (p, q, count), weight = (
                    _neighbours(shape, row, side // 2, side % 2),
                    weights[side // 2],
                )
                link = min(p, q)
                for j in range(count):
                    step = values[c, p + j] - values[c, q + j]
                    gone = (weak[group, link + j] != 0) & (abs(step) < np.inf)
                    out[c, p + j] += weight * (step if gone else zero)


@compiled
def _blend(
    target: Array,
    shape: Any,
    weights: Array,
    source: Array,
    inside: Array,
    out: Array,
    share: float,
    mixed: bool,
    gaps: bool,
    start: int,
    stop: int,
) -> None:
    columns, zero = np.uintp(shape[2]), share - share
    for c in range(len(target)):
        own = min(c, len(source) - 1)
        for row in range(start, stop):
            for j in range(columns):
                out[c, np.uintp(row) * columns + j] = 0
            for side in range(6):
                p, q, count = _neighbours(shape, row, side // 2, side % 2)
                weight = weights[side // 2] * share
                if not (mixed or gaps):  # The usual case, in half the operations.
                    for j in range(count):
                        change = (source[own, q + j] - source[own, p + j]) - (
                            target[c, q + j] - target[c, p + j]
                        )
                        taken = (inside[p + j] | inside[q + j] != 0) & (abs(change) < np.inf)
                        out[c, p + j] += weight * (change if taken else zero)
                    continue
                for j in range(count):
                    here, there = inside[p + j] != 0, inside[q + j] != 0
                    a, b, x, y = (
                        source[own, p + j],
                        source[own, q + j],
                        target[c, p + j],
                        target[c, q + j],
                    )
                    x = a if here & (not abs(x) < np.inf) else x
                    y = b if there & (not abs(y) < np.inf) else y
                    change = (b - a) - (y - x)
                    wins = (not mixed) | (abs(b - a) > abs(y - x))
                    taken = (here | there) & wins & (abs(change) < np.inf)
                    out[c, p + j] += weight * (change if taken else zero)


@summing
def _sum_outside(values: Array, inside: Array, start: int, stop: int) -> Array:
    sums = np.empty(len(values))
    for c in range(len(values)):
        total = 0.0
        for i in range(np.uintp(start), np.uintp(stop)):
            total += np.float64(values[c, i]) * (inside[i] == 0)
        sums[c] = total
    return sums
