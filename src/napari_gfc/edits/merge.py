"""Merging the gradient with an edge map, and painting; `stylising.merging` has the mathematics."""

from collections.abc import Mapping, Set
from dataclasses import replace
from typing import Annotated, Any

from napari_gfc.arrays.kinds import Array, Work
from napari_gfc.catalogue.parameters import Choice, Number, Switch
from napari_gfc.edges import thinning
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Maker, Plane
from napari_gfc.stylising import guidance, painting
from napari_gfc.stylising.merging import Merger
from napari_gfc.stylising.methods import Method

BRUSH = Choice(
    "Brush",
    "Oil lays strokes along the shapes, and keeps small features. Flat keeps only outlines.",
    choices={"auto": "Automatic", "oil": "Oil", "flat": "Flat"},
    rare=True,
)


def _usual_brush(method: str, ndim: int, edges_given: bool, detail: object) -> str:
    oil = method == "stable" and ndim == 2 and not (edges_given and detail is None)
    return "oil" if oil else "flat"


def settled(parameters: Mapping[str, Any], roles: Set[str], ndim: int) -> dict[str, Any]:
    """Make explicit what depends on the whole image, or on whether edges were given."""
    explicit = guidance.settled(parameters, roles, ndim)
    if explicit.get("brush", "auto") == "auto":
        given = "edges" in roles or callable(parameters.get("detector"))
        method, detail = parameters.get("method", "stable"), parameters.get("detail")
        explicit["brush"] = _usual_brush(method, ndim, given, detail)
    return explicit


def from_format_1(parameters: Mapping[str, Any], roles: Set[str]) -> dict[str, Any]:
    """Format 1 knew only the flat painting."""
    return {**guidance.from_format_1(parameters, roles), "brush": "flat"}


@edit(
    title="Merge edges (GDM)",
    command="merge",
    suffix="merged",
    copies_with={"paint": 15},
    migrate=from_format_1,
    settle=settled,
)
def merge_edges(
    job: Job,
    edges: options.Edges = None,
    alpha: Annotated[float, Number("Edge weight α", low=0, high=1, slider=(0, 1))] = 0.5,
    *,
    paint: Annotated[bool, Switch("Painting effect")] = False,
    brush: Annotated[str, BRUSH] = "auto",
    detail: options.DetailSize = None,
    detector: options.Detector = "auto",
    mask: options.Mask = None,
    value_range: options.ValueRange = None,
    method: options.MethodName = "stable",
    reach: options.Reach = None,
) -> Array:
    """Raise the contrast between objects and lower the texture within them.

    The gradient's length is replaced by a geometric mean of itself and an edge map. Both are
    judged on a copy reduced by `detail`, and the solve is at full size.

    Parameters
    ----------
    alpha : float
        The weight of the edges against the gradient, from 0 (the input) to 1. In an oil
        painting, the length of the strokes.
    paint : bool
        Give the look of a painting.
    brush : {"auto", "oil", "flat"}
        The kind of painting. "oil" lays strokes along the shapes of a plane, and keeps small
        features such as eyes; its default `reach` is 8 times `detail`. "flat" is the paper's:
        patches of colour between thinned edges. "auto" is "oil", except in volumes, for
        ``method="published"``, and if `edges` is given without a `detail`.

    Returns
    -------
    array
        The edited image.

    References
    ----------
    .. [1] D. Beaini et al., "Fast and Optimal Laplacian Solver for Gradient-Domain Image Editing
       using Green Function Convolution", section 3.2.4.

    Examples
    --------
    >>> merge_edges(np.uint8([10, 30, 10, 90, 70, 90]), [0, 0, 1, 0, 0, 0], reach=np.inf)
    array([15, 15, 15, 85, 85, 85], dtype=uint8)
    >>> from skimage import data
    >>> merge_edges(data.chelsea(), paint=True).shape
    (300, 451, 3)
    """
    solver, ndim = Method.of(job, method, reach), len(job.spacing)
    given = edges is not None or callable(detector)
    scale = guidance.read_detail(job, detail, auto=solver.stable and not given)
    merger = Merger(alpha, job.span(value_range), solver, scale)
    if brush == "auto":
        brush = _usual_brush(method, ndim, given, detail)
    if not paint:
        procedure, margin = merger.merged, 1
    elif brush == "flat":
        procedure, margin = merger.flat_painting, thinning.HALO + 2
    elif ndim == 2:
        if reach is None:
            merger = replace(merger, method=replace(solver, reach=painting.REACH * scale.factor))
        procedure, margin = merger.oil_painting, painting.MARGIN
    else:
        raise ValueError(f"brush is 'oil', which takes 2 axes, not {ndim}; use 'flat'")
    if alpha == 0:
        procedure = _unchanged
    return guidance.run_with_edges(job, procedure, edges, detector, mask, scale, margin)


def _unchanged(plane: Plane, edges: Maker) -> Work:
    return plane.values
