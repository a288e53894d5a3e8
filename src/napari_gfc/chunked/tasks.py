"""What dask tasks have in common: their size, their names and their threads."""

import contextlib
import functools
import math
import sys
import uuid
from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import torch
from dask.utils import parse_bytes
from threadpoolctl import ThreadpoolController

from napari_gfc.arrays.kinds import Array


def chunk_limit() -> int:
    """The most bytes in a plane that one task solves: dask's ``array.chunk-size``."""
    return parse_bytes(dask.config.get("array.chunk-size"))


def piece_limit() -> int:
    """The most bytes in a piece of a larger plane. A worker holds many, and cannot spill all."""
    return chunk_limit() // 8


def fits_a_task(array: Array, ndim: int, itemsize: int) -> bool:
    """Whether the last `ndim` axes are one chunk already, or small enough to become one."""
    small = math.prod(array.shape[-ndim:]) * itemsize <= chunk_limit()
    return small or all(blocks == 1 for blocks in array.numblocks[-ndim:])


def map_tasks(name: str, work: Callable[..., Any], *arrays: Array, **options: Any) -> Array:
    """``map_blocks``, without hashing closures or trying `work` on empty input."""

    def task(*blocks: Any, block_info: Any = None) -> Any:
        with _own_threads():
            return work(
                *blocks, window=[slice(*ends) for ends in block_info[None]["array-location"]]
            )

    meta = da.utils.meta_from_array(arrays[0], dtype=options["dtype"])
    return da.map_blocks(task, *arrays, name=f"{name}-{uuid.uuid4().hex}", meta=meta, **options)


def _own_threads() -> contextlib.AbstractContextManager[Any]:
    """A cluster's worker runs a task on each core already, so torch gets one thread in each.

    OpenMP's limit holds for the calling thread alone, and only while the task runs.
    """
    if "distributed" in sys.modules:
        import distributed  # This waits, if another thread is still loading it.

        with contextlib.suppress(ValueError):
            distributed.get_worker()
            torch.get_num_threads()  # torch sets a thread's limit at its first call there.
            return _openmp().limit(limits=1)
    return contextlib.nullcontext()


@functools.cache
def _openmp() -> Any:
    return ThreadpoolController().select(user_api="openmp")
