"""Host memory: viewing a tensor as a NumPy array, allocating, and giving memory back."""

import contextlib
import ctypes
import gc
import math
import mmap
import sys
from collections.abc import Iterator, Sequence
from typing import Any, TypeGuard

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

from napari_gfc.runtime.threads import parallel_map

HostArray = NDArray[Any]
"""A NumPy array of any dtype."""

_CACHE_LINE, _HUGE_PAGE = 64, 2**21
_MMAP_THRESHOLD = 2**25  # Bytes. glibc takes new pages from the system for every such block.
_MIN_SAMPLES_TO_RELEASE = 2**20  # Below this, giving memory back costs more time than it is worth.


def in_host_memory(values: object) -> TypeGuard[Tensor]:
    """Whether this is a tensor that NumPy can view, unlike a GPU, meta or fake one."""
    return type(values) in (Tensor, torch.nn.Parameter) and values.is_cpu  # type: ignore[attr-defined]


def has_values(values: object) -> TypeGuard[Tensor]:
    """Whether this is a tensor that can be read, on any device, unlike a meta or fake one."""
    if not isinstance(values, Tensor) or values.is_meta:
        return False
    return type(values) is Tensor or not is_fake(values)


def viewed(plane: Tensor) -> HostArray:
    """A tensor as a loop takes it: its own memory, or a copy if it is strided."""
    return np.ascontiguousarray(plane.numpy())


def aligned(shape: Sequence[int], dtype: Any, *, zeros: bool = False) -> HostArray:
    """``np.empty`` or ``np.zeros``, aligned to a cache line.

    Unlike torch's, NumPy's large arrays get huge pages, and reuse each other's freed memory.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    # A block that starts within a huge page would get small pages there.
    unit = _HUGE_PAGE if size >= _MMAP_THRESHOLD else _CACHE_LINE
    size += unit
    memory = (_zeroed_pages(size) if zeros else np.empty(size, np.uint8)).data
    offset = -ctypes.addressof(ctypes.c_char.from_buffer(memory)) % unit
    return np.ndarray(shape, dtype, memory, offset)


def _zeroed_pages(size: int) -> HostArray:
    """Zero bytes, with each page written. Linux splits a huge page that is read before that."""
    pages = (memory := np.zeros(size, np.uint8))[:: mmap.PAGESIZE]
    parallel_map(lambda start, stop: pages[start:stop].fill(0), len(pages), size // 16)
    return memory


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the garbage collector, for work that makes very many objects.

    They would set off a full collection, which takes 0.2 s once torch is loaded.
    """
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()


def release_memory(after: object = None) -> None:
    """Give freed memory back to the system; `after` work on a plane, only if that is large.

    glibc would keep it, though torch's aligned blocks seldom fit the gaps that they leave.
    """
    if after is not None and not (
        in_host_memory(after) and after.numel() > _MIN_SAMPLES_TO_RELEASE
    ):
        return
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
