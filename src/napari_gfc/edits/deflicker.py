"""Deflickering: each plane keeps its own gradients, and takes its low frequencies from the stack.

After Kazhdan et al., "Gradient-domain processing for large EM image stacks". With ``u`` a
plane's levels and ``s`` the stack smoothed along its axis, the change ``d`` minimises
``|∇d|² + (u + d − s)² / reach²``. It has no fine detail, so it is solved on coarse cells.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np

from napari_gfc.arrays import checks
from napari_gfc.arrays.boxes import Placed, whole_box
from napari_gfc.arrays.devices import Device
from napari_gfc.arrays.dtypes import numpy_dtype
from napari_gfc.arrays.kinds import Array, Box, as_array, is_lazy, to_numpy
from napari_gfc.arrays.layout import Axes, ChannelAxis, Layout, Spacing
from napari_gfc.chunked.pieces import Values, derived, surveyed
from napari_gfc.chunked.planewise import Progress
from napari_gfc.chunked.tasks import fits_a_task, map_tasks
from napari_gfc.lighting.cells import Cells
from napari_gfc.lighting.flicker import Steadying
from napari_gfc.lighting.model import Lighting
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane
from napari_gfc.solver.equation import Equation

_LEAST_CELL = 4  # Pixels. Smaller cells hold only noise.

_Reader = Callable[[Array], Values]


def support(smoothing: float) -> int:
    """How many planes on each side a plane of `deflicker`'s result depends on."""
    return math.ceil(
        3 * checks.number("smoothing", checks.positive("smoothing", smoothing), 0.01, 1e4)
    )


def deflicker(
    stack: Array,
    *,
    axis: int = 0,
    smoothing: float = 5.0,
    model: str = "gain",
    dark: float = 0,
    reach: float | None = None,
    axes: Axes = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    dtype: Any = None,
    device: Device = None,
    progress: Progress = None,
) -> Array:
    """Steady the brightness of a time series or a z-stack, even where it flickers unevenly.

    Parameters
    ----------
    stack : array
        Each channel is steadied apart. Blank planes are left as they are.
    axis : int
        The axis along which it flickers, counted on the array as given.
    smoothing : float
        The standard deviation, in planes, of the smoothing along `axis`. Slower changes stay.
    model : {"gain", "offset"}
        Whether flicker multiplies ``stack − dark`` or adds to it.
    dark : float
        What the camera reads without light.
    reach : float, optional
        Detail finer than this many pixels is each plane's own. By default a twentieth of the
        longest side; infinity gives one correction to a whole plane.
    axes, spacing, channel_axis, dtype, device, progress
        As for every edit, except that the default `axes` pass over `axis`.

    Returns
    -------
    array
        The steadied stack. To autograd, the correction is a constant.

    Examples
    --------
    >>> stack = np.uint16([100, 100, 120, 100, 100])[:, None, None] * np.uint16([[1, 2]])
    >>> deflicker(stack, model="offset", reach=np.inf)[2]
    array([[ 90, 210]], dtype=uint16)
    """
    axis, axes = _split_axes(as_array("stack", stack).shape, axis, axes, channel_axis)
    job = Job(stack, axes, spacing, channel_axis, dtype, device, progress, name="stack")
    radius, lighting, reach = support(smoothing), Lighting.of(model, dark), job.reach(reach)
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


def _split_axes(
    shape: tuple[int, ...], axis: Any, axes: Axes, channel_axis: ChannelAxis
) -> tuple[int, tuple[int, ...]]:
    """The axis that flickers, and those of a plane."""
    layout = Layout.of("stack", shape, axes, channel_axis)
    number = checks.whole("axis", axis)
    free = [a for a in range(len(shape)) if a != layout.channel]
    if not -len(shape) <= number < len(shape) or number % len(shape) not in free:
        raise ValueError(
            f"axis is {number}, but stack has shape {tuple(shape)}; it must be one of {free}, "
            "the axes that do not hold channels"
        )
    number %= len(shape)
    solved = tuple(a for a in free if a != number)[-2:] if axes is None else layout.solved
    if not solved or number in solved:
        raise ValueError(
            f"axis is {axis}, axes is {axes!r} and stack has shape {tuple(shape)}; "
            "the planes need axes of their own, apart from the one that flickers"
        )
    return number, solved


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
