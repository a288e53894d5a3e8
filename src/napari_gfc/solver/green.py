"""Green's function convolution (eq. 23): transform, multiply, transform back.

If ``T`` takes an image to the eigenvectors of the Laplacian, and ``g`` holds the inverse
eigenvalues, then ``u = T⁻¹(g · T L)`` solves ``Δu − u / reach² = L`` exactly, in O(n log n).
`equation` derives ``g``, and `transforms` has ``T``. A *kernel* holds both for one shape, and
is cached.
"""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from napari_gfc.solver.backend import compiled_twin
from napari_gfc.solver.cache import KERNELS
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.linear import is_tracked, symmetric
from napari_gfc.solver.transforms import make_transform


def convolve(
    laplacian: Tensor, equation: Equation, *, centred: bool = False, overwrite: bool = False
) -> Tensor:
    """Solve `equation` over the last axes.

    `centred` says that the Laplacian is a divergence. Its mean is then rounding alone, which
    a long reach would magnify, and is left out. With `overwrite`, its memory may be reused.
    """
    if centred and equation.reach:
        extent = max(map(math.prod, zip(equation.shape, equation.spacing, strict=True)))
        if equation.reach > extent * torch.finfo(laplacian.dtype).eps ** -0.5:
            equation = equation._replace(reach=None)  # Such a pull is below rounding.
    key = (equation, laplacian.dtype, laplacian.device, laplacian.__class__.__name__)
    kernel = KERNELS.get(key, lambda: make_kernel(equation, laplacian.detach().new_empty(0)))
    operator = functools.partial(
        kernel,
        centred=centred or equation.singular,
        overwrite=overwrite and not is_tracked(laplacian),
    )
    return symmetric(laplacian, operator)


@compiled_twin
def make_kernel(equation: Equation, like: Tensor) -> "SpectralKernel":
    """The kernel that solves `equation` for tensors with the dtype and device of `like`."""
    return SpectralKernel(equation, like)


class SpectralKernel:
    """The Green's function as a multiplier, for any equation on any device."""

    def __init__(self, equation: Equation, like: Tensor) -> None:
        shape = equation.shape
        self._green = torch.from_numpy(equation.green()).to(like.dtype).to(like.device)
        self._transforms = [
            make_transform(like, shape, axis, equation.boundary) for axis in range(len(shape))
        ]
        self.nbytes = self._green.nbytes + sum(each.nbytes for each in self._transforms)

    def __call__(self, values: Tensor, *, centred: bool, overwrite: bool = False) -> Tensor:
        for transform in self._transforms:
            values = transform(values)
        values *= self._green
        if centred:
            constant: tuple[Any, ...] = (..., *[0] * self._green.ndim)
            values[constant].mul_(0)  # Unlike assigning, this keeps a NaN.
        for transform in self._transforms:
            values = transform(values, inverse=True)
        return values
