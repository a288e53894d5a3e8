"""What a preview has to compute, given what the viewer shows."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_gfc.catalogue.parameters import Number
from napari_gfc.layers.calls import Edit
from napari_gfc.layers.geometry import plane_in_view
from napari_gfc.layers.reading import pixels_of
from napari_gfc.layers.results import ResultTemplate
from napari_gfc.requests.previewing import is_small, shares_planes
from napari_gfc.requests.request import Request

_MAX_PIXELS = 2**25  # A larger plane is previewed on a coarser level, or not at all.


@dataclass(frozen=True)
class View:
    """A request, the plane of it that is on screen, and how to lay that over the input."""

    request: Request
    at: dict[int, int]
    template: ResultTemplate
    caveat: str
    """Why the preview can differ from the result, if it can."""

    @classmethod
    def of(cls, call: Edit, dims: Any, device: str | None = None) -> "View":
        layer, request = call.main, replace(call.request, region=None)
        if device is not None:
            request = request.with_parameters(device=device)
        if request.operation.yields == "picture":
            return cls(request, {}, call.template, "")
        at = plane_in_view(layer, dims)
        shown = [axis for axis in range(layer.ndim) if axis not in at]
        corner = [at.get(axis, 0) for axis in range(layer.ndim)]
        template = ResultTemplate.of(layer, request, corner)
        caveat = _caveat(request, at, len(shown))
        sizes = [math.prod(int(shape[axis]) for axis in shown) for shape in layer.level_shapes]
        del sizes[1 + len(call.template.levels) :]
        level = next((level for level, size in enumerate(sizes) if size <= _MAX_PIXELS), None)
        if level is None:
            raise ValueError(
                f"{sizes[0]:,} pixels are too many to preview; the limit is {_MAX_PIXELS:,}"
            )
        step = math.ceil(math.sqrt(sizes[level] / (call.draft_pixels or sizes[level])))
        if level or step > 1:
            steps = [step if axis in shown else 1 for axis in range(layer.ndim)]
            pixels = pixels_of(layer, level)[tuple(slice(None, None, each) for each in steps)]
            factors = np.array(layer.downsample_factors[level][: layer.ndim], float) * steps
            request = request.on_part(pixels, np.diag([*factors, 1]))
            request = _with_shorter_lengths(request, factors[shown].min())
            template.keywords["scale"][shown] *= factors[shown]
            at = {axis: int(index // factors[axis]) for axis, index in at.items()}
            caveat = "The preview uses a coarser level, so it only approximates the result."
            caveat = caveat if level else "This is a draft; the full size follows."
        return cls(request, at, template, caveat)


def _caveat(request: Request, at: dict[int, int], shown_axes: int) -> str:
    """Why the plane `at` may differ from what Apply gives; empty if it does not."""
    if any(axis in at for axis in request.solved):
        return "The preview solves only the plane on screen, so it approximates the result."
    if at and shares_planes(request) and not is_small(request):
        return "The preview sees only this plane; Apply also learns from the others."
    if any(
        request.operation.all_roles[role].content == "edges"
        and given.kind == "image"
        and given.data.dtype.kind == "u"
        and given.ndim > shown_axes
        for role, given in request.inputs.items()
    ):
        return "The preview scales the edges by this plane, so it approximates the result."
    return ""


def _with_shorter_lengths(request: Request, factor: float) -> Request:
    """Count lengths in the pixels of a level that is `factor` times coarser, but at least 1."""
    lengths = {name for name, each in request.operation.of_kind(Number).items() if each.pixels}
    return request.with_parameters(
        **{
            name: max(value / float(factor), min(value, 1))
            for name, value in request.parameters.items()
            if name in lengths and isinstance(value, int | float)
        }
    )
