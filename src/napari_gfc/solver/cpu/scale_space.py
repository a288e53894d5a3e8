"""The compiled twins of `stylising.scale_space`: one pass for a blur, and one for a band."""

import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from napari_gfc.runtime.host import aligned, viewed
from napari_gfc.solver.cpu.jit.lanes import Value, larger, where
from napari_gfc.solver.cpu.jit.memory import Memory
from napari_gfc.solver.cpu.jit.team import share_out
from napari_gfc.solver.cpu.jit.tracing import count, traced
from napari_gfc.solver.cpu.plane import Plane, floats_of
from napari_gfc.solver.cpu.rows import HERE, Side, Window, across, position, sides


def blur_once(plane: Plane, taps: tuple[tuple[int, float], ...]) -> Tensor:
    """See `stylising.scale_space.blur_once`."""
    values = viewed(plane.pixels)
    out, rows = aligned(values.shape, floats_of(plane)), math.prod(values.shape[:-1])
    share_out(_blur(gaps=plane.gaps), rows, values.size, values, out, taps)
    return torch.from_numpy(out)


def shrink_band(plane: Plane, coarser: Tensor, band: Any, total: Tensor | None) -> Tensor:
    """See `stylising.scale_space.shrink_band`."""
    values, blurred = viewed(plane.pixels), viewed(coarser)
    out = aligned(values.shape, floats_of(plane)) if total is None else viewed(total)
    loop, rows = _shrink(gaps=plane.gaps, adds=total is not None), math.prod(values.shape[:-1])
    weights, table = tuple(step**-2.0 for step in plane.spacing), np.array(band[2:]).T.copy()
    share_out(loop, rows, 2 * values.size, values, blurred, out, weights, band[:2], table)
    return torch.from_numpy(out)


@traced
def _blur(values: Memory, out: Memory, taps: Any, start: Value, stop: Value, *, gaps: bool) -> None:
    shape = values.shape[1:]
    *row_taps, (column_distance, column_weight) = taps
    columns = [(0, 1 - 2 * column_weight), *((s * column_distance, column_weight) for s in (-1, 1))]
    for row in count(start, stop):
        # For each axis but the last, each tap's offset and weight. Beyond the border that is 0.
        axes: list[list[tuple[Any, Any]]] = []
        for axis, (index, (distance, outer)) in enumerate(
            zip(position(values.shape, row)[1:], row_taps, strict=True)
        ):
            stride = distance * math.prod(shape[axis + 1 :])
            back, ahead = index >= distance, index + distance < shape[axis]
            axes.append(
                [
                    (0, 1 - 2 * outer),
                    (where(back, -stride, 0), where(back, outer, 0)),
                    (where(ahead, stride, 0), where(ahead, outer, 0)),
                ]
            )
        rows = [
            (sum(offset for offset, _ in each), math.prod(weight for _, weight in each))
            for each in itertools.product(*axes)
        ]
        source, target = values + row * shape[-1], out + row * shape[-1]
        for window in across(shape[-1], reach=column_distance):
            centre = window.stream(source)
            here = centre.to(values.floats)
            terms: list[Any] = []
            weights: list[Any] = []
            for (offset, weight), (column, share) in itertools.product(rows, columns):
                step = window.read(source, Side(offset, column), centre).to(values.floats) - here
                weights.append(weight * share)
                if gaps:
                    step, weights[-1] = (where(step.finite(), e, 0) for e in (step, weights[-1]))
                if (within := window.within(column)) is not None:
                    weights[-1] = where(within, weights[-1], 0)
                terms.append(step * (weight * share))
            total = sum(weights[1:], weights[0])
            target.prefetch(window.start + shape[-1])
            window.write(target, here + sum(terms) * (1 / total).to(values.floats))


@traced
def _shrink(
    values: Memory,
    coarser: Memory,
    out: Memory,
    weights: Any,
    evidence_weights: Any,
    table: Memory,
    start: Value,
    stop: Value,
    *,
    gaps: bool,
    adds: bool,
) -> None:
    """A pixel's flux is worked out again for each of its neighbours, which beats storing it."""
    own_weight, coarser_weight = evidence_weights
    width = values.shape[-1]

    def fluxes(
        window: Window, first: Value, numbers: Any, pixel: Side, aheads: list[Side]
    ) -> list[Value]:
        """What the band loses on each link from the pixels at the offset `pixel`."""
        (low, unit, floor, gain), slopes = numbers, []
        for row in values + first, coarser + first:
            centre = window.read(row, pixel, window.read(row))
            level = centre.to(out.element)
            steps = [window.read(row, side, centre).to(out.element) - level for side in aheads]
            slopes.append([where(each.finite(), each, 0) if gaps else each for each in steps])
        band = [fine - coarse for fine, coarse in zip(*slopes, strict=True)]
        own, smooth = (
            sum((each * unit) * (each * unit) * w for each, w in zip(field, weights, strict=True))
            for field in (band, slopes[1])
        )
        variance = larger((level - low) * unit, 0) * gain + floor
        energy = own * own_weight + smooth * coarser_weight
        share = variance * variance / (variance * variance + energy * energy)
        return [each * share * w for each, w in zip(band, weights, strict=True)]

    for row in count(start, stop):
        backs, aheads = map(list, zip(*sides(values.shape, row)[1:], strict=True))
        entry = table.row(position(values.shape, row)[0] % table.shape[0])
        numbers = [entry[column].to(out.element) for column in range(4)]
        for window in across(width, reach=1):
            first = row * width
            for array in values, coarser:
                array.prefetch(first + 2 * width + window.start)
            out.prefetch(first + width + window.start)
            leaving, *others = fluxes(window, first, numbers, HERE, aheads)
            change = -sum(others, leaving)
            for axis, back in enumerate(backs):
                onwards = [Side(back.row + side.row, back.column + side.column) for side in aheads]
                onwards[axis] = HERE
                change += fluxes(window, first, numbers, back, onwards)[axis]
            window.write(out + first, change + window.read(out + first) if adds else change)
