"""Compiled twins of the two edits that must be fastest: gradient, rule and divergence in one.

The rules are defined in `threshold` and `blend`; tests hold these loops equal to them.
"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.edits.plane import Plane
from napari_gfc.solver.cpu.lanes import LANES, absolute, load, store, where_less, zeros
from napari_gfc.solver.cpu.rows import around, load_row, store_row
from napari_gfc.solver.cpu.runtime import as_volumes, compiled, inlined
from napari_gfc.solver.cpu.threads import spread

Array = NDArray[Any]


def threshold_laplacian(plane: Plane, unit: float, limit: float, *, together: bool) -> Tensor:
    """The divergence of minus each gradient with ``|gradient · unit|² < limit``."""
    group = len(plane.values) if together else 1
    return _over_rows(_threshold, plane, group, unit, limit, plane.gaps)


def blend_laplacian(plane: Plane, source: Tensor, mode: str) -> Tensor:
    """The divergence of what the source's links add to the target's."""
    assert plane.inside is not None
    inside, share = as_volumes(plane.inside).view(np.uint8), 0.5 if mode == "average" else 1.0
    return _over_rows(_blend, plane, as_volumes(source), inside, share, mode == "mixed", plane.gaps)


def _over_rows(loop: Any, plane: Plane, *arguments: Any) -> Tensor:
    """Share out the rows of one channel; the loop goes through the channels."""
    values = as_volumes(plane.values)
    out, (_, depth, rows, _) = np.empty_like(values), values.shape
    weights = tuple(step**-2.0 for step in (1, 1, *plane.spacing)[-3:])
    spread(loop, depth * rows, values.size, values, weights, out, *arguments)
    return torch.from_numpy(out.reshape(plane.values.shape))


@inlined
def _known(step: Any) -> Any:
    return where_less(absolute(step), np.inf, step, 0)


@inlined
def _step(values: Array, row: int, j: int, here: Any, gaps: bool) -> Any:
    """From a neighbour to here; 0 if it is missing or beyond the border."""
    step = here - load_row(values, row, j, values.shape[3], here)
    return _known(step) if gaps else step


@compiled
def _strengths(values: Array, weights: Any, unit: float, gaps: bool, row: int, out: Array) -> None:
    """Write a row's squared gradient, the largest over the channels."""
    (deep, down, across), (channels, depth, rows, n) = weights, values.shape
    for c in range(channels):
        at, _, _, below, _, back, _ = around(values.shape, c * depth * rows + row)
        for j in range(0, n, LANES):
            here = load_row(values, at, j, n, zeros(values))
            x, y = (
                _step(values, at, j + 1, here, gaps) * unit,
                _step(values, below, j, here, gaps) * unit,
            )
            square = y * down * y + x * across * x
            if depth > 1:
                z = _step(values, back, j, here, gaps) * unit
                square += z * deep * z
            before = load(out, j) if c else square
            store(out, j, where_less(before, square, square, before))


@compiled
def _threshold(
    image: Array,
    weights: Any,
    out: Array,
    group: int,
    unit: float,
    limit: float,
    gaps: bool,
    start: int,
    stop: int,
) -> None:
    (deep, down, across), (channels, depth, rows, n) = weights, image.shape
    room, zero = np.empty((3, n + LANES), image.dtype), zeros(image)
    own, upper, nearer = room[0], room[1], room[2]  # Strengths of this row and those before it.
    for first in range(0, channels, group):
        values, result = image[first : first + group], out[first : first + group]
        _strengths(values, weights, unit, gaps, max(start - 1, 0), own)
        for row in range(start, stop):
            own, upper = upper, own
            _strengths(values, weights, unit, gaps, row, own)
            if depth > 1:
                _strengths(values, weights, unit, gaps, max(row - rows, 0), nearer)
            for c in range(group):
                at, _, above, below, front, back, _ = around(values.shape, c * depth * rows + row)
                for j in range(0, n, LANES):
                    here = load_row(values, at, j, n, zero)
                    ahead = _step(values, at, j + 1, here, gaps) * across
                    ahead += _step(values, below, j, here, gaps) * down
                    left = _step(values, at, j - 1, here, gaps) * across
                    up = _step(values, above, j, here, gaps) * down
                    total = where_less(load_row(own, 0, j - 1, n, zero), limit, left, 0)
                    total += where_less(load(upper, j), limit, up, 0)
                    if depth > 1:
                        ahead += _step(values, back, j, here, gaps) * deep
                        near = _step(values, front, j, here, gaps) * deep
                        total += where_less(load(nearer, j), limit, near, 0)
                    store_row(result, at, j, n, total + where_less(load(own, j), limit, ahead, 0))


@inlined
def _filled(target: Any, source: Any, inside: Any) -> Any:
    """A gap in the target, under the mask, must not cut the source's links."""
    return where_less(absolute(target), np.inf, target, where_less(inside, 0.5, target, source))


@compiled
def _blend(
    target: Array,
    weights: Any,
    out: Array,
    source: Array,
    inside: Array,
    share: float,
    mixed: bool,
    gaps: bool,
    start: int,
    stop: int,
) -> None:
    (deep, down, across), (channels, depth, rows, n) = weights, target.shape
    zero, size = zeros(target), depth * rows * n
    links = across, across, down, down, deep, deep
    for row in range(start, stop):
        at, _, above, below, front, back, _ = around(target.shape, row)
        starts, shifts = (at, at, above, below, front, back), (-1, 1, 0, 0, 0, 0)
        for c in range(channels):
            ours, theirs = c * size, min(c, len(source) - 1) * size
            for j in range(0, n, LANES):
                here, total = load_row(inside, at, j, n, zero), zero
                a = load_row(source, theirs + at, j, n, zero)
                x = load_row(target, ours + at, j, n, zero)
                x = _filled(x, a, here) if gaps else x
                for side in range(6):
                    if side == 4 and depth == 1:
                        break
                    other, k = starts[side], j + shifts[side]
                    there = load_row(inside, other, k, n, zero)
                    b = load_row(source, theirs + other, k, n, a)
                    y = load_row(target, ours + other, k, n, x)
                    y = _filled(y, b, there) if gaps else y
                    change = _known((b - a) - (y - x))
                    if mixed:
                        change = where_less(absolute(y - x), absolute(b - a), change, 0)
                    total += where_less(here + there, 0.5, 0, change) * links[side]
                store_row(out, ours + at, j, n, total * share)
