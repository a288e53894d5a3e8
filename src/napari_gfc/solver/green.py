"""Green's function convolution (eq. 23): transform, multiply, transform back."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from napari_gfc.solver.cache import KERNELS
from napari_gfc.solver.cpu.green import RecursiveKernel
from napari_gfc.solver.cpu.runtime import in_host_memory
from napari_gfc.solver.cpu.transforms import CompiledTransform
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.linear import is_tracked, symmetric
from napari_gfc.solver.transforms import TorchTransform

_NUMPY_DTYPES = {torch.float32: np.float32, torch.float64: np.float64}


def convolve(
    laplacian: Tensor, equation: Equation, *, centred: bool = False, overwrite: bool = False
) -> Tensor:
    """Solve `equation` over the last axes.

    `centred` says that the Laplacian is a divergence. Its mean is then rounding alone, which
    a long reach would magnify, and is left out. With `overwrite`, its memory may be reused.
    """
    extent = max(map(math.prod, zip(equation.shape, equation.spacing, strict=True)))
    if centred and (equation.reach or 0) > extent * torch.finfo(laplacian.dtype).eps ** -0.5:
        equation = dataclasses.replace(equation, reach=None)  # Such a pull is below rounding.
    compiled = in_host_memory(laplacian) and _suits_blocks(equation.shape)
    recursive = compiled and equation.boundary == "free" and not equation.sobel

    def build() -> SpectralKernel | RecursiveKernel:
        if recursive:
            return RecursiveKernel(equation, _NUMPY_DTYPES[laplacian.dtype])
        return SpectralKernel(equation, laplacian, compiled=compiled)

    key = (equation, laplacian.dtype, laplacian.device, compiled, laplacian.__class__.__name__)
    kernel = KERNELS.get(key, build)
    operator = functools.partial(
        kernel,
        centred=centred or equation.singular,
        overwrite=overwrite and not is_tracked(laplacian),
    )
    return symmetric(laplacian, operator)


def make_transform(
    like: Tensor, shape: tuple[int, ...], axis: int, boundary: str, *, compiled: bool
) -> CompiledTransform | TorchTransform:
    """The transform along one of the last axes, whose shape is `shape`."""
    if compiled and math.prod(shape) >= min(16, shape[axis] // 256) * shape[axis]:
        return CompiledTransform(shape, axis, boundary, _NUMPY_DTYPES[like.dtype])
    return TorchTransform(axis - len(shape), boundary)


def _suits_blocks(shape: tuple[int, ...]) -> bool:
    """Whether buffers of up to 32 lines stay small beside the data: unless it is a thread."""
    longest = max(shape[1:], default=1)
    return longest <= 4096 or math.prod(shape) >= 32 * longest


class SpectralKernel:
    """The Green's function as a multiplier, for any equation on any device."""

    def __init__(self, equation: Equation, like: Tensor, *, compiled: bool = False) -> None:
        shape = equation.shape
        self._green = torch.from_numpy(equation.green()).to(like.dtype).to(like.device)
        self._transforms = [
            make_transform(like, shape, axis, equation.boundary, compiled=compiled)
            for axis in range(len(shape))
        ]
        self.nbytes = self._green.nbytes + sum(each.nbytes for each in self._transforms)

    def __call__(self, values: Tensor, *, centred: bool, overwrite: bool = False) -> Tensor:
        for transform in self._transforms:
            values = transform(values)
        values *= self._green
        if centred:
            constant: tuple[Any, ...] = (..., *[0] * self._green.ndim)
            values[constant] *= 0  # Unlike assigning, this keeps a NaN.
        for transform in self._transforms:
            values = transform(values, inverse=True)
        return values
