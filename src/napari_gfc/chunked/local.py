"""Running a local operation, one with a small stencil, on one piece of an image at a time."""

import math
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
import torch
from torch import Tensor

from napari_gfc.arrays.convert import to_tensor
from napari_gfc.arrays.devices import choose_device, with_fallback
from napari_gfc.arrays.dtypes import numpy_dtype
from napari_gfc.arrays.kinds import Work, WorkT, is_lazy
from napari_gfc.chunked.pieces import with_halos
from napari_gfc.chunked.tasks import TASK_DEVICE, map_tasks
from napari_gfc.runtime.host import aligned, in_host_memory
from napari_gfc.runtime.interrupts import checkpoint
from napari_gfc.solver.linear import is_tracked

_STRIP_SAMPLES = 2**17  # A step's intermediate values then stay in cache, and stay small.
_MIN_HALOS_PER_STRIP = 8  # In a thinner strip, too much of the work would be on its halo.
_MIN_STRIPS = 1.5  # An array that is no longer than this many strips is not split.

Step = Callable[..., Tensor]


def local(
    step: Step,
    first: WorkT,
    *others: Work | None,
    ndim: int,
    halo: int = 0,
    channels: int | None = None,
) -> WorkT:
    """Compute ``step(*tensors)``: in strips for tensors, lazily by chunks for dask arrays.

    The result at a pixel may depend on pixels up to `halo` away on the last `ndim` axes. It
    has the first array's shape, but `channels` on its first axis if that is given, and its
    dtype, but float32 for integers. Other arrays may have length 1 on any axis, and `None` is
    passed on.
    """
    checkpoint()
    run: Any = local_by_chunks if is_lazy(first) else _by_strips
    return run(step, (first, *others), ndim, halo, channels)


def _by_strips(
    step: Step,
    arrays: tuple[Tensor, *tuple[Tensor | None, ...]],
    ndim: int,
    halo: int,
    channels: int | None,
) -> Tensor:
    first = arrays[0]
    shape = (channels or first.shape[0], *first.shape[1:])
    longest = max(shape[-ndim:])
    axis = next(axis for axis in range(-ndim, 0) if 2 * shape[axis] >= longest)
    length = shape[axis]
    rows = max(_MIN_HALOS_PER_STRIP * halo, math.ceil(_STRIP_SAMPLES * length / first.numel()))
    tracked = any(array is not None and is_tracked(array) for array in arrays)
    if length <= _MIN_STRIPS * rows or tracked or not in_host_memory(first):
        return step(*arrays)
    out = torch.from_numpy(aligned(shape, np.result_type(numpy_dtype(first.dtype), np.float32)))
    for start in range(0, length, rows):
        count = min(rows, length - start)
        low, high = max(start - halo, 0), min(start + count + halo, length)
        strips: Any = [
            a if a is None or a.shape[axis] == 1 else a.narrow(axis, low, high - low)
            for a in arrays
        ]
        # A strip that is still large is split again, along another axis.
        done = local(step, *strips, ndim=ndim, halo=halo, channels=channels)
        out.narrow(axis, start, count).copy_(done.narrow(axis, start - low, count))
    return out


def local_by_chunks(
    step: Step,
    arrays: tuple[da.Array, *tuple[Work | None, ...]],
    ndim: int,
    halo: int,
    channels: int | None,
    *,
    strips: bool = True,
) -> da.Array:
    """`local` for dask arrays. Each chunk is worked in strips unless told otherwise."""
    first = arrays[0]
    given = [array is not None for array in arrays]
    dtype = first.dtype
    working = torch.from_numpy(np.empty(0, dtype)).dtype

    asked = TASK_DEVICE.get()

    def on_blocks(*blocks: Any, window: Any) -> Any:
        def on(device: torch.device) -> Tensor:
            each = (
                to_tensor(b, torch.bool if b.dtype == bool else working, device) for b in blocks
            )
            tensors: Any = [next(each) if present else None for present in given]
            if strips:
                return local(step, *tensors, ndim=ndim, halo=halo, channels=channels).cpu()
            return step(*tensors).cpu()

        # One step does not repay a copy to a GPU, so a GPU is used only if it was asked for.
        result = with_fallback(on, choose_device(asked, None, working, samples=0))
        return result.numpy().astype(dtype, copy=False)

    grown, _, depth = with_halos([array for array in arrays if array is not None], ndim, halo)
    sizes = ((channels,), *grown[0].chunks[1:]) if channels else grown[0].chunks
    result = map_tasks("local", on_blocks, *grown, chunks=sizes, dtype=dtype)
    return da.overlap.trim_internal(result, depth, "none") if any(depth.values()) else result
