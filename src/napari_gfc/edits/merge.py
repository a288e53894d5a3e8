"""Merging the gradient with an edge map, and painting; `stylising.merging` has the mathematics."""

from collections.abc import Callable, Mapping, Set
from dataclasses import replace
from typing import Annotated, Any

from napari_gfc.arrays import checks
from napari_gfc.arrays.kinds import Array, Work, as_array
from napari_gfc.catalogue.parameters import Choice, Number, Switch
from napari_gfc.catalogue.tools import Tool
from napari_gfc.edges import thinning
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Maker, Plane
from napari_gfc.stylising import adaptive, adaptive_merging, guidance, painting
from napari_gfc.stylising.merging import Merger
from napari_gfc.stylising.methods import Method, chosen_method
from napari_gfc.stylising.survivors import check_edge_map

Procedure = Callable[[Plane, Maker], Work]

BRUSH = Choice(
    "Brush",
    "Oil lays strokes along the shapes, and keeps small features. Flat keeps only outlines.",
    choices={"auto": "Automatic", "oil": "Oil", "flat": "Flat"},
    hidden_by={"paint": False},
)


def settled(parameters: Mapping[str, Any], roles: Set[str], ndim: int, rgb: bool) -> dict[str, Any]:
    """Make explicit what depends on the whole image, or on whether edges were given."""
    detector, detail = parameters.get("detector", "auto"), parameters.get("detail")
    given = "edges" in roles or callable(detector)
    method = chosen_method(parameters.get("method"), rgb=rgb, left_to_us=not given)
    explicit = {**parameters, "method": method}
    if detector == "auto" and (method != "adaptive" or parameters.get("paint")):
        explicit["detector"] = "learned_if_plane"
    if parameters.get("brush", "auto") == "auto":
        oil = method != "published" and ndim == 2 and not (given and detail is None)
        explicit["brush"] = "oil" if oil else "flat"
    if detail is None and method != "stable":
        explicit["detail"] = "auto" if method == "adaptive" else 1
    return guidance.settled(explicit, roles, ndim, rgb)


def from_format_1(parameters: Mapping[str, Any], roles: Set[str]) -> dict[str, Any]:
    """Format 1 knew only the flat painting."""
    return {**guidance.from_format_1(parameters, roles), "brush": "flat"}


@edit(
    title="Merge edges (GDM)",
    command="merge",
    suffix="merged",
    copies=8,
    copies_with={"paint": 9},
    migrate=from_format_1,
    settle=settled,
    tools=(
        Tool(
            "Merge edges",
            "looks",
            "merge",
            "Bring out the outlines of objects, and calm the rest (GDM).",
            rank=6,
            fixed={"paint": False},
            presets={"Subtle": {"alpha": 0.25}, "Medium": {}, "Bold": {"alpha": 0.8}},
        ),
        Tool(
            "Painting",
            "looks",
            "palette",
            "Turn a photograph into a painting.",
            rank=7,
            fixed={"paint": True},
            presets={"Light": {"alpha": 0.25}, "Medium": {}, "Bold": {"alpha": 0.9}},
            quick_up_to=8,
        ),
    ),
)
def merge_edges(
    job: Job,
    edges: options.Edges = None,
    alpha: Annotated[float, Number("Edge weight", low=0, high=1, slider=(0, 1))] = 0.5,
    *,
    paint: Annotated[bool, Switch("Painting effect")] = False,
    brush: Annotated[str, BRUSH] = "auto",
    detail: options.DetailSize = None,
    detector: options.Detector = "auto",
    mask: options.Mask = None,
    value_range: options.ValueRange = None,
    method: options.MethodName = None,
    reach: options.Reach = None,
) -> Array:
    """Raise the contrast between objects and lower the texture within them.

    The gradient's length is replaced by a geometric mean of itself and an edge map. Both are
    judged on a copy reduced by `detail`, and the solve is at full size.

    The adaptive method first removes the noise. It changes only brightness, stays between black
    and white, and in microscopy deepens the valleys between objects that touch. A painting takes
    only its robust range.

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
    ndim, roles = len(job.spacing), set() if edges is None else {"edges"}
    asked = {
        "method": method,
        "detector": detector,
        "detail": detail,
        "brush": brush,
        "paint": paint,
    }
    chosen = settled(asked, roles, ndim, job.layout.is_rgb)
    guide = guidance.Guide.of(job, edges, chosen["detector"], chosen["detail"], auto=True)
    if chosen["method"] == "adaptive" and not paint:
        procedure, margin = _adaptive(job, alpha, guide, value_range, reach)
    else:
        span = job.robust_span if chosen["method"] == "adaptive" else job.span
        solver = Method.of(job, chosen["method"], reach)
        merger = Merger(alpha, span(value_range), solver, guide.detail)
        procedure, margin = (
            _painting(merger, chosen["brush"], reach) if paint else (merger.merged, 1)
        )
    result = guide.run(job, procedure if alpha else _unchanged, mask, margin, batches=not paint)
    if alpha and edges is not None and not paint and chosen["method"] != "adaptive":
        check_edge_map(as_array("edges", edges))
    return result


def _adaptive(
    job: Job, alpha: float, guide: guidance.Guide, value_range: Any, reach: float | None
) -> tuple[Procedure, int]:
    """The procedure, and the margin that it needs round a mask."""
    microscopy = guide.cells or job.statistics.is_microscopy
    image = adaptive.Adaptive.of(job, value_range, guide.detail, microscopy=microscopy)
    pull = adaptive_merging.REACH * guide.detail.factor if reach is None else checks.reach_of(reach)
    return adaptive_merging.AdaptiveMerger(alpha, image, pull).merged, adaptive.MARGIN


def _painting(merger: Merger, brush: str, reach: float | None) -> tuple[Procedure, int]:
    """The same for a painting."""
    if brush == "flat":
        return merger.flat_painting, thinning.HALO + 2
    if (ndim := len(merger.detail.spacing)) != 2:
        raise ValueError(f"brush is 'oil', which takes 2 axes, not {ndim}; use 'flat'")
    if reach is None:
        method = replace(merger.method, reach=painting.REACH * merger.detail.factor)
        merger = replace(merger, method=method)
    return merger.oil_painting, painting.MARGIN


def _unchanged(plane: Plane, edges: Maker) -> Work:
    return plane.values
