"""Removing stripes: light-sheet shadows, FIB curtains and scan lines."""

import math
from typing import Annotated, Any

import dask
import numpy as np

from napari_gfc.arrays import checks
from napari_gfc.arrays.boxes import Placed
from napari_gfc.arrays.indexing import Box
from napari_gfc.arrays.kinds import Array, cropped, is_lazy, to_numpy
from napari_gfc.catalogue.parameters import Number
from napari_gfc.catalogue.tools import Tool
from napari_gfc.chunked.pieces import Values, call_or_delay
from napari_gfc.pipeline import options
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane
from napari_gfc.pipeline.stacks import require_planes
from napari_gfc.repairs.correction import Estimate, Factors, Rendering, region
from napari_gfc.repairs.declaring import repair
from napari_gfc.repairs.model import factors
from napari_gfc.repairs.options import EstimatedDark, FittedModel, Shared
from napari_gfc.repairs.reading import Index, planes_of
from napari_gfc.repairs.stripes.blocks import Blocks
from napari_gfc.repairs.stripes.findings import Removed, findings
from napari_gfc.repairs.stripes.geometry import Direction
from napari_gfc.repairs.stripes.planes import Destriping
from napari_gfc.repairs.stripes.sharing import Settings, Stack

# The sample from which a stack is judged has up to this many planes, and about this many samples.
_MOST_SAMPLED, _SAMPLE_SIZE, _LEAST_SAMPLED = 24, 2**25, 2

_ANGLE = Number(
    "Angle",
    "In degrees, anticlockwise: 90 is down the columns, and 180 is along the rows.",
    low=-360,
    high=360,
    unset="automatic",
    decimals=2,
)


@repair(
    title="Remove stripes",
    command="stripes",
    suffix="destriped",
    ignores_fill=True,
    shows_correction=True,
    volumes=False,
    copies=3,
    global_solve=False,
    tools=(Tool("Remove stripes", "microscopy", "stripes", rank=2, quick_up_to=8),),
)
def remove_stripes(
    job: Job,
    *,
    angle: Annotated[float | None, _ANGLE] = None,
    model: FittedModel = "auto",
    dark: EstimatedDark = None,
    reach: Annotated[float | None, Number("Reach", unset="automatic", rare=True)] = None,
    mask: options.Mask = None,
    shared: Shared = None,
) -> Estimate:
    """Remove stripes, such as light-sheet shadows, FIB curtains and scan lines.

    The gradient across the stripes is averaged along them, shrunk by its own noise, and
    integrated. How long, wide and strong they are is read from the image.

    Parameters
    ----------
    image : array
        A plane or a stack of planes, so there must be two solved axes. Of a lazy stack, a sample
        of planes is read at the call.
    angle : float, optional
        The stripes' direction in degrees, anticlockwise from the rows, on the grid of pixels.
        By default it is found, also for stripes that fan out, and a plane that shows none stays
        as it is.
    reach : float, optional
        Bands wider than about this many pixels are kept. By default it is a fourteenth of their
        length, which is also the most.

    Returns
    -------
    array
        The repaired image. To autograd, the correction is a constant.

    References
    ----------
    .. [1] B. Münch et al., "Stripe and ring artifact removal with combined wavelet-Fourier
       filtering", Optics Express 17, 2009. The usual method, which this is measured against.

    Examples
    --------
    >>> random = np.random.default_rng(0)
    >>> lines = random.normal(1000, 50, (256, 1)) + random.normal(0, 5, (256, 256))
    >>> bool(remove_stripes(lines).std() < lines.std() / 3)
    True
    """
    require_planes(job.layout)
    settings = Settings(
        angle,
        model,
        None if dark is None else checks.number("dark", dark),
        None if reach is None else checks.reach_of(reach),
        shared,
        rgb=job.layout.channels == 3 and job.layout.channel == job.image.ndim - 1,
    )
    inside, lazy = job.place("mask", mask), is_lazy(job.image)
    sample = _sample(job, inside)
    own = {index: settings.direction_in(plane) for index, plane in sample.items()}
    stack = Stack.of(list(sample.values()), list(own.values()), settings, job.layout.channels)
    removed: dict[Index, Removed] = {}

    def destriping_of(index: Index, plane: Array) -> Destriping | None:
        if settings.shared and stack.common:
            return stack.common
        return stack.for_plane(
            own[index] if index in own else settings.direction_in(plane), settings
        )

    def rendering(index: Index, plane: Plane) -> Rendering | None:
        # A plane too large for one task is read now, because its direction shapes the graph.
        values = _hidden(plane.values, plane.inside)
        if (destriping := destriping_of(index, values)) is None:
            return None
        stripes, record = _stripes(destriping, values)
        if not is_lazy(values) and record is None:
            return None
        if not lazy:
            removed[index] = record
        return _rendering(destriping, plane, stripes)

    planes = math.prod(job.stored.shape[:-3])
    if lazy:  # No plane is rendered before the call returns, so the sample must tell.
        records = ((i, _record(destriping_of(i, each), each)) for i, each in sample.items())
        removed = {index: record for index, record in records if record}
    judged = len(sample) if lazy else planes
    return Estimate(
        rendering,
        lambda: findings(
            stack, list(removed.values()), judged, sample=judged < planes, given=angle is not None
        ),
        mask=inside,
        shared=bool(shared and (inside is None or math.prod(inside.values.shape[:-3]) == 1)),
    )


def _sample(job: Job, mask: Placed | None) -> dict[Index, Array]:
    """Planes from all through the stack, cut to the mask's region, with NaN outside the mask."""
    if (box := region(job, mask)) is None:
        return {}
    batch, size = job.stored.shape[:-3], math.prod(job.stored.shape[-3:])
    count = min(math.prod(batch), _MOST_SAMPLED, max(_SAMPLE_SIZE // size, _LEAST_SAMPLED))
    numbers = (np.arange(count) + 0.5) * math.prod(batch) // count
    indices = [tuple(map(int, np.unravel_index(int(number), batch))) for number in numbers]
    sample = {}
    for index, plane in planes_of(job, indices):
        inside = None if mask is None else mask.plane(index).within(box).values
        sample[index] = _hidden(cropped(plane, box), inside)
    return sample


def _hidden(values: Array, inside: Array | None) -> Array:
    """A plane in NumPy or dask, with NaN outside the mask."""
    values = values if is_lazy(values) else to_numpy(values)
    if inside is None:
        return values
    inside = inside if is_lazy(inside) and is_lazy(values) else to_numpy(inside)
    return np.where(inside != 0, values, np.float32(np.nan))


def _stripes(destriping: Destriping, values: Array) -> tuple[Any, Any]:
    """The levels of each channel's stripes, and their record if there are any; maybe delayed."""
    upright = destriping.in_rows(values)
    geometry = destriping.direction.through(upright.shape)

    def record(channels: list[Blocks], stripes: list[Values | None]) -> Removed | None:
        if all(each is None for each in stripes):
            return None
        return Removed.of(destriping.direction, geometry, channels, stripes, destriping.lightings)

    channels = destriping.survey(upright)
    stripes = call_or_delay(upright, destriping.stripes, geometry, channels)
    return stripes, call_or_delay(upright, record, channels, stripes)


def _record(destriping: Destriping | None, values: Array) -> Removed | None:
    return dask.compute(_stripes(destriping, values)[1])[0] if destriping else None


def _rendering(destriping: Destriping, plane: Plane, stripes: Any) -> Rendering:
    direction: Direction = destriping.direction
    upright = destriping.in_rows(plane.values)
    geometry, gain = direction.through(upright.shape), destriping.lightings[0].gain
    darks = np.reshape([each.dark for each in destriping.lightings], (-1, 1, 1))

    def work(box: Box, _: Values, stripes: list[Values | None]) -> Factors:
        levels = [
            np.zeros((1, 1), np.float32) if s is None else geometry.rendered(box[0], s)
            for s in stripes
        ]
        return factors(-np.array(np.broadcast_arrays(*levels)), darks, gain)

    return Rendering(work, (upright,), (stripes,), transposed=direction.turned)
