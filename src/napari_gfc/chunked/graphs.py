"""The two dask graphs of a `Planewise`: whole planes in each task, or one plane over many."""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_gfc.arrays.boxes import Placed
from napari_gfc.arrays.convert import copy_as, to_tensor, write
from napari_gfc.arrays.dtypes import numpy_dtype
from napari_gfc.arrays.kinds import Array, padded
from napari_gfc.chunked.tasks import chunk_limit, map_tasks, piece_limit

if TYPE_CHECKING:
    from napari_gfc.chunked.planewise import Planewise


def by_planes(
    work: "Planewise",
    image: Array,
    dtype: Any,
    channels: int,
    mask: Placed | None,
    companions: Sequence[Placed],
) -> Array:
    """Each task gets whole planes, and treats them as it would in memory."""
    lead = image.ndim - work.ndim - 1
    plane_bytes = math.prod(image.shape[lead:]) * work.working.itemsize
    batch_chunks = image.chunks[:lead]
    if math.prod(image.chunksize[:lead]) * plane_bytes > chunk_limit():
        batch_chunks = _thinned(batch_chunks, max(chunk_limit() // plane_bytes, 1))

    def whole_planes(array: Array) -> Array:
        sizes = [c if n > 1 else (1,) for c, n in zip(batch_chunks, array.shape, strict=False)]
        return array.rechunk((*sizes, *[-1] * (work.ndim + 1)))

    placed = [*companions, mask] if mask else companions
    origins, masked = [each.origin for each in placed], mask is not None

    def task(block: Any, *blocks: Any, window: Any) -> Any:
        shape = (*block.shape[:lead], channels, *block.shape[lead + 1 :])
        out = copy_as(block, dtype) if masked else np.empty(shape, dtype)
        others = list(itertools.starmap(Placed, zip(blocks, origins, strict=True)))
        work.into(out, block, others.pop() if masked else None, others)
        return out

    arrays = [whole_planes(array) for array in (image, *(each.values for each in placed))]
    chunks = (*batch_chunks, (channels,), *arrays[0].chunks[lead + 1 :])
    return map_tasks("planes", task, *arrays, chunks=chunks, dtype=dtype)


def by_tiles(
    work: "Planewise", plane: Array, dtype: Any, mask: Placed | None, companions: Sequence[Placed]
) -> Array:
    """The procedure gets dask arrays, and so builds a graph over the tiles of one plane."""
    working = numpy_dtype(work.working)
    limit = piece_limit() * plane.itemsize // working.itemsize
    plane = plane.rechunk((-1, *["auto"] * work.ndim), block_size_limit=limit)
    tiles = (-1, *plane.chunks[1:])

    def load(each: Placed, dtype: Any, fill: float) -> Array:
        return padded(each.values.astype(dtype), each.margins(plane.shape[1:]), fill).rechunk(tiles)

    others = [load(each, working, math.nan) for each in companions]
    result = work.procedure(plane.astype(working), mask and load(mask, bool, False), *others)

    def task(values: Any, before: Any = None, *, window: Any) -> Any:
        out = np.empty(values.shape, dtype)
        write(out, to_tensor(values, work.working), before)
        return out

    # Only wide values can have lost bits; for the others the input need not be held so long.
    wide = work.keeps_values and plane.itemsize >= 8 and plane.dtype != working
    return map_tasks("store", task, result.rechunk(tiles), *[plane] * wide, dtype=dtype)


def _thinned(chunks: Any, planes: int) -> Any:
    """Split batch chunks so that none holds more than `planes` planes."""
    most = [*[1] * (len(chunks) - 1), planes]
    return tuple(
        tuple(min(limit, size - start) for size in sizes for start in range(0, size, limit))
        for sizes, limit in zip(chunks, most, strict=False)
    )
