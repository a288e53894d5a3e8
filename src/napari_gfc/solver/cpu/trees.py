"""Decision trees and their votes for edges, compiled. `solver.trees` defines both."""

import functools
import operator
from collections.abc import Iterable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.runtime.host import viewed
from napari_gfc.runtime.threads import parallel_map
from napari_gfc.solver.cpu.jit.lanes import (
    INDEX,
    INT32,
    Value,
    built_in,
    constant,
    larger,
    shuffle,
    smaller,
    where,
)
from napari_gfc.solver.cpu.jit.memory import Memory, Variable
from napari_gfc.solver.cpu.jit.tracing import count, traced, when

_BATCH = 512  # Patches that descend together. Their loads are independent, so they overlap.

Square = list[Value]
"""One channel of a patch: each row is a vector."""


def descend(
    values: Tensor, places: Tensor, roots: Tensor, nodes: Tensor, offsets: Tensor, depth: int
) -> Tensor:
    """See `solver.trees.descend`."""
    reached = roots.numpy().copy()
    arrays = map(viewed, (values, places, nodes, offsets))
    parallel_map(
        _descend(),
        places.numel(),
        reached.size * depth,
        *arrays,
        depth,
        reached.reshape(len(roots), -1),
    )
    return torch.from_numpy(reached)


def vote(
    colours: Tensor, masks: Tensor, chosen: Tensor, weights: Tensor, shift: float, noise: float
) -> Tensor:
    """See `solver.trees.vote`."""
    arrays = [viewed(each) for each in (colours, masks, chosen, weights)]
    side = masks.shape[-1]

    def share(start: int, stop: int) -> tuple[int, NDArray[np.float32]]:
        band = np.zeros((2 * (stop - start - 1) + side, colours.shape[2]), np.float32)
        _vote(side=side)(*arrays, shift, noise, band, start, stop)
        return 2 * start, band

    total = np.zeros(colours.shape[1:], np.float32)
    for top, band in parallel_map(share, chosen.shape[1], chosen.numel() * side):
        total[top : top + len(band)] += band
    return torch.from_numpy(total)


@traced
def _descend(
    values: Memory,
    places: Memory,
    nodes: Memory,
    offsets: Memory,
    depth: Value,
    reached: Memory,
    start: Value,
    stop: Value,
) -> None:
    """Take a batch down one level at a time, and drop the patches that have reached a leaf."""
    active = Memory.scratch(_BATCH, INDEX)
    for first in count(start, stop, _BATCH):
        for tree in count(0, reached.shape[0]):
            current = reached + tree * reached.shape[1]
            remaining = Variable(smaller(stop - first, _BATCH))
            for slot in count(0, remaining.value):
                active[slot] = first + slot
            for _ in count(0, depth):
                kept = Variable(constant(0, INDEX, 0))
                for slot in count(0, remaining.value):
                    patch = active[slot]
                    node, cells = current[patch], values + places[patch]
                    feature, threshold, child = (nodes[3 * node + i] for i in range(3))
                    one, other = (cells[offsets[2 * feature + i]].to(INDEX) for i in range(2))
                    current[patch] = child + (one - other > threshold).to(INT32)
                    active[kept.value] = patch
                    kept.value += (child != node).to(INDEX)  # A branch would be mispredicted.
                remaining.value = kept.value


@traced
def _vote(
    colours: Memory,
    masks: Memory,
    chosen: Memory,
    weights: Memory,
    shift: Value,
    noise: Value,
    band: Memory,
    start: Value,
    stop: Value,
    *,
    side: int,
) -> None:
    """Add the votes of some rows of patches to a band that starts with the first of them."""
    (trees, rows, columns), (_, height, width) = chosen.shape, colours.shape
    before, after = [0, *range(side - 1)], [*range(1, side), side - 1]

    def square(corner: Memory, stride: Value | int) -> Square:
        return [corner.read(y * stride, count=side) for y in range(side)]

    for row in count(start, stop):
        for column in count(0, columns):
            corner = 2 * (row * width + column)
            out = band + (corner - 2 * start * width)
            for tree in count(0, trees):
                at = (tree * rows + row) * columns + column
                weight = weights[at]
                with when(weight != 0):
                    patch = [square(colours + corner + c * height * width, width) for c in range(3)]
                    distances = square(masks + chosen[at] * side**2, side)
                    fitted = _fitted(distances, patch, shift, noise)
                    for y, lanes in enumerate(fitted):
                        down = fitted[after[y]] - fitted[before[y]]
                        across = shuffle(lanes, after) - shuffle(lanes, before)
                        votes = built_in("sqrt", down * down + across * across) * weight
                        out.write(y * width, out.read(y * width, count=side) + votes, count=side)


def _fitted(distances: Square, patch: list[Square], shift: Value, noise: Value) -> Square:
    def inside(square: Square) -> Value:
        return _sum(where(d > 0, row, 0.0) for d, row in zip(distances, square, strict=True)).sum()

    side = len(distances)
    area = _sum((d > 0).to(INT32) for d in distances).sum()
    sums = [(inside(channel), _sum(channel).sum()) for channel in patch]
    means = [(inner / area, (whole - inner) / (side**2 - area)) for inner, whole in sums]
    # The pull is linear in the colour.
    scale = 1 / (_sum((a - b) * (a - b) for a, b in means) + noise)
    slopes = [2 * scale * (a - b) for a, b in means]
    level = scale * _sum(a * a - b * b for a, b in means)
    pulls = (
        _sum(c * slope for c, slope in zip(row, slopes, strict=True)) - level
        for row in zip(*patch, strict=True)
    )
    return [_clamp(d + _clamp(pull) * shift) for d, pull in zip(distances, pulls, strict=True)]


def _sum(values: Iterable[Value]) -> Value:
    return functools.reduce(operator.add, values)


def _clamp(values: Value) -> Value:
    return smaller(larger(values, -1), 1)
