"""The Laplacian of a blend, in one pass over the source and the target as they lie in memory."""

import functools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from napari_gfc.runtime.host import aligned
from napari_gfc.solver.cpu.jit.lanes import INDEX, INT32, Value, constant, where
from napari_gfc.solver.cpu.jit.memory import Memory
from napari_gfc.solver.cpu.jit.team import share_out
from napari_gfc.solver.cpu.jit.tracing import count, either, traced, when
from napari_gfc.solver.cpu.pixels import planar
from napari_gfc.solver.cpu.plane import Plane, floats_of
from napari_gfc.solver.cpu.rows import Window, across, position
from napari_gfc.solver.cpu.strided import Strided, rows_of

_ROWS_AHEAD = 3  # Rows are prefetched by hand, since a processor cannot follow so many.


class Patch(Protocol):
    """What the twin reads of an `arrays.boxes.Patch`."""

    values: Tensor
    origin: tuple[int, ...]


def blend_laplacian(plane: Plane, source: Patch, mode: str) -> Tensor:
    """See `edits.blend.blend_laplacian`."""
    assert plane.inside is not None
    target, pasted = plane.pixels.numpy(), source.values.numpy()
    in_target, in_source = rows_of(target), rows_of(pasted)
    if not (in_target and in_source and in_target.step == in_source.step):
        (target, in_target), (pasted, in_source) = planar(target), planar(pasted)
    (inside, mask), out = planar(plane.inside.numpy()), aligned(target.shape, floats_of(plane))
    source_weight = 0.5 if mode == "average" else 1.0
    share_out(
        _blend(
            channels=in_target.channels, step=in_target.step, gaps=plane.gaps, mixed=mode == "mixed"
        ),
        math.prod(out.shape[1:-1]),
        out.size,
        (in_target.describe(target), in_source.describe(pasted), mask.describe(inside)),
        source.origin,
        tuple(source_weight * step**-2.0 for step in plane.spacing),
        out,
    )
    return torch.from_numpy(out)


@traced
def _blend(
    planes: Any,
    origin: tuple[Value, ...],
    weights: tuple[Value, ...],
    out: Memory,
    start: Value,
    stop: Value,
    *,
    channels: int,
    step: int,
    gaps: bool,
    mixed: bool,
) -> None:
    """Write the divergence of what the source's links add to the target's, on a range of rows.

    `planes` describe the target, the source and the mask. The source starts at `origin`.
    """
    target, source = (Strided.of(each, channels, step) for each in planes[:2])
    mask, width = Strided.of(planes[2]), out.shape[-1]
    integers = not mixed and target.holds_integers and source.holds_integers
    element = INT32 if integers else out.element  # Integers are quicker, and always finite.
    for row in count(start, stop):
        for group in count(0, target.shape[0]):
            lines = [out.row(group + channel) + row * width for channel in range(channels)]
            for window in across(width):
                for line in lines:
                    line.prefetch(window.start + _ROWS_AHEAD * width)
                    window.write(line, 0)
            for window, in_target, in_source, chosen in _overlap(
                target, source, mask, origin, group, row
            ):
                for inside in _touching(chosen, window, target, always_list=gaps):
                    old, new = (
                        [v.to(element) for v in p.read(window)] for p in (in_target, in_source)
                    )
                    axes = map(target.split, _fluxes(old, new, inside, gaps=gaps, mixed=mixed))
                    for line, *fluxes in zip(lines, *axes, strict=True):
                        window.write(line + origin[-1], _weighted_sum(fluxes, weights, out.element))


def _fluxes(
    in_target: list[Value],
    in_source: list[Value],
    inside: list[Value] | None,
    *,
    gaps: bool,
    mixed: bool,
) -> Iterator[Value]:
    """What a pixel's two links gain along each axis, from what `_Neighbourhood.read` gives."""
    if gaps and inside:  # A gap in the target, under the mask, must not cut the source's links.
        samples = zip(in_target, in_source, inside, strict=True)
        in_target = [
            where(own.finite() | (chosen == 0), own, other) for own, other, chosen in samples
        ]
    changes = []
    for i in range(1, len(in_target)):
        own, other = in_target[i] - in_target[0], in_source[i] - in_source[0]
        change = other - own
        change = change if change.element == INT32 else where(change.finite(), change, 0)
        change = where(abs(other) > abs(own), change, 0) if mixed else change
        changes.append(where(inside[0] | inside[i], change, 0) if inside else change)
    return map(operator.add, changes[::2], changes[1::2])


def _weighted_sum(terms: Sequence[Value], weights: Sequence[Value], element: Any) -> Value:
    first, *others = (term.to(element) * w for term, w in zip(terms, weights, strict=True))
    return sum(others, first)


class _Neighbourhood:
    """A row of a plane from a `column` on, and the rows around it.

    `offsets` lead to the rows before and after it on each axis. They are 0 where the source ends.
    """

    def __init__(self, plane: Strided, indices: list[Any], column: Any, offsets: Any) -> None:
        self._plane, self._row = plane, plane.row(indices) + column * plane.step
        self._others = [
            self._row + offset * stride
            for pair, stride in zip(offsets, plane.strides[1:], strict=True)
            for offset in pair
        ]

    def centre(self, window: Window) -> Value:
        return self._plane.read(self._row, window)

    def read(self, window: Window) -> list[Value]:
        """The pixels, and their two neighbours on each axis. At a border each is its own."""
        here, read = self.centre(window), self._plane.read
        beside = (read(self._row, window, shift, here) for shift in (-1, 1))
        return [here, *(read(row, window) for row in self._others), *beside]

    def prefetch(self, window: Window) -> None:
        self._row.prefetch(window.start * self._plane.step + _ROWS_AHEAD * self._plane.strides[-1])


def _overlap(
    target: Strided,
    source: Strided,
    mask: Strided,
    origin: Sequence[Value],
    group: Value,
    row: Value,
) -> Iterator[tuple[Window, _Neighbourhood, _Neighbourhood, _Neighbourhood]]:
    """Go through the source's part of a row of the target, in each of the three planes."""
    indices = position(target.shape[1:], row)
    own = list(map(operator.sub, indices, origin))
    sides = list(zip(own, source.shape[1:-1], strict=True))
    covered = ((index >= 0) & (index < length) for index, length in sides)
    with when(functools.reduce(operator.and_, covered, constant(0, INDEX, 0) == 0)):
        offsets = [(where(i > 0, -1, 0), where(i < length - 1, 1, 0)) for i, length in sides]
        in_target = _Neighbourhood(target, [group, *indices], origin[-1], offsets)
        in_source = _Neighbourhood(source, [where(source.shape[0] > 1, group, 0), *own], 0, offsets)
        chosen = _Neighbourhood(mask, [0, *indices], origin[-1], offsets)
        for window in source.windows(reach=1):
            in_target.prefetch(window)
            in_source.prefetch(window)
            yield window, in_target, in_source, chosen


def _touching(
    mask: _Neighbourhood, window: Window, plane: Strided, *, always_list: bool
) -> Iterator[list[Value] | None]:
    """Which of a plane's samples and neighbours are inside, if any is; `None` if all samples are.

    That case covers most of a large mask, and saves reading the neighbours. With `always_list`, it
    is not told apart.
    """
    for all_inside in [False] if always_list else either((mask.centre(window) == 0).any() == 0):
        if all_inside:
            yield None
        else:
            inside = [each != 0 for each in mask.read(window)]
            with when(functools.reduce(operator.or_, inside).any()):
                yield list(map(plane.repeated, inside))
