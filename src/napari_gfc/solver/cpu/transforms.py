"""The compiled twin of `solver.transforms`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from napari_gfc.runtime.host import HostArray, aligned
from napari_gfc.solver.cpu.fourier import transform_blocks
from napari_gfc.solver.cpu.jit.team import share_out_with
from napari_gfc.solver.cpu.plans import BLOCK, make_plan

# A block of lines costs the same however few of them exist, so torch is quicker on a few long ones.
_ENOUGH_LINES = 16
_LENGTH_PER_LINE = 256  # Below that number, each line makes up for this much length.


def make_transform(
    like: Tensor, shape: tuple[int, ...], axis: int, boundary: str
) -> "CompiledTransform":
    """See `solver.transforms.make_transform`."""
    length = shape[axis]
    if math.prod(shape) // length < min(_ENOUGH_LINES, length // _LENGTH_PER_LINE):
        return NotImplemented
    dtype = np.float64 if like.dtype == torch.float64 else np.float32
    transform, empty = CompiledTransform(shape, axis, boundary, dtype), np.empty((0, *shape), dtype)
    transform.write(empty, empty, inverse=False)  # Compile now, while a failure can fall back.
    return transform


class CompiledTransform:
    """A transform along one axis of arrays whose last axes have a given shape.

    If the lengths of `parts` are given, each such part of a line is transformed by itself.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        axis: int,
        boundary: str,
        dtype: Any,
        parts: Sequence[int] = (),
    ) -> None:
        length, inner = shape[axis], math.prod(shape[axis:][1:])
        # A block never spans two planes, so that one's rounding cannot reach another.
        lines = inner if inner > 1 else math.prod(shape) // length
        self._slabs = (-1, length, lines) if inner > 1 else (-1, lines, length)
        self._blocks = math.ceil(lines / BLOCK)
        plans = [
            make_plan(parts or [length], boundary, dtype, inverse=each) for each in (False, True)
        ]
        self._loops = [transform_blocks(rows=inner == 1).partial(plan) for plan in plans]
        self._buffer_length = max(plan.buffer_length for plan in plans)
        self.nbytes = sum(table.nbytes for plan in plans for table in plan)

    def __call__(self, values: Tensor, *, inverse: bool = False) -> Tensor:
        source = np.ascontiguousarray(values.numpy())
        target = aligned(source.shape, source.dtype)
        self.write(source, target, inverse=inverse)
        return torch.from_numpy(target)

    def write(self, source: HostArray, target: HostArray, *, inverse: bool) -> None:
        """Transform one contiguous array into another, or into itself."""
        source, target = source.reshape(self._slabs), target.reshape(self._slabs)
        loop, blocks = self._loops[inverse], len(source) * self._blocks
        share_out_with(
            loop, blocks, source.size, [self._buffer_length], source.dtype, source, target
        )
