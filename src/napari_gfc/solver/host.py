"""Host memory: viewing a tensor as a NumPy array, allocating, and giving memory back."""

import ctypes
import math
import sys
from collections.abc import Sequence
from typing import Any, TypeGuard

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

HostArray = NDArray[Any]
"""A NumPy array of any dtype."""

_CACHE_LINE = 64
_LARGE = 2**20  # Samples. Below this, handing memory back costs more time than it is worth.


def in_host_memory(values: object) -> TypeGuard[Tensor]:
    """Whether this is a tensor that NumPy can view, unlike a GPU, meta or fake one."""
    return type(values) in (Tensor, torch.nn.Parameter) and values.is_cpu  # type: ignore[attr-defined]


def viewed(plane: Tensor) -> HostArray:
    """A tensor as a loop takes it: its own memory, or a copy if it is strided."""
    return np.ascontiguousarray(plane.numpy())


def aligned(shape: Sequence[int], dtype: Any, make: Any = np.empty) -> HostArray:
    """``np.empty`` or ``np.zeros``, starting on a line of the cache.

    Unlike torch's, NumPy's large arrays get huge pages, and reuse each other's room.
    """
    memory = make(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % _CACHE_LINE
    return np.ndarray(shape, dtype, memory.data, start)


def release_memory(after: object = None) -> None:
    """Hand freed memory back; if it is `after` work on a plane, only for a large one on the host.

    In glibc, torch's aligned blocks seldom fit the gaps they leave.
    """
    if after is not None and not (in_host_memory(after) and after.numel() > _LARGE):
        return
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
