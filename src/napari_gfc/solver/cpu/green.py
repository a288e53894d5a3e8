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
from napari_gfc.solver.cpu.splitting import SplitRecursion, halves
from napari_gfc.solver.cpu.transforms import CompiledTransform
from napari_gfc.solver.equation import Equation

_CACHED_SAMPLES = 250_000  # About what a core's own cache holds.
_PIECES_PER_THREAD = 4  # With this many whole pieces each, threads need not share one.


def make_kernel(equation: Equation, like: Tensor) -> "RecursiveKernel":
    """See `solver.green.make_kernel`."""
    # Buffers of up to 32 lines would dwarf an array that is long and only a few samples wide.
    longest = max(equation.shape[1:], default=1)
    thin = longest > 4096 and math.prod(equation.shape) < 32 * longest
    if thin or equation.boundary != "free" or equation.sobel:
        return NotImplemented
    return RecursiveKernel(equation, np.float64 if like.dtype == torch.float64 else np.float32)


class RecursiveKernel:
    """Solves an `Equation` with a free boundary and the forward stencil."""

    def __init__(self, equation: Equation, dtype: Any) -> None:
        self._shape = shape = equation.shape
        parts, self._columns = halves(shape), math.prod(shape[1:])
        self._recursion = (
            SplitRecursion(equation, parts, dtype) if parts else Recursion.of(equation, dtype)
        )
        # A volume's slice takes all its transforms while it is in cache, if it fills their blocks.
        sliced = math.prod(shape[1:]) >= BLOCK * max(shape[1:], default=1)
        self._unit = shape[1:] if sliced else shape
        self._transforms = [
            CompiledTransform(self._unit, axis - sliced, "free", dtype, parts)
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
        _in_pieces(self._transform, source, target, self._unit, False)
        self._recursion(target.reshape(-1, self._shape[0], self._columns), centred=centred)
        _in_pieces(self._transform, target, target, self._unit, True)

    def _transform(self, source: HostArray, target: HostArray, inverse: bool) -> None:
        for transform in reversed(self._transforms):
            transform.write(source, target, inverse=inverse)
            source = target
        if source is not target:
            target[...] = source


def _in_pieces(
    work: Any, source: HostArray, target: HostArray, unit: tuple[int, ...], choice: bool
) -> None:
    """Run every pass of `work` on a piece of a long batch of `unit`s while it is still in cache."""
    size = _CACHED_SAMPLES // math.prod(unit) or 1
    pieces = -(-source.size // (math.prod(unit) * size))
    if pieces < _PIECES_PER_THREAD or pieces < _PIECES_PER_THREAD * planned_threads():
        work(source, target, choice)
        return
    source, target = source.reshape(-1, *unit), target.reshape(-1, *unit)

    def run(start: int, stop: int) -> None:
        for first in range(start * size, stop * size, size):
            work(source[first : first + size], target[first : first + size], choice)

    parallel_map(run, pieces, source.size)
