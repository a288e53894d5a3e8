"""The coarser levels of a result, for an input that has them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_gfc.arrays.indexing import Box
from napari_gfc.requests.request import Request
from napari_gfc.requests.running import changed_box

_MOST_BYTES_HELD = 2**28


def pyramid(data: Any, request: Request, originals: Sequence[Any], *, stored: bool) -> list[Any]:
    """`data`, and a level like each of the main input's coarser ones, `originals`.

    napari reads the coarsest level at once, which must not mean reading all of a slide. So a
    local edit is pasted into the originals, and the small levels of a stored one are held.
    """
    levels, box = [data], changed_box(request) if request.main.lazy else request.whole
    for original in originals:
        shape = original.shape[: request.main.ndim]
        held = isinstance(levels[-1], np.ndarray) and stored
        level = _picked(levels[-1] if held else data, shape)
        if box != request.whole:
            import dask.array as da

            from napari_gfc.chunked.pasting import converted, pasted

            where = tuple(
                slice(max(side.start, 0) * n // full, min(-(-side.stop * n // full), n))
                for side, n, full in zip(box, shape, data.shape, strict=False)
            )
            where += (slice(0, data.shape[-1]),) * request.main.rgb
            level = pasted(converted(da.asarray(original), data.dtype), where, level[where])
        elif stored and level.nbytes <= _MOST_BYTES_HELD:
            level = np.asarray(level)
        levels.append(level)
    return levels


def update_level(level: Any, finest: Any, box: Box) -> None:
    """Pick the samples of a coarser level anew, where `box` of the finest has changed."""
    own, picked = [], []
    for side, length, wanted in zip(box, finest.shape, level.shape, strict=False):
        picks = np.arange(length)[_picks(length, wanted)]
        start, stop = np.searchsorted(picks, [side.start, side.stop])
        own.append(slice(start, stop))
        picked.append(picks[start:stop])
    level[tuple(own)] = finest[np.ix_(*picked)]


def _picked(data: Any, shape: Sequence[int]) -> Any:
    """A coarser level, by picking samples: a lazy one then needs no more planes than it shows."""
    for axis, (length, wanted) in enumerate(zip(data.shape, shape, strict=False)):
        data = data[(*[slice(None)] * axis, _picks(length, wanted))]
    return data


def _picks(length: int, wanted: int) -> Any:
    step = max(round(length / wanted), 1)
    even = (wanted - 1) * step < length <= (wanted + 1) * step
    return slice(0, wanted * step, step) if even else np.arange(wanted) * length // wanted
