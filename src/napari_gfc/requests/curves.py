"""Diffusion curves, from drawn shapes."""

from typing import Any

import numpy as np

from napari_gfc.arrays import checks
from napari_gfc.requests.inputs import mapped
from napari_gfc.requests.request import Request
from napari_gfc.requests.resampling import to_main

_BYTES_PER_PIXEL = 100  # Three channels of float32, in the solver's eight or so arrays.
_MAX_PIXELS = 2**60  # Keeps the size in the error message within a float.


def curve_arguments(request: Request) -> dict[str, Any]:
    """The arguments of `diffuse_curves`. Edge colours lie left of a path, and outside a shape."""
    drawn = request.inputs[request.operation.required[0]]
    if drawn.ndim != 2:
        raise ValueError(f"curves {drawn.name!r} has {drawn.ndim} axes; it must have 2")
    curves = []
    for shape in drawn.data:
        points = mapped(to_main(drawn), shape.points)
        if shape.closed:
            points = np.vstack([points, points[:1]])
            (y, x), (dy, dx) = points[:-1].T, np.diff(points, axis=0).T
            # The sign of the area (the shoelace formula) tells which way the outline runs.
            points = points[::-1] if (y * dx - x * dy).sum() > 0 else points
        curves.append((points, shape.edge_colour[:3], shape.face_colour[:3]))
    size = request.parameters.get("shape") if request.main is drawn else request.main.shape[-2:]
    sides = checks.several("shape", size, 2, "rows and for columns")
    rows, columns = (checks.whole("a side of shape", side) for side in sides)
    from napari_gfc.files import require_memory

    needed = min(rows * columns, _MAX_PIXELS) * _BYTES_PER_PIXEL
    require_memory(needed, f"a picture of {rows:g} × {columns:g}", "choose a smaller one")
    return {"shape": (rows, columns), "curves": curves}
