"""Deflickering: each plane keeps its own gradients, and takes its low frequencies from the stack.

After Kazhdan et al., "Gradient-domain processing for large EM image stacks". With ``u`` a
plane's levels and ``s`` the stack smoothed along its axis, the change ``d`` minimises
``|∇d|² + (u + d − s)² / reach²``. It has no fine detail, so it is solved on coarse cells.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import dask.array as da
import numpy as np

from napari_gfc.arrays import checks
from napari_gfc.arrays.boxes import Placed, whole_box
from napari_gfc.arrays.dtypes import numpy_dtype
from napari_gfc.arrays.kinds import Array, Box, is_lazy, to_numpy
from napari_gfc.catalogue.parameters import Number, Role, StackAxis
from napari_gfc.chunked.pieces import Values, derived, surveyed
from napari_gfc.chunked.tasks import fits_a_task, map_tasks
from napari_gfc.lighting.cells import Cells
from napari_gfc.lighting.flicker import Steadying
from napari_gfc.lighting.model import Lighting
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane
from napari_gfc.solver.equation import Equation

_LEAST_CELL = 4  # Pixels. Smaller cells hold only noise.

_Reader = Callable[[Array], Values]


def _support(parameters: Mapping[str, Any]) -> int:
    """How many planes on each side a plane of `deflicker`'s result depends on."""
    smoothing = parameters["smoothing"]
    return math.ceil(
        3 * checks.number("smoothing", checks.positive("smoothing", smoothing), 0.01, 1e4)
    )


@edit(
    title="Deflicker",
    command="deflicker",
    suffix="deflickered",
    volumes=False,
    copies=3,
    global_solve=False,
    support=_support,
)
def deflicker(
    job: Annotated[Job, Role("Stack", "The planes that flicker.", name="stack")],
    *,
    axis: Annotated[int, StackAxis("Along axis")] = 0,
    smoothing: Annotated[
        float,
        Number(
            "Smoothing", "Over about this many planes, brightness is evened out.", slider=(0.5, 30)
        ),
    ] = 5.0,
    model: options.Model = "gain",
    dark: options.Dark = 0,
    reach: Annotated[float | None, Number("Reach", unset="automatic", rare=True)] = None,
) -> Array:
    """Steady the brightness of a time series or a z-stack, even where it flickers unevenly.

    Parameters
    ----------
    stack : array
        Each channel is steadied apart. Blank planes are left as they are.
    axis : int
        The axis along which it flickers, counted on the array as given. The default `axes`
        pass over it.
    smoothing : float
        The standard deviation, in planes, of the smoothing along `axis`. Slower changes stay.
    reach : float, optional
        Detail finer than this many pixels is each plane's own. By default a twentieth of the
        longest side; infinity gives one correction to a whole plane.

    Returns
    -------
    array
        The steadied stack. To autograd, the correction is a constant.

    References
    ----------
    .. [1] M. Kazhdan et al., "Gradient-Domain Processing for Large EM Image Stacks", 2013.

    Examples
    --------
    >>> stack = np.uint16([100, 100, 120, 100, 100])[:, None, None] * np.uint16([[1, 2]])
    >>> deflicker(stack, model="offset", reach=np.inf)[2]
    array([[ 90, 210]], dtype=uint16)
    """
    radius, lighting, reach = (
        _support({"smoothing": smoothing}),
        Lighting.of(model, dark),
        job.reach(reach),
    )
    shape, along = job.layout.solved_shape, job.layout.batch.index(axis)

    width = max(min(reach or math.inf, job.reach(None) or 0) / 2, _LEAST_CELL)
    cells = Cells.of(shape, [width / step for step in job.spacing])
    steps = np.multiply(job.spacing, shape) / cells.counts
    equation = Equation(cells.counts, tuple(steps.tolist()), reach=reach)
    steadying = Steadying(lighting, float(smoothing), radius, equation)

    # What a plane needs travels with it, as a companion that lies in its corner.
    companion, read = (_lazy_changes if is_lazy(job.image) else _changes)(
        job, cells, steadying, along
    )

    def enlarged(box: Box, _: Values, coarse: Values) -> Values:
        return cells.enlarged(box, coarse)

    def procedure(plane: Plane, padded: Array) -> Array:
        coarse = derived(padded, read, padded[(..., *whole_box(cells.counts))])
        return lighting.raised(enlarged, plane.values, given=(coarse,))

    return job.run(procedure, None, Placed(companion, (0,) * len(shape)))


def _means(plane: Array, cells: Cells, dtype: Any) -> Values:
    """The cells' means for ``(channels, *solved)`` in memory."""
    return cells.means(surveyed(cells.sums, plane)).astype(dtype)


def _changes(job: Job, cells: Cells, steadying: Steadying, along: int) -> tuple[Array, _Reader]:
    """Each plane's number, and the way to its change. Only the means nearby are ever held."""
    colours, radius, ndim = job.colours, steadying.radius, len(cells.shape)
    batch = colours.shape[: -ndim - 1]

    @functools.lru_cache((2 * radius + 2) * math.prod(batch[along + 1 :]))
    def means(*index: int) -> Values:
        return _means(colours[index], cells, numpy_dtype(job.working))

    def change(corner: Array) -> Values:
        index = [int(i) for i in np.unravel_index(int(corner.flatten()[0]), batch)]
        own = index[along]
        near = range(max(own - radius, 0), min(own + radius + 1, batch[along]))
        window = [means(*index[:along], each, *index[along + 1 :]) for each in near]
        return steadying.changes(window, own - near.start)

    return np.arange(math.prod(batch)).reshape(*batch, *[1] * (ndim + 1)), change


def _lazy_changes(
    job: Job, cells: Cells, steadying: Steadying, along: int
) -> tuple[Array, _Reader]:
    """The changes themselves, which dask works out for the planes that are asked for."""
    colours, dtype, ndim = job.colours, numpy_dtype(job.working), len(cells.shape)
    *batch, channels = colours.shape[:-ndim]
    coarse = (channels, *cells.counts)
    if fits_a_task(colours, ndim + 1, dtype.itemsize):
        planes = colours.rechunk((*[1] * len(batch), *[-1] * (ndim + 1)))
        chunks = (*planes.chunks[: len(batch)], *((n,) for n in coarse))

        def survey(block: Values, window: Box) -> Values:
            return _means(block[(0,) * len(batch)], cells, dtype)[(None,) * len(batch)]

        means = map_tasks("cells", survey, planes, chunks=chunks, dtype=dtype)
    else:
        parts = (surveyed(cells.sums, colours[index]) for index in np.ndindex(*batch))
        each = [da.from_delayed(derived(colours, cells.means, p), coarse, float) for p in parts]
        means = da.stack(each).reshape(*batch, *coarse).astype(dtype)

    # Each task gets its plane's neighbours as shifted views; beyond the ends they are missing.
    means, radius = np.moveaxis(means, along, 0), min(steadying.radius, batch[along] - 1)
    beyond = [da.full_like(means[:1], np.nan)] * radius
    padded = da.concatenate([*beyond, means, *beyond])
    shifted = (padded[first : first + len(means)] for first in range(2 * radius + 1))

    def task(*planes: Values, window: Box) -> Values:
        return steadying.changes(planes, radius)

    return np.moveaxis(map_tasks("steady", task, *shifted, dtype=dtype), 0, along), to_numpy
