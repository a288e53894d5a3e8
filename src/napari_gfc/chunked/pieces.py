"""Working on a large plane piece by piece: at once for a tensor, and lazily for a dask array.

A plane is ``(channels, *solved)``. The work sees NumPy pieces of it and their box, so one
piece of code serves a thumbnail and a whole slide. Nothing here is seen by autograd.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import torch
from numpy.typing import NDArray

from napari_gfc.arrays.indexing import Box, whole_box
from napari_gfc.arrays.kinds import Array, Work, is_lazy, to_numpy
from napari_gfc.chunked.tasks import map_tasks, task_name
from napari_gfc.runtime.threads import parallel_map

Values = NDArray[Any]

_STRIPS = 16  # A plane is cut in this many, as the work holds several copies of each strip.
_STRIP_SAMPLES = 2**17, 2**19  # The fewest and the most pixels in one.


def with_halos(
    arrays: Sequence[Array], ndim: int, halo: int
) -> tuple[list[da.Array], list[tuple[int, ...]], dict[int, int]]:
    """Chunk arrays like the first, and grow each chunk by `halo` on the last `ndim` axes.

    An axis whose length differs from the first array's stays whole. Also returns the chunks
    before growing, and the halo on each axis.
    """
    first = da.asarray(arrays[0])
    lead = first.ndim - ndim
    # dask cannot take a halo from a chunk thinner than the halo.
    chunks = [
        da.overlap.ensure_minimum_chunksize(min(halo, sum(sizes)), sizes) if axis >= lead else sizes
        for axis, sizes in enumerate(first.chunks)
    ]
    depth = {a: halo if a >= lead and len(sizes) > 1 else 0 for a, sizes in enumerate(chunks)}

    def grown(array: Array) -> da.Array:
        same = np.equal(array.shape, first.shape).tolist()
        lazy = da.asarray(array).rechunk(tuple(c if same[a] else -1 for a, c in enumerate(chunks)))
        widths = {axis: width if same[axis] else 0 for axis, width in depth.items()}
        return da.overlap.overlap(lazy, widths, "none") if any(widths.values()) else lazy

    return [grown(array) for array in arrays], chunks, depth


def collect_pieces(
    work: Callable[..., Any],
    *planes: Array,
    halo: int = 0,
    multiple: int = 1,
    given: tuple[Any, ...] = (),
) -> list[Any]:
    """``work(box, *pieces, *given)`` for each piece, which has `halo` pixels round its box.

    Halo pixels beyond the plane are 0. For dask arrays the pieces are the chunks, and the results
    are delayed; otherwise they are strips of a `multiple` of rows.
    """
    shape = planes[0].shape[1:]

    def task(box: Box, *arguments: Any) -> Any:
        sides = zip(box, shape, strict=True)
        padding = [(0, 0), *((max(halo - s.start, 0), max(s.stop + halo - n, 0)) for s, n in sides)]
        pieces = (np.pad(piece, padding) if halo else piece for piece in arguments[: len(planes)])
        return work(box, *pieces, *arguments[len(planes) :])

    if not is_lazy(planes[0]):
        arrays = [to_numpy(plane) for plane in planes]

        def on_strip(box: Box) -> Any:
            rows = slice(max(box[0].start - halo, 0), box[0].stop + halo)
            return task(box, *(array[:, rows] for array in arrays), *given)

        return _on_strips(on_strip, shape, multiple)
    grown, chunks, _ = with_halos([da.rechunk(p, {0: -1}) for p in planes], len(shape), halo)
    blocks = [plane.to_delayed(optimize_graph=False).ravel() for plane in grown]
    ends = (itertools.pairwise(itertools.accumulate(sizes, initial=0)) for sizes in chunks[1:])
    boxes = itertools.product(*([slice(*pair) for pair in pairs] for pairs in ends))
    name = task_name("survey", work, planes, halo, given)
    return [
        dask.delayed(task)(*each, *given, dask_key_name=(name, number))
        for number, each in enumerate(zip(boxes, *blocks, strict=True))
    ]


def call_or_delay(plane: Array, work: Callable[..., Any], *arguments: Any) -> Any:
    """``work(*arguments)``, delayed if the plane is lazy."""
    if not is_lazy(plane):
        return work(*arguments)
    return dask.delayed(work)(*arguments, dask_key_name=task_name("derive", work, arguments))


def map_pieces(work: Callable[..., Values], *planes: Work, given: tuple[Any, ...] = ()) -> Work:
    """A plane like the first, each piece of which is ``work(box, *pieces, *given)``."""
    first = planes[0]
    if is_lazy(first):

        def task(*arguments: Any, window: Any) -> Values:
            return work(tuple(window[1:]), *arguments).astype(arguments[0].dtype, copy=False)

        alike = (da.rechunk(plane, (-1, *first.chunks[1:])) for plane in planes)
        return map_tasks("render", task, *alike, *given, dtype=first.dtype)
    arrays = [to_numpy(plane) for plane in planes]
    out = np.empty_like(arrays[0])

    def on_strip(box: Box) -> None:
        out[:, box[0]] = work(box, *(array[:, box[0]] for array in arrays), *given)

    _on_strips(on_strip, first.shape[1:])
    return torch.from_numpy(out).to(first.device)


def _on_strips(work: Callable[[Box], Any], shape: tuple[int, ...], multiple: int = 1) -> list[Any]:
    """``work(box)`` for each strip, on several threads."""
    rows = math.ceil(np.clip(math.prod(shape) / _STRIPS, *_STRIP_SAMPLES) / math.prod(shape[1:]))
    rows += -rows % multiple
    starts = range(0, shape[0], rows)
    boxes = [(slice(start, min(start + rows, shape[0])), *whole_box(shape[1:])) for start in starts]
    shares = parallel_map(
        lambda a, b: [work(box) for box in boxes[a:b]], len(boxes), math.prod(shape)
    )
    return [result for share in shares for result in share]
