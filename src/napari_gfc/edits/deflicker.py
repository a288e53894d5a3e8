"""Deflickering: each plane keeps its own gradients, and takes its level from the stack."""

import functools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import dask.array as da
import numpy as np

from napari_gfc.arrays import checks
from napari_gfc.arrays.boxes import Placed
from napari_gfc.arrays.dtypes import numpy_dtype
from napari_gfc.arrays.indexing import Box, whole_box
from napari_gfc.arrays.kinds import Array, Work, cropped, is_lazy, to_numpy
from napari_gfc.catalogue.parameters import Number, Role, StackAxis, Switch
from napari_gfc.chunked.pieces import Values, derived, surveyed
from napari_gfc.chunked.tasks import fits_a_task, map_tasks
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane
from napari_gfc.repairs.cells import Cells
from napari_gfc.repairs.flicker.levels import Steadying
from napari_gfc.repairs.model import Lighting
from napari_gfc.solver.equation import Equation

_LEAST_CELL = 4  # Pixels. Smaller cells hold only noise.

_Reader = Callable[[Array], Values]


def _radius(smoothing: float) -> int:
    """How many planes on each side are smoothed with a plane."""
    return math.ceil(
        3 * checks.number("smoothing", checks.positive("smoothing", smoothing), 0.01, 1e4)
    )


def _support(parameters: Mapping[str, Any]) -> int | None:
    return None if parameters.get("bleaching") else _radius(parameters["smoothing"])


def _migrate(parameters: dict[str, Any], _: set[str]) -> dict[str, Any]:
    return {"axis": 0, **parameters, "keep_events": False}


@edit(
    title="Deflicker",
    command="deflicker",
    suffix="deflickered",
    ignores_fill=True,
    shows_correction=True,
    volumes=False,
    copies=3,
    global_solve=False,
    support=_support,
    migrate=_migrate,
)
def deflicker(
    job: Annotated[Job, Role("Stack", "The planes that flicker.", name="stack")],
    *,
    axis: Annotated[int | None, StackAxis("Along axis")] = None,
    bleaching: Annotated[bool, Switch("Undo bleaching too")] = False,
    smoothing: Annotated[
        float,
        Number(
            "Smoothing", "Over about this many planes, brightness is evened out.", slider=(0.5, 30)
        ),
    ] = 5.0,
    model: options.Model = "gain",
    dark: options.Dark = 0,
    reach: Annotated[float | None, Number("Reach", unset="automatic", rare=True)] = None,
    keep_events: Annotated[bool, Switch("Keep the specimen's changes", rare=True)] = True,
) -> Array:
    """Steady the brightness of a time series or a z-stack, even where it flickers unevenly.

    Parameters
    ----------
    stack : array
        Each channel is steadied apart. Blank planes are left as they are.
    axis : int, optional
        The axis along which it flickers, counted on the array as given. By default the first
        axis of the stack that is longer than 1. The default `axes` pass over it.
    bleaching : bool
        Also remove the slow loss of brightness, and bring every plane to the level of the first.
        If the specimen stays in place, parts that fade at different rates get different gains.
    smoothing : float
        The standard deviation, in planes, of the smoothing along `axis`. Slower changes stay.
    reach : float, optional
        Detail finer than this many pixels is each plane's own. By default a twentieth of the
        longest side; infinity gives one correction to a whole plane.
    keep_events : bool
        Leave alone a steep decay, and changes that have an outline, such as a cell that flashes.
        Otherwise all that is quicker than `smoothing` and wider than `reach` counts as flicker.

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
    radius, lighting, reach = _radius(smoothing), Lighting.of(model, dark), job.reach(reach)
    shape, along = job.layout.solved_shape, job.layout.batch.index(axis)
    if job.layout.shape[job.layout.batch[along]] == 1:
        warnings.warn(f"axis {axis} has a single plane, so nothing was changed", stacklevel=3)

    width = max(min(reach or math.inf, job.reach(None) or 0) / 2, _LEAST_CELL)
    cells = Cells.of(shape, [width / step for step in job.spacing])
    steps = np.multiply(job.spacing, shape) / cells.counts
    equation = Equation(cells.counts, tuple(steps.tolist()), reach=reach)
    steadying = Steadying(lighting, float(smoothing), radius, equation, keep_events)

    # What a plane needs travels with it, as a companion that lies in its corner.
    changes = _lazy_changes if is_lazy(job.image) else _changes
    companion, read = changes(job, cells, steadying, along, bleaching)

    def enlarged(box: Box, _: Values, coarse: Values) -> Values:
        return cells.enlarged(box, coarse)

    def procedure(plane: Plane, padded: Work) -> Work:
        coarse = derived(padded, read, cropped(padded, whole_box(cells.counts)))
        return lighting.raised(enlarged, plane.values, given=(coarse,))

    return job.run(procedure, None, Placed(companion, (0,) * len(shape)))


def _means(plane: Array, cells: Cells, dtype: Any) -> Values:
    """The cells' means for ``(channels, *solved)`` in memory."""
    return cells.means(surveyed(cells.sums, plane)).astype(dtype)


def _changes(
    job: Job, cells: Cells, steadying: Steadying, along: int, bleaching: bool
) -> tuple[Array, _Reader]:
    """Each plane's number, and a function from that to its change. It holds only nearby means."""
    radius, ndim = steadying.radius, len(cells.shape)
    batch = job.stored.shape[: -ndim - 1]

    @functools.lru_cache((2 * radius + 2) * math.prod(batch[along + 1 :]))
    def means(*index: int) -> Values:
        return _means(job.plane(index), cells, numpy_dtype(job.working))

    def window(own: int, others: tuple[int, ...]) -> list[Values]:
        near = range(max(own - radius, 0), min(own + radius + 1, batch[along]))
        return [means(*others[:along], each, *others[along:]) for each in near]

    @functools.lru_cache(math.prod(batch[along + 1 :]))
    def first(others: tuple[int, ...]) -> Values | None:
        return steadying.first(window(0, others)) if bleaching else None

    def change(corner: Array) -> Values:
        index = [int(i) for i in np.unravel_index(int(corner.flatten()[0]), batch)]
        own, others = index.pop(along), tuple(index)
        return steadying.changes(window(own, others), min(own, radius), first(others))

    return np.arange(math.prod(batch)).reshape(*batch, *[1] * (ndim + 1)), change


def _lazy_changes(
    job: Job, cells: Cells, steadying: Steadying, along: int, bleaching: bool
) -> tuple[Array, _Reader]:
    """The changes themselves, which dask works out for the planes that are asked for."""
    colours, dtype, ndim = da.asarray(job.colours), numpy_dtype(job.working), len(cells.shape)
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
    means, radius = da.moveaxis(means, along, 0), min(steadying.radius, batch[along] - 1)
    beyond = [da.full_like(means[:1], np.nan)] * radius
    padded = da.concatenate([*beyond, means, *beyond])
    inputs = [padded[start : start + len(means)] for start in range(2 * radius + 1)]

    def first(*planes: Values, window: Box) -> Values:
        return steadying.first(planes)

    def task(*planes: Values, window: Box) -> Values:
        return steadying.changes(planes[: 2 * radius + 1], radius, *planes[2 * radius + 1 :])

    if bleaching:
        inputs.append(
            map_tasks("first", first, *(each[:1] for each in inputs[radius:]), dtype=dtype)
        )
    return da.moveaxis(map_tasks("steady", task, *inputs, dtype=dtype), 0, along), to_numpy
