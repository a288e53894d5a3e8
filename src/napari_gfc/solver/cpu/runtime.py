"""Compiling loops, and handing tensors to them."""

import functools
from collections.abc import Callable
from typing import Any, TypeGuard

import numba
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


def _compile(
    function: Callable[..., Any], liberties: set[str], **options: Any
) -> Callable[..., Any]:
    jit = functools.partial(
        numba.njit, nogil=True, fastmath=liberties, error_model="numpy", no_cfunc_wrapper=True
    )
    try:
        return jit(cache=True, **options)(function)
    except RuntimeError:  # Neither the install nor the user's cache folder can be written.
        return jit(**options)(function)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop that releases the GIL."""
    return _compile(function, {"contract"})


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop's body, for other compiled code to take in whole. It cannot allocate.

    numba would otherwise count references to its arrays, atomically, at every call.
    """
    return _compile(function, {"contract"}, forceinline=True, _nrt=False)


def summing(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop that may also reorder its sums, as it must to vectorise them."""
    return _compile(function, {"contract", "reassoc", "nsz"})


def in_host_memory(values: object) -> TypeGuard[Tensor]:
    """Whether this is a tensor that NumPy can view, unlike a GPU, meta or fake one."""
    return type(values) in (Tensor, torch.nn.Parameter) and values.is_cpu  # type: ignore[attr-defined]


def fusable(*planes: object) -> bool:
    """Whether compiled loops may stand in for torch on these ``(channels, *solved)`` planes."""
    return all(in_host_memory(p) and not p.requires_grad and p.ndim <= 4 for p in planes)


def as_volumes(plane: Tensor) -> NDArray[Any]:
    """View ``(channels, *solved)`` as ``(channels, depth, rows, columns)``, copying if strided."""
    channels, *solved = plane.shape
    return np.ascontiguousarray(plane.numpy()).reshape(channels, *[1] * (3 - len(solved)), *solved)
