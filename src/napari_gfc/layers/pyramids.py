"""The coarser levels of a result, for an input that has them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_gfc.arrays.indexing import Box
from napari_gfc.requests.request import Request
from napari_gfc.requests.running import changed_box

_MAX_BYTES_HELD = 2**28  # Smaller levels of a stored result are loaded into memory.


def pyramid(data: Any, request: Request, originals: Sequence[Any], *, stored: bool) -> list[Any]:
    """The pyramid of `data`, with the shapes of `originals`, the main input's coarser levels.

    napari reads the coarsest level at once, which must not mean reading all of a slide. So a
    local edit is pasted into the originals, and the small levels of a stored one are loaded.
    """
    levels, box = [data], changed_box(request) if request.main.lazy else request.whole
    for original in originals:
        shape = original.shape[: request.main.ndim]
        held = isinstance(levels[-1], np.ndarray) and stored
        level = _subsampled(levels[-1] if held else data, shape)
        if box != request.whole:
            import dask.array as da

            from napari_gfc.chunked.pasting import converted, pasted

            where = tuple(
                slice(max(side.start, 0) * n // full, min(-(-side.stop * n // full), n))
                for side, n, full in zip(box, shape, data.shape, strict=False)
            )
            if request.main.rgb:
                where += (slice(0, data.shape[-1]),)
            level = pasted(converted(da.asarray(original), data.dtype), where, level[where])
        elif stored and level.nbytes <= _MAX_BYTES_HELD:
            level = np.asarray(level)
        levels.append(level)
    return levels


def update_level(level: Any, finest: Any, box: Box) -> None:
    """Update a coarser level after `box` of the finest level has changed."""
    own, picked = [], []
    for side, length, wanted in zip(box, finest.shape, level.shape, strict=False):
        picks = np.arange(length)[_sample_indices(length, wanted)]
        start, stop = np.searchsorted(picks, [side.start, side.stop])
        own.append(slice(start, stop))
        picked.append(picks[start:stop])
    level[tuple(own)] = finest[np.ix_(*picked)]


def _subsampled(data: Any, shape: Sequence[int]) -> Any:
    """A coarser level, by subsampling, so a lazy one computes only the planes that it shows."""
    for axis, (length, wanted) in enumerate(zip(data.shape, shape, strict=False)):
        data = data[(*[slice(None)] * axis, _sample_indices(length, wanted))]
    return data


def _sample_indices(length: int, wanted: int) -> Any:
    step = max(round(length / wanted), 1)
    even = (wanted - 1) * step < length <= (wanted + 1) * step
    return slice(0, wanted * step, step) if even else np.arange(wanted) * length // wanted
