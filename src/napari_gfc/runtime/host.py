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
_ALWAYS_FRESH = 2**25  # Bytes. glibc takes new pages from the system for every such block.
_LARGE = 2**20  # Samples. Below this, handing memory back costs more time than it is worth.

# The system clears each new page when it is first touched, which can take longer than a whole edit.
# So the blocks that were freed last are kept, for the next plane or the next move of a slider.
# Larger blocks are not: kept, they would raise the peak of an edit by whole planes.
_SPARE_BYTES, _SPARE_BLOCKS = 2**25, 16
_LEAST_SPARE, _MOST_SPARE = 2**17, 2**24
_Block = tuple[memoryview, int]  # With the offset of its first whole line of the cache.
_spare: dict[int, _Block] = {}  # By id, oldest first. No lock: a block may be freed at any time.
_on_loan: dict[int, tuple[object, _Block]] = {}  # With the weak reference that will return it.


def in_host_memory(values: object) -> TypeGuard[Tensor]:
    """Whether this is a tensor that NumPy can view, unlike a GPU, meta or fake one."""
    return type(values) in (Tensor, torch.nn.Parameter) and values.is_cpu  # type: ignore[attr-defined]


def viewed(plane: Tensor) -> HostArray:
    """A tensor as a loop takes it: its own memory, or a copy if it is strided."""
    return np.ascontiguousarray(plane.numpy())


def aligned(shape: Sequence[int], dtype: Any, *, zeros: bool = False) -> HostArray:
    """``np.empty`` or ``np.zeros``, starting on a line of the cache.

    Unlike torch's, NumPy's large arrays get huge pages, and reuse each other's room.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    unit = _HUGE_PAGE if size >= _ALWAYS_FRESH else _CACHE_LINE  # Ragged ends take small pages.
    size += unit
    pooled = _LEAST_SPARE <= size <= _MOST_SPARE
    if (block := _reused(size) if pooled else None) is None:
        memory = (_cleared(size) if zeros else np.empty(size, np.uint8)).data
        block = memory, -ctypes.addressof(ctypes.c_char.from_buffer(memory)) % unit
        zeros = False
    array = np.ndarray(shape, dtype, _lent(block) if pooled else block[0], block[1])
    if zeros:
        array.view(np.uint8).fill(0)  # Bytes are set twice as fast.
    return array


def _cleared(size: int) -> HostArray:
    """Zero bytes, with each page written. Linux splits a huge page that is read before that."""
    pages = (memory := np.zeros(size, np.uint8))[:: mmap.PAGESIZE]
    parallel_map(lambda start, stop: pages[start:stop].fill(0), len(pages), size // 16)
    return memory


def _reused(size: int) -> _Block | None:
    """Take a spare block of this many bytes, if there is one."""
    for key, block in reversed(_spare.copy().items()):
        if len(block[0]) == size and _spare.pop(key, None) is not None:
            return block
    return None


def _lent(block: _Block) -> HostArray:
    """The block as an array that makes it spare, once that and all its views are gone."""
    loan = np.frombuffer(block[0], np.uint8)  # A plain view's views would bypass it.
    watch = weakref.ref(loan, _keep)
    _on_loan[id(watch)] = watch, block
    return loan


def _keep(watch: object) -> None:
    _, block = _on_loan.pop(id(watch))
    _spare[id(block)], total = block, 0
    for count, (key, (memory, _)) in enumerate(reversed(_spare.copy().items())):
        if (total := total + len(memory)) > _SPARE_BYTES or count >= _SPARE_BLOCKS:
            _spare.pop(key, None)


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
    """Hand freed memory back; if it is `after` work on a plane, only for a large one on the host.

    In glibc, torch's aligned blocks seldom fit the gaps they leave.
    """
    if after is not None and not (in_host_memory(after) and after.numel() > _LARGE):
        return
    _spare.clear()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
