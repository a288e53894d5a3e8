"""The compiled twins of `retouching.patch_sums`. A row of a patch is the lanes of a vector."""

import math
from typing import Any

import numpy as np

from napari_gfc.runtime.host import HostArray
from napari_gfc.solver.cpu.jit.lanes import SINGLE, Value, constant
from napari_gfc.solver.cpu.jit.memory import Memory, Variable
from napari_gfc.solver.cpu.jit.team import share_out
from napari_gfc.solver.cpu.jit.tracing import count, traced, when

_WIDTHS = 4, 8  # Each is compiled separately. Only tiny images have others.


def patch_distances(
    image: HostArray,
    weights: HostArray,
    layout: Any,
    targets: HostArray,
    sources: HostArray,
    discounts: HostArray,
) -> HostArray:
    """See `retouching.patch_sums.patch_distances`."""
    if layout.width not in _WIDTHS:
        return NotImplemented
    costs = np.full(sources.shape, math.inf, np.float32)
    samples = sources.size * len(image) * len(layout.rows)
    arrays = image, weights, layout.rows, targets, np.ascontiguousarray(sources), discounts, costs
    share_out(_compare(width=layout.width), len(targets), samples, arrays)
    return costs


def add_patches(
    sums: HostArray,
    image: HostArray,
    layout: Any,
    targets: HostArray,
    sources: HostArray,
    confidence: HostArray,
    window: HostArray,
    corrections: HostArray,
) -> Any:
    """See `retouching.patch_sums.add_patches`."""
    if layout.width not in _WIDTHS:
        return NotImplemented
    arrays = sums, image, layout.rows, targets, sources, confidence, window, corrections
    _add(width=layout.width)(arrays)
    return None


@traced
def _compare(arrays: Any, start: Value, stop: Value, *, width: int) -> None:
    image, weights, rows, targets, sources, discounts, costs = arrays
    zero = constant(0, SINGLE, width)
    for number in count(start, stop):
        target, weight_sum = targets[number], Variable(zero)
        for row in count(0, rows.shape[0]):
            weight_sum.value += weights.read(target + rows[row], count=width)
        scale = 1 / weight_sum.value.sum()
        for candidate in count(0, sources.shape[1]):
            source = sources.row(number)[candidate]
            with when(source >= 0):
                squares, discounted = Variable(zero), Variable(scale * 0)
                for feature in count(0, image.shape[0]):
                    plane, total = image.row(feature), Variable(zero)
                    for row in count(0, rows.shape[0]):
                        here, there = target + rows[row], source + rows[row]
                        difference = plane.read(there, count=width) - plane.read(here, count=width)
                        weighted = difference * weights.read(here, count=width)
                        total.value += weighted
                        squares.value += weighted * difference
                    mean = total.value.sum() * scale
                    discounted.value += discounts[feature] * mean * mean
                costs.row(number)[candidate] = squares.value.sum() * scale - discounted.value


@traced
def _add(arrays: Any, *, width: int) -> None:
    sums, image, rows, targets, sources, confidence, window, corrections = arrays
    for number in count(0, targets.shape[0]):
        target, source = targets[number], sources[number]
        for feature in count(0, image.shape[0]):
            plane, total = image.row(feature), Variable(constant(0, SINGLE, width))
            for row in count(0, rows.shape[0]):
                here, there = target + rows[row], source + rows[row]
                total.value += plane.read(here, count=width) - plane.read(there, count=width)
            change = corrections[feature] * total.value.sum() / window.shape[0]
            for row in count(0, rows.shape[0]):
                weights = window.read(row * width, count=width) * confidence[number]
                copied = plane.read(source + rows[row], count=width) + change
                _increase(sums.row(feature) + target + rows[row], copied * weights, width)
        for row in count(0, rows.shape[0]):
            weights = window.read(row * width, count=width) * confidence[number]
            _increase(sums.row(image.shape[0]) + target + rows[row], weights, width)


def _increase(place: Memory, lanes: Value, width: int) -> None:
    place.write(0, place.read(0, count=width) + lanes, count=width)
