"""Bounding boxes on the solved axes, and arrays that are placed at an offset on an image."""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import dask
import numpy as np
from torch import Tensor

from napari_gfc.arrays.indexing import Box
from napari_gfc.arrays.kinds import Array, cropped, is_lazy, to_numpy

_MIN_PIXELS_TO_SPLIT = 2**20  # For a smaller box, a second call costs more than splitting saves.
_MAX_SHARE_TO_SPLIT = 1 / 12  # A fuller mask's coordinates take more memory than splitting saves.


def bounding_box(mask: Array, ndim: int) -> Box | None:
    """The smallest box on the last `ndim` axes that holds every non-zero value, if there is one."""
    if isinstance(mask, Tensor):
        mask = to_numpy(mask.bool())
    axes = range(mask.ndim - ndim, mask.ndim)
    others = [tuple(other for other in range(mask.ndim) if other != axis) for axis in axes]
    projections = dask.compute(*(mask.any(axis=rest) for rest in others)) if is_lazy(mask) else None
    box = []
    for number, (axis, rest) in enumerate(zip(axes, others, strict=True)):
        if projections:
            projection = projections[number]
        else:  # The mask is cropped on the earlier axes. On integers, max is faster than any.
            projection = mask.max(rest) if mask.dtype.kind == "u" else mask.any(rest)
        (hits,) = np.nonzero(projection)
        if not hits.size:
            return None
        box.append(slice(int(hits[0]), int(hits[-1]) + 1))
        mask = mask[(*[slice(None)] * axis, box[-1])]
    return tuple(box)


def separate_boxes(mask: Array, margin: int) -> Iterator[Box]:
    """Boxes that do not overlap, and hold a mask's non-zero values with a margin around them.

    A large box is split at the empty band nearest to its middle, and so are its halves.
    """
    inside = to_numpy(mask).astype(bool, copy=False)
    if (
        inside.size <= _MIN_PIXELS_TO_SPLIT
        or np.count_nonzero(inside) > inside.size * _MAX_SHARE_TO_SPLIT
    ):
        box = Placed(inside, (0,) * inside.ndim).box(inside.shape, margin)
        if box:
            yield box
        return
    positions = np.array(np.unravel_index(np.flatnonzero(inside), inside.shape))
    stack = [positions] if positions.size else []
    while stack:
        positions = stack.pop()
        low = np.maximum(positions.min(1) - margin, 0)
        high = np.minimum(positions.max(1) + 1 + margin, inside.shape)
        longest_first = np.argsort(low - high) if np.prod(high - low) > _MIN_PIXELS_TO_SPLIT else ()
        for axis in longest_first:
            hits = np.flatnonzero(np.bincount(positions[axis]))
            if len(cuts := hits[1:][np.diff(hits) > 2 * margin]):
                before = positions[axis] < cuts[abs(2 * cuts - low[axis] - high[axis]).argmin()]
                stack += [positions[:, before], positions[:, ~before]]
                break
        else:
            yield tuple(map(slice, low.tolist(), high.tolist()))


@dataclass(frozen=True)
class Placed:
    """``(*batch, channels, *solved)`` on an image, with its first pixel at the index `origin`."""

    values: Array
    origin: tuple[int, ...]

    @property
    def extent(self) -> tuple[int, ...]:
        """The shape on the solved axes."""
        return tuple(self.values.shape[-len(self.origin) :])

    def plane(self, index: tuple[int, ...]) -> Self:
        """The plane for the image's plane `index`. Batch axes of length 1 are broadcast."""
        if not index:
            return self
        own = tuple(map(operator.mod, index, self.values.shape))
        return type(self)(self.values[own], self.origin)

    def within(self, box: Box) -> Self:
        """What lies in `box`, placed relative to it."""
        cut, origin = [], []
        for side, start in zip(box, self.origin, strict=True):
            cut.append(slice(max(side.start - start, 0), max(side.stop - start, 0)))
            origin.append(min(max(start, side.start), side.stop) - side.start)
        return type(self)(cropped(self.values, cut), tuple(origin))

    def margins(self, shape: Sequence[int]) -> list[tuple[int, int]]:
        """How much of an image of this shape is uncovered before and after, on each axis."""
        sides = zip(self.origin, self.extent, shape, strict=True)
        return [(start, whole - start - length) for start, length, whole in sides]

    def box(self, shape: Sequence[int], margin: int, grid: int = 1) -> Box | None:
        """The non-zero values' box in an image, with a margin, starting at a multiple of `grid`."""
        inner = bounding_box(self.values, len(shape)) if all(self.extent) else None
        return inner and tuple(
            slice(
                max(start + side.start - margin, 0) // grid * grid,
                min(start + side.stop + margin, n),
            )
            for side, start, n in zip(inner, self.origin, shape, strict=True)
        )


class Patch(Placed):
    """A placed array that is passed to an edit without padding or conversion, to save a copy."""

    @classmethod
    def covering(cls, plane: Array) -> Self:
        """Wrap ``(channels, *solved)`` that is as large as the image."""
        return cls(plane, (0,) * (plane.ndim - 1))
