"""The compiled twin of `solver.transforms`."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.solver.cpu.fourier import BLOCK, transform_blocks
from napari_gfc.solver.cpu.plans import Plan, make_plan
from napari_gfc.solver.cpu.threads import spread

_CACHE_LINE = 64


class CompiledTransform:
    """A transform along one axis of arrays whose last axes have a given shape."""

    def __init__(self, shape: tuple[int, ...], axis: int, boundary: str, dtype: Any) -> None:
        length, inner = shape[axis], math.prod(shape[axis:][1:])
        # A block never spans two planes, so that one's rounding cannot reach another.
        rows = math.prod(shape) // length
        self._walk = (inner, length, 1, inner) if inner > 1 else (rows, length, length, 1)
        self._plans = [make_plan(length, boundary, dtype, inverse=way) for way in (False, True)]
        self.nbytes = sum(table.nbytes for plan in self._plans for table in plan)

    def __call__(self, values: Tensor, *, inverse: bool = False) -> Tensor:
        source = np.ascontiguousarray(values.numpy())
        target = np.empty_like(source)
        self.write(source, target, inverse=inverse)
        return torch.from_numpy(target)

    def write(self, source: NDArray[Any], target: NDArray[Any], *, inverse: bool) -> None:
        """Transform one contiguous array into another, or into itself."""
        lines, length, _, _ = self._walk
        blocks = source.size // (lines * length) * math.ceil(lines / BLOCK)
        spread(self._run, blocks, source.size, source.ravel(), target.ravel(), self._plans[inverse])

    def _run(
        self, source: NDArray[Any], target: NDArray[Any], plan: Plan, start: int, stop: int
    ) -> None:
        size = len(plan.roots) * BLOCK
        memory = np.empty(2 * size + _CACHE_LINE, source.dtype)
        aligned = memory[-memory.ctypes.data % _CACHE_LINE // source.itemsize :]
        buffers = aligned[:size], aligned[size : 2 * size]
        transform_blocks(source, target, self._walk, tuple(plan), buffers, start, stop)
