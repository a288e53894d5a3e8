"""What dask tasks have in common: their size, their names, their threads and their device."""

import contextlib
import hashlib
import math
import sys
import uuid
from collections.abc import Callable
from contextvars import ContextVar
from types import SimpleNamespace
from typing import Any

import cloudpickle
import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.utils import parse_bytes
from torch import Tensor

from napari_gfc.arrays.devices import Device
from napari_gfc.arrays.kinds import to_numpy
from napari_gfc.runtime.threads import sharing_cores

TASK_DEVICE: ContextVar[Device] = ContextVar("task_device", default=None)
"""The ``device`` that was asked for, while the graph over the tiles of a plane is being built."""


def chunk_limit() -> int:
    """The most bytes in a plane that one task solves: dask's ``array.chunk-size``."""
    return parse_bytes(dask.config.get("array.chunk-size"))


def piece_limit() -> int:
    """The most bytes in a piece of a larger plane. A worker holds many, and cannot spill all."""
    return chunk_limit() // 8


def fits_a_task(array: da.Array, ndim: int, itemsize: int) -> bool:
    """Whether the last `ndim` axes are one chunk already, or small enough to become one."""
    small = math.prod(array.shape[-ndim:]) * itemsize <= chunk_limit()
    return small or all(blocks == 1 for blocks in array.numblocks[-ndim:])


def map_tasks(name: str, work: Callable[..., Any], *arrays: object, **options: Any) -> da.Array:
    """``map_blocks`` with no trial call. `work` gets its block's slices as ``window``."""

    def task(*blocks: Any, block_info: Any = None) -> Any:
        with sharing_cores(all_taken=_on_a_cluster()):
            return work(
                *blocks, window=[slice(*ends) for ends in block_info[None]["array-location"]]
            )

    meta = da.utils.meta_from_array(arrays[0], dtype=options["dtype"])
    name = task_name(name, work, arrays, options)
    return da.map_blocks(task, *arrays, name=name, meta=meta, **options)


def task_name(prefix: str, *parts: object) -> str:
    """A name that is the same for the same functions and data, so that dask can share the work.

    dask's own ``tokenize`` would pickle the whole graph of each dask array in a closure.
    """
    digest = hashlib.sha256()
    try:
        _Fingerprinter(SimpleNamespace(write=digest.update), protocol=5).dump(parts)
    except Exception:  # Whatever cannot be pickled cannot be compared either.
        return f"{prefix}-{uuid.uuid4().hex}"
    return f"{prefix}-{digest.hexdigest()[:32]}"


class _Fingerprinter(cloudpickle.Pickler):
    """Pickles lazy values as their names, and tensors without their addresses."""

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, da.Array | Delayed):
            return tuple, ([value.name if isinstance(value, da.Array) else value.key],)
        if isinstance(value, Tensor):
            return tuple, ([str(value.dtype), to_numpy(value)],)
        if (
            isinstance(value, np.ndarray) and 0 in value.strides
        ):  # Broadcast, so hash only what is stored.
            stored = value[tuple(slice(None if step else 1) for step in value.strides)]
            return tuple, ([value.shape, stored.shape, str(value.dtype), stored.tobytes()],)
        return super().reducer_override(value)


def _on_a_cluster() -> bool:
    """Whether this runs in a worker of a cluster, which has a task on every core."""
    if "distributed" in sys.modules:
        import distributed  # This waits, if another thread is still loading it.

        with contextlib.suppress(ValueError):
            return distributed.get_worker() is not None
    return False
