"""Running a request: inputs onto the main grid, then the public function."""

from collections.abc import Callable
from typing import Any

import numpy as np

import napari_gfc as gfc
from napari_gfc.arrays import checks
from napari_gfc.recipes.blending import blend_arguments
from napari_gfc.recipes.inputs import Box, Input, mapped
from napari_gfc.recipes.masks import tightened
from napari_gfc.recipes.operations import OPERATIONS
from napari_gfc.recipes.request import Request
from napari_gfc.recipes.resampling import resampled, to_main

Progress = Callable[[int, int], object] | None

_BYTES_A_PIXEL = 100  # Three channels of float32, in the solver's eight or so arrays.


def run(request: Request, *, device: Any = None, progress: Progress = None) -> Any:
    """The result, as a NumPy or dask array."""
    operation, main = request.operation, request.main
    if operation.name == "diffuse_curves":
        return _diffuse(request, device)
    offered = {"device": device, "progress": progress, "channel_axis": "auto" if main.rgb else None}
    takes = operation.signature()
    if "channel_axis" not in takes:
        _require_grey(operation.required[0], main)
    arguments = {name: value for name, value in offered.items() if name in takes}
    arguments |= {name: value for name, value in request.parameters.items() if name in takes}
    arguments[operation.required[0]] = main.data
    if operation.name == "blend":
        return gfc.blend(**arguments | blend_arguments(request))
    for role, given in request.inputs.items():
        if role not in arguments:
            values = _read(request, role, given)
            arguments[role] = values if request.channel is None else values.max(request.channel)
    # The edit's own detection holds less in memory, but has no choice and sees only a mask's box.
    particular = "mask" in arguments or request.parameters.get("detector", "auto") != "auto"
    if particular and "edges" in operation.roles and "edges" not in arguments:
        arguments["edges"] = run(detection(request), device=device, progress=progress)
    return getattr(gfc, operation.name)(**arguments)


def detection(request: Request) -> Request:
    """The request that finds what this one would find for itself: its edges, or its tiles."""
    parameters = request.parameters
    kept = {
        k: parameters[k] for k in ("axes", "spacing", "channel_axis", "detector") if k in parameters
    }
    if request.operation.name == "remove_seams":
        kept = {k: v for k, v in kept.items() if k != "spacing"} | {
            "pitch": parameters.get("tiles")
        }
        return Request(OPERATIONS["find_tiles"], {"image": request.main}, kept)
    return Request(OPERATIONS["detect_edges"], {"image": request.main}, kept)


def changed_box(request: Request) -> Box:
    """A box outside which the result is the main input."""
    if not request.local:
        return request.whole
    box, solved = list(request.whole), request.solved
    if request.operation.name == "blend":
        arguments = blend_arguments(request)
        inside, source = arguments["mask"], arguments["source"]
        for axis, start in zip(solved, arguments["offset"], strict=True):
            box[axis] = slice(start, start + source.shape[axis])
    else:
        inside = request.mask_on(request.whole)
    return tightened(tuple(box), inside, solved if request.channel is None else [])[0]


def _require_grey(role: str, given: Input) -> None:
    if given.rgb:
        raise ValueError(f"{role} {given.name!r} is a colour image; it must have one channel")


def _read(request: Request, role: str, given: Input) -> Any:
    if role == "mask":
        return request.mask_on(request.whole)
    _require_grey(role, given)
    values = resampled(given, request.whole, smooth=role == "slope_x")
    if role == "edges" and given.kind == "labels":
        return gfc.label_edges(values, axes=request.solved)
    return values


def _diffuse(request: Request, device: Any) -> Any:
    """The edge colour lies to the left of a path, and outside a closed shape."""
    drawn = request.inputs["curves"]
    if drawn.ndim != 2:
        raise ValueError(f"curves {drawn.name!r} has {drawn.ndim} axes; it must have 2")
    curves = []
    for shape in drawn.data:
        points = mapped(to_main(drawn), shape.points)
        if shape.closed:
            points = np.vstack([points, points[:1]])
            (y, x), (dy, dx) = points[:-1].T, np.diff(points, axis=0).T
            points = points[::-1] if (y * dx - x * dy).sum() > 0 else points
        curves.append((points, shape.edge_colour[:3], shape.face_colour[:3]))
    size = request.main.shape[-2:] if "shape" in request.inputs else request.parameters.get("shape")
    sides = checks.several("shape", size, 2, "rows and for columns")
    rows, columns = (checks.whole("a side of shape", side) for side in sides)
    from napari_gfc.files import require_memory

    needed = min(rows * columns, 2**60) * _BYTES_A_PIXEL
    require_memory(needed, f"a picture of {rows:g} × {columns:g}", "choose a smaller one")
    return gfc.diffuse_curves((rows, columns), curves, device=device)
