"""Compiling serial loops, and spreading them over threads.

numba's own ``parallel=True`` aborts the process when two threads enter it.
"""

import functools
import itertools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeGuard

import numba
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_SAMPLES_PER_THREAD = 100_000  # Less work than this is done before a thread has woken.

_pool = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="napari-gfc")
_this_thread = threading.local()


def _compile(function: Callable[..., Any], liberties: set[str]) -> Callable[..., Any]:
    jit = functools.partial(
        numba.njit, nogil=True, fastmath=liberties, error_model="numpy", no_cfunc_wrapper=True
    )
    try:
        return jit(cache=True)(function)
    except RuntimeError:  # Neither the install nor the user's cache folder can be written.
        return jit()(function)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop that releases the GIL."""
    return _compile(function, {"contract"})


def summing(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop that may also reorder its sums, as it must to vectorise them."""
    return _compile(function, {"contract", "reassoc", "nsz"})


@compiled
def row_index(volumes: NDArray[Any], row: int) -> tuple[Any, Any, Any]:
    """The channel, depth and position of a row, when all rows are counted through."""
    _, depth, rows, _ = volumes.shape
    return np.uintp(row // rows // depth), np.uintp(row // rows % depth), np.uintp(row % rows)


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


def spread(work: Callable[..., Any], count: int, samples: int, *arguments: Any) -> list[Any]:
    """Call ``work(*arguments, start, stop)`` on shares of ``range(count)``; list the results.

    `samples` is the size of the whole job. It uses as many threads as torch may.
    """
    threads = min(torch.get_num_threads(), count, samples // _SAMPLES_PER_THREAD)
    if threads <= 1 or getattr(_this_thread, "has_share", False):
        return [work(*arguments, 0, count)]

    def run(share: tuple[int, int]) -> Any:
        _this_thread.has_share = True
        try:
            return work(*arguments, *share)
        finally:
            _this_thread.has_share = False

    own, *others = itertools.pairwise(count * thread // threads for thread in range(threads + 1))
    offered = [(share, _pool.submit(run, share)) for share in others]
    # A share that no thread has started is taken back, so a busy pool never holds a caller up.
    return [run(own), *(run(share) if job.cancel() else job.result() for share, job in offered)]
