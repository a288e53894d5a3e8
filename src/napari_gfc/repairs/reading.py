"""Reading some planes of an image now, to find what they share."""

import math
from collections.abc import Iterator, Sequence

import dask
import dask.array as da
import torch

from napari_gfc.arrays.convert import to_tensor
from napari_gfc.arrays.dtypes import numpy_dtype, working_dtype
from napari_gfc.arrays.kinds import Array, is_lazy, to_numpy
from napari_gfc.chunked.tasks import chunk_limit, fits_a_task, piece_limit
from napari_gfc.pipeline.job import Job

Index = tuple[int, ...]

_MOST_AT_ONCE = 256  # Planes. Each adds a few tasks to the graph.


def planes_of(job: Job, indices: Sequence[Index]) -> Iterator[tuple[Index, Array]]:
    """Each of these planes as ``(channels, *solved)``, with NaN for what is missing.

    It is a NumPy array; or a dask array in small chunks, if it is too large for one task. Lazy
    planes are read several at a time, so that a chunk that holds many is not read for each.
    """
    size = job.layout.channels * math.prod(job.layout.solved_shape) * job.working.itemsize
    step = min(max(chunk_limit() // (2 * size), 1), _MOST_AT_ONCE)
    ndim = len(job.layout.solved)
    for start in range(0, len(indices), step):
        if start and job.progress:
            job.progress(0, math.prod(job.stored.shape[: -ndim - 1]))  # A chance to cancel.
        some = indices[start : start + step]
        if not is_lazy(job.image):
            yield from ((index, to_numpy(job.plane(index))) for index in some)
        elif fits_a_task(da.asarray(job.stored), ndim + 1, job.working.itemsize):
            yield from zip(some, _loaded(job, some), strict=True)
        else:
            for index in some:
                plane = da.asarray(job.plane(index)).astype(numpy_dtype(job.working))
                yield index, plane.rechunk((-1, *["auto"] * ndim), block_size_limit=piece_limit())


def _loaded(job: Job, indices: Sequence[Index]) -> list[Array]:
    """What is missing is marked afterwards, which is far quicker than in a graph."""
    stored, opacity = job.stored, job.opacity
    planes, opacities = dask.compute(
        [stored[index] for index in indices],
        [None if opacity is None else opacity[index] for index in indices],
    )
    return [_hidden(job, *pair) for pair in zip(planes, opacities, strict=True)]


def _hidden(job: Job, plane: Array, opacity: Array | None) -> Array:
    if opacity is None and not job.missing.may_be_in(plane):
        return plane
    shown = None if opacity is None else to_tensor(opacity, torch.bool)
    return job.missing.hide(to_tensor(plane, working_dtype(plane.dtype)), shown).numpy()
