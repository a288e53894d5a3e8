"""Deflickering: each plane keeps its own gradients, and takes its level from the stack."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np

from napari_gfc.arrays import checks
from napari_gfc.arrays.indexing import Box
from napari_gfc.arrays.kinds import Array
from napari_gfc.catalogue.parameters import Number, Role, StackAxis, Switch
from napari_gfc.catalogue.tools import Tool
from napari_gfc.chunked.pieces import Values
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane
from napari_gfc.repairs.cells import Cells
from napari_gfc.repairs.correction import Estimate, Factors, Rendering
from napari_gfc.repairs.declaring import repair
from napari_gfc.repairs.flicker.evidence import MOST_DEGREE
from napari_gfc.repairs.flicker.findings import findings
from napari_gfc.repairs.flicker.levels import Steadying
from napari_gfc.repairs.flicker.lighting import lightings_of
from napari_gfc.repairs.flicker.series import radius_of
from napari_gfc.repairs.flicker.stack import Changes
from napari_gfc.repairs.flicker.survey import cell_means, cells_for
from napari_gfc.repairs.model import Lighting, factors
from napari_gfc.repairs.options import EstimatedDark, FittedModel
from napari_gfc.solver.equation import Equation

_LEAST_PREVIEWED = 64  # Planes on each side, from which a preview judges the flicker.
_DARKENED = 0.85  # Bleaching is not undone by a smaller gain than this for most planes.
_SPAN = 2 / 3  # A background must span this share of each axis to show a tilt.

_SMOOTHING = Number(
    "Smoothing", "Over up to this many planes, brightness is evened out.", slider=(0.5, 30)
)
_REFERENCE = Number(
    "Reference plane",
    "The plane whose brightness holds, or a range: 10,20 is planes 10 to 19.",
    several="N|START,STOP",
    rare=True,
)
_BACKGROUND = Role(
    "Background",
    "Measure the flicker only here.",
    content="mask",
    layers=("labels", "shapes", "image"),
    nothing="Everywhere",
    rare=True,
)


def _checked(smoothing: float) -> float:
    return checks.number("smoothing", checks.positive("smoothing", smoothing), 0.01, 1e4)


def _support(parameters: Mapping[str, Any]) -> int | None:
    if parameters.get("bleaching") or parameters.get("reference") is not None:
        return None
    return max(2 * radius_of(_checked(parameters["smoothing"])), _LEAST_PREVIEWED)


def _migrate(parameters: dict[str, Any], _: set[str]) -> dict[str, Any]:
    return {"axis": 0, "model": "gain", "dark": 0, **parameters, "keep_events": False}


@repair(
    repair="flicker",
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
    tools=(Tool("Deflicker", "microscopy", "flicker", rank=3, quick_up_to=32),),
)
def deflicker(
    job: Annotated[Job, Role("Stack", "The planes that flicker.", name="stack")],
    *,
    axis: Annotated[int | None, StackAxis("Along axis")] = None,
    bleaching: Annotated[bool, Switch("Undo bleaching too")] = False,
    smoothing: Annotated[float, _SMOOTHING] = 5.0,
    model: FittedModel = "auto",
    dark: EstimatedDark = None,
    reach: Annotated[float | None, Number("Reach", unset="automatic", rare=True)] = None,
    keep_events: Annotated[bool, Switch("Keep the specimen's changes", rare=True)] = True,
    reference: Annotated[int | Sequence[int] | None, _REFERENCE] = None,
    background: Annotated[Array | None, _BACKGROUND] = None,
) -> Estimate:
    """Steady the brightness of a time series or a z-stack.

    A plane gets one gain, unless uneven flicker is evident, and a steady stack gets none. The gain
    is measured in the quiet parts of each plane, and only changes that alternate, or that all
    parts share, count as flicker.

    Parameters
    ----------
    stack : array
        Each channel is steadied apart. Blank planes are left as they are. A lazy stack is read
        once at the call, and the result is lazy.
    axis : int, optional
        The axis along which it flickers, counted on the array as given. By default the first
        axis of the stack that is longer than 1. The default `axes` pass over it.
    bleaching : bool
        Also remove the slow loss of brightness, and bring every plane to the level of the first
        that is properly exposed. If the specimen stays in place, parts that fade at different
        rates get different gains.
    smoothing : float
        The standard deviation, in planes, of the smoothing along `axis`. Slower changes stay.
    reach : float, optional
        Detail finer than this many pixels is each plane's own. By default a twentieth of the
        longest side; infinity gives one correction to a whole plane.
    keep_events : bool
        Leave alone what the specimen may have done itself, such as a steep decay or a cell that
        flashes. Otherwise all that is quicker than `smoothing` and wider than `reach` is removed.
    reference : int, range or (int, int), optional
        The plane whose level holds; or several, as ``(start, stop)``, whose mean level does.
    background : array, optional
        A mask of where to measure, such as an empty area. It broadcasts like any mask.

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
    >>> deflicker(stack)[2]
    array([[100, 200]], dtype=uint16)
    """
    smoothing, reach = _checked(smoothing), job.reach(reach)
    dark = None if dark is None else checks.number("dark", dark)
    along, planes = job.layout.batch.index(axis), job.layout.shape[axis or 0]
    holds = _planes(reference, planes)
    if planes == 1:
        warnings.warn(f"axis {axis} has a single plane, so nothing was changed", stacklevel=4)

    cells = cells_for(job, reach, planes)
    surveys = cell_means(job, cells, job.place("background", background))
    means, measured = (_as_series(each, along, cells) for each in surveys)
    if background is not None and np.isnan(measured).all():
        raise ValueError("background holds no pixel that is known; paint it on the stack")
    degree = _degree(measured, reach, masked=background is not None)
    steps = np.multiply(job.spacing, cells.steps).tolist()
    equation = Equation(cells.counts, tuple(steps), reach=reach)
    steadying = Steadying(smoothing, equation, keep_events, degree)
    lightings, darks = lightings_of(means, model, dark, bleaching=bleaching)
    changes = [
        [
            Changes.of(own, part, lighting, steadying, bleaching=bleaching, reference=holds)
            for own, part in zip(means[channel], measured[channel], strict=True)
        ]
        for channel, lighting in enumerate(lightings)
    ]
    flat = means.reshape(*means.shape[:3], -1)
    found = findings(flat, changes, lightings, darks, bleaching=bleaching)
    if holds is not None:
        if all(each.blank[holds].all() for channel in changes for each in channel):
            raise ValueError(f"reference is {reference!r}, which is blank; choose another plane")
        found["reference"] = [holds.start, holds.stop]
    elif bleaching:
        _warn_if_darkened(found["profile"], lightings)
    return _estimate(job, along, cells, changes, lightings, found)


def _planes(reference: Any, count: int) -> range | None:
    """Read the argument ``reference``."""
    if reference is None:
        return None
    if isinstance(reference, slice):
        reference = range(count)[reference]
    if isinstance(reference, range):
        ends = [reference.start, reference.stop if reference.step == 1 else reference.start]
    elif np.ndim(reference):
        pair = checks.several("reference", reference, 2, "its start and its stop")
        ends = [checks.whole("an end of reference", end) for end in pair]
    else:
        plane = checks.whole("reference", reference)
        plane += count if plane < 0 else 0
        ends = [plane, plane + 1]
    if not 0 <= ends[0] < ends[1] <= count:
        raise ValueError(
            f"reference is {reference!r}, but the stack has {count} planes; it must be one of "
            "them, or (start, stop) of a run of them"
        )
    return range(*ends)


def _as_series(means: Values, along: int, cells: Cells) -> Values:
    """``(*batch, channels, *cells)`` as ``(channels, series, planes, *cells)``."""
    channel = means.ndim - len(cells.counts) - 1
    moved = np.moveaxis(means, (channel, along), (0, channel))
    return moved.reshape(len(moved), -1, *moved.shape[channel:])


def _degree(measured: Values, reach: float | None, *, masked: bool) -> int:
    """The highest degree of uneven flicker that can be measured."""
    if reach is None:
        return 0
    if not masked:
        return MOST_DEGREE
    known = ~np.isnan(measured).all((0, 1, 2))
    spans = (np.ptp(places) + 1 for places in np.nonzero(known))
    return int(all(span >= _SPAN * n for span, n in zip(spans, known.shape, strict=True)))


def _warn_if_darkened(profile: dict[str, Values], lightings: list[Lighting]) -> None:
    darks = np.array([[each.dark] for each in lightings])
    before, after = profile["before"] - darks, profile["after"] - darks
    if (np.mean((before > 0) & (after < _DARKENED * before), 1) > 0.5).any():
        warnings.warn(
            "bleaching=True darkens most of this stack, because its first plane is dimmer than "
            "they are; give a reference plane, or leave bleaching off",
            stacklevel=5,
        )


def _estimate(
    job: Job,
    along: int,
    cells: Cells,
    changes: list[list[Changes]],
    lightings: list[Lighting],
    found: dict[str, Any],
) -> Estimate:
    """Lay the changes of each channel and series out as the job's planes are."""
    batch = job.stored.shape[: len(job.layout.batch)]
    counts = cells.counts if found["kind"] == "uneven" else (1,) * len(cells.counts)
    every = [
        np.broadcast_to(each.on_cells, (batch[along], math.prod(counts)))
        for channel in changes
        for each in channel
    ]
    others = (*batch[:along], *batch[along + 1 :])
    table = np.array(every, np.float32).reshape(len(changes), *others, batch[along], *counts)
    table = np.moveaxis(table, (0, len(batch)), (len(batch), along))
    darks = np.reshape([each.dark for each in lightings], (-1, *[1] * len(counts)))
    gain = lightings[0].gain

    def work(box: Box, _: Values, coarse: Values) -> Factors:
        return factors(cells.enlarged(box, coarse) if coarse[0].size > 1 else coarse, darks, gain)

    def rendering(index: tuple[int, ...], plane: Plane) -> Rendering | None:
        return Rendering(work, (plane.values,), (table[index],)) if table[index].any() else None

    if found["kind"] == "uneven":
        return Estimate(rendering, lambda: found)
    arrays = (np.broadcast_to(each, table.shape) for each in factors(table, darks, gain))
    return Estimate(rendering, lambda: found, arrays=(next(arrays), next(arrays)))
