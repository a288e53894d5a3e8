"""Reading a stack once, into the means of coarse cells."""

import math

import dask.array as da
import numpy as np

from napari_gfc.arrays.boxes import Placed
from napari_gfc.arrays.dtypes import numpy_dtype
from napari_gfc.arrays.indexing import Box
from napari_gfc.arrays.kinds import Array, is_lazy, to_numpy
from napari_gfc.chunked.pieces import Values, call_or_delay, collect_pieces
from napari_gfc.pipeline.job import Job
from napari_gfc.repairs.cells import Cells
from napari_gfc.repairs.reading import planes_of

_LEAST_WIDTH = 4  # Of a cell, in pixels. Smaller cells hold only noise.
_MOST_CELLS, _MOST_IN_A_VOLUME = 2**14, 2**12
# A long stack gets wider cells, because the estimate holds about a dozen float64 arrays of them.
# With one cell for five pixels of a plane, that is as much as five float32 planes.
_PIXELS_A_CELL, _LEAST_PIXELS = 5, 2**20  # Smaller planes count as this large.
_MOST_IN_A_STACK, _LEAST_CELLS = 2**19, 144


def cells_for(job: Job, reach: float | None, planes: int) -> Cells:
    """Cells half as wide as the reach, or as the default reach if that is shorter."""
    shape = job.layout.solved_shape
    width = max(min(reach or math.inf, job.reach(None) or 0) / 2, _LEAST_WIDTH)
    most = _MOST_CELLS if len(shape) < 3 else _MOST_IN_A_VOLUME
    in_all = min(max(math.prod(shape), _LEAST_PIXELS) // _PIXELS_A_CELL, _MOST_IN_A_STACK)
    most = min(most, max(in_all // planes, _LEAST_CELLS))
    while True:
        cells = Cells.of(shape, [width / step for step in job.spacing])
        if math.prod(cells.counts) <= most:
            return cells
        width *= 1.1


def cell_means(job: Job, cells: Cells, background: Placed | None) -> tuple[Values, Values]:
    """The means ``(*batch, channels, *cells)`` of all pixels, and of those in the `background`."""

    def inside(box: Box, piece: Values, mask: Values) -> tuple[Box, Values]:
        return cells.sums(box, np.where(mask != 0, piece, np.nan))

    def means(plane: Array, parts: list[tuple[Box, Values]]) -> Values:
        result = call_or_delay(plane, cells.means, parts)
        return np.asarray(result.compute() if is_lazy(plane) else result)

    batch = job.stored.shape[: len(job.layout.batch)]
    whole = np.empty((*batch, job.layout.channels, *cells.counts), numpy_dtype(job.working))
    masked = whole if background is None else np.empty_like(whole)
    for index, plane in planes_of(job, list(np.ndindex(batch))):
        whole[index] = means(plane, collect_pieces(cells.sums, plane))
        if background is not None:
            mask = background.plane(index).values
            mask = da.asarray(mask if is_lazy(mask) else to_numpy(mask)) if is_lazy(plane) else mask
            masked[index] = means(plane, collect_pieces(inside, plane, mask))
    return whole, masked
