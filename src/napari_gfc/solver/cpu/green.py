"""The free-boundary Green's function on the CPU: transform all axes but one, recurse along it."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from napari_gfc.runtime.host import HostArray, aligned, viewed
from napari_gfc.runtime.threads import parallel_map, planned_threads
from napari_gfc.solver.cpu.plans import BLOCK
from napari_gfc.solver.cpu.recursion import Recursion
from napari_gfc.solver.cpu.splitting import SplitRecursion, split_widths
from napari_gfc.solver.cpu.transforms import CompiledTransform
from napari_gfc.solver.equation import Equation

_SAMPLES_PER_PIECE = 250_000  # About what a core's own cache holds.
_PIECES_PER_THREAD = 4  # With this many whole pieces each, threads need not share one.
# A transform buffers up to 32 lines, which would dwarf a long array that has fewer than that.
_LONG_LINE, _MIN_LONG_LINES = 4096, 32


def make_kernel(equation: Equation, like: Tensor) -> "RecursiveKernel":
    """See `solver.green.make_kernel`."""
    longest = max(equation.shape[1:], default=1)
    thin = longest > _LONG_LINE and math.prod(equation.shape) < _MIN_LONG_LINES * longest
    if thin or equation.boundary != "free" or equation.sobel:
        return NotImplemented
    return RecursiveKernel(equation, np.float64 if like.dtype == torch.float64 else np.float32)


class RecursiveKernel:
    """Solves an `Equation` with a free boundary and the forward stencil."""

    def __init__(self, equation: Equation, dtype: Any) -> None:
        self._shape = shape = equation.shape
        parts, self._columns = split_widths(shape), math.prod(shape[1:])
        self._recursion = (
            SplitRecursion(equation, parts, dtype) if parts else Recursion.of(equation, dtype)
        )
        # A volume's slice takes all its transforms while it is in cache, if it fills their blocks.
        by_slice = math.prod(shape[1:]) >= BLOCK * max(shape[1:], default=1)
        self._piece_shape = shape[1:] if by_slice else shape
        self._transforms = [
            CompiledTransform(
                self._piece_shape, axis - 1 if by_slice else axis, "free", dtype, parts
            )
            for axis in range(1, len(shape))
        ]
        self.nbytes = self._recursion.nbytes + sum(each.nbytes for each in self._transforms)
        empty = np.empty((0, *shape), dtype)
        self._solve(empty, empty, False)  # Compile now, while a failure can still fall back.

    def __call__(self, laplacian: Tensor, *, centred: bool, overwrite: bool) -> Tensor:
        source = viewed(laplacian)
        target = source if overwrite else aligned(source.shape, source.dtype)
        _in_pieces(self._solve, source, target, self._shape, centred)
        return torch.from_numpy(target)

    def _solve(self, source: HostArray, target: HostArray, centred: bool) -> None:
        _in_pieces(self._transform, source, target, self._piece_shape, False)
        self._recursion(target.reshape(-1, self._shape[0], self._columns), centred=centred)
        _in_pieces(self._transform, target, target, self._piece_shape, True)

    def _transform(self, source: HostArray, target: HostArray, inverse: bool) -> None:
        for transform in reversed(self._transforms):
            transform.write(source, target, inverse=inverse)
            source = target
        if source is not target:
            target[...] = source


def _in_pieces(
    work: Any, source: HostArray, target: HostArray, shape: tuple[int, ...], flag: bool
) -> None:
    """Call ``work(source, target, flag)`` on pieces of a batch of `shape` that fit in cache."""
    size = _SAMPLES_PER_PIECE // math.prod(shape) or 1
    pieces = -(-source.size // (math.prod(shape) * size))
    if pieces < _PIECES_PER_THREAD or pieces < _PIECES_PER_THREAD * planned_threads():
        work(source, target, flag)
        return
    source, target = source.reshape(-1, *shape), target.reshape(-1, *shape)

    def run(start: int, stop: int) -> None:
        for first in range(start * size, stop * size, size):
            work(source[first : first + size], target[first : first + size], flag)

    parallel_map(run, pieces, source.size)
