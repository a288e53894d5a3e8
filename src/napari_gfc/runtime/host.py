"""Host memory: viewing a tensor as a NumPy array, allocating, and giving memory back."""

import contextlib
import ctypes
import gc
import math
import mmap
import sys
import weakref
from collections.abc import Iterator, Sequence
from typing import Any, TypeGuard

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.runtime.threads import parallel_map

HostArray = NDArray[Any]
"""A NumPy array of any dtype."""

_CACHE_LINE, _HUGE_PAGE = 64, 2**21
_MMAP_THRESHOLD = 2**25  # Bytes. glibc takes new pages from the system for every such block.
_MIN_SAMPLES_TO_RELEASE = 2**20  # Below this, giving memory back costs more time than it is worth.

# The system clears each new page when it is first touched, which can take longer than a whole edit.
# So the blocks that were freed last are pooled, for the next plane or the next move of a slider.
# Larger blocks are not: kept, they would raise the peak of an edit by whole planes.
_MAX_POOL_BYTES, _MAX_POOL_BLOCKS = 2**25, 16
_MIN_POOLED_SIZE, _MAX_POOLED_SIZE = 2**17, 2**24
_Block = tuple[memoryview, int]  # With the offset of its first aligned byte.
_pool: dict[int, _Block] = {}  # By id, oldest first. No lock: a block may be freed at any time.
_in_use: dict[int, tuple[object, _Block]] = {}  # With the weak reference that will return it.


def in_host_memory(values: object) -> TypeGuard[Tensor]:
    """Whether this is a tensor that NumPy can view, unlike a GPU, meta or fake one."""
    return type(values) in (Tensor, torch.nn.Parameter) and values.is_cpu  # type: ignore[attr-defined]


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
    pooled = _MIN_POOLED_SIZE <= size <= _MAX_POOLED_SIZE
    if (block := _take_from_pool(size) if pooled else None) is None:
        memory = (_zeroed_pages(size) if zeros else np.empty(size, np.uint8)).data
        block = memory, -ctypes.addressof(ctypes.c_char.from_buffer(memory)) % unit
        zeros = False
    array = np.ndarray(shape, dtype, _tracked(block) if pooled else block[0], block[1])
    if zeros:
        array.view(np.uint8).fill(0)  # Bytes are set twice as fast.
    return array


def _zeroed_pages(size: int) -> HostArray:
    """Zero bytes, with each page written. Linux splits a huge page that is read before that."""
    pages = (memory := np.zeros(size, np.uint8))[:: mmap.PAGESIZE]
    parallel_map(lambda start, stop: pages[start:stop].fill(0), len(pages), size // 16)
    return memory


def _take_from_pool(size: int) -> _Block | None:
    """Take a block of exactly this many bytes, if there is one."""
    for key, block in reversed(_pool.copy().items()):
        if len(block[0]) == size and _pool.pop(key, None) is not None:
            return block
    return None


def _tracked(block: _Block) -> HostArray:
    """The block as an array. It returns to the pool once that and all its views are gone."""
    # Views of this array keep it alive. Views of a plain view would refer only to the block.
    array = np.frombuffer(block[0], np.uint8)
    reference = weakref.ref(array, _return_to_pool)
    _in_use[id(reference)] = reference, block
    return array


def _return_to_pool(reference: object) -> None:
    _, block = _in_use.pop(id(reference))
    _pool[id(block)], total = block, 0
    for count, (key, (memory, _)) in enumerate(reversed(_pool.copy().items())):
        if (total := total + len(memory)) > _MAX_POOL_BYTES or count >= _MAX_POOL_BLOCKS:
            _pool.pop(key, None)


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
    _pool.clear()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
