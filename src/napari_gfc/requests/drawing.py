"""The pixels that drawn shapes cover."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_gfc.arrays.indexing import Box
from napari_gfc.requests.inputs import Input, Matrix, Shape, mapped
from napari_gfc.requests.resampling import to_main

_MIN_RADIUS = 0.71  # Half a pixel's diagonal. A smaller brush could miss every pixel's centre.
_MIN_SQUARED_LENGTH = 1e-12  # Avoids dividing by 0 for a click, which is a segment of no length.


def rasterise(shapes: Input, box: Box) -> Any:
    """A mask on `box`: the inside of closed shapes, and the width of lines."""
    lead = len(box) - shapes.ndim
    inside = np.zeros([side.stop - side.start for side in box[lead:]], bool)
    matrix = to_main(shapes)
    for shape in shapes.data:
        for outline in _outlines(shape):
            points = mapped(matrix, outline) - [side.start for side in box[lead:]]
            across = _plane_axes(points)
            at = {a: int(np.floor(x + 0.5)) for a, x in enumerate(points[0]) if a not in across}
            if all(0 <= index < inside.shape[axis] for axis, index in at.items()):
                plane = tuple(at.get(axis, slice(None)) for axis in range(inside.ndim))
                _fill(inside[plane], points[:, across])
    return inside[(None,) * lead]


def _plane_axes(points: Matrix) -> list[int]:
    """The two axes that an outline was drawn on."""
    return sorted(np.argsort(np.ptp(points, axis=0), kind="stable")[-2:].tolist())


def _outlines(shape: Shape) -> list[Matrix]:
    """The polygons to fill: a closed shape's outline, or a rectangle for each segment of a line."""
    if shape.closed:
        return [shape.points]
    (first, second), outlines = _plane_axes(shape.points), []
    for start, stop in itertools.pairwise(shape.points):
        if length := np.linalg.norm(stop - start):
            along, side = (stop - start) * max(shape.width, 1) / 2 / length, np.zeros_like(start)
            side[first], side[second] = -along[second], along[first]
            start, stop = start - along, stop + along
            outlines.append(np.array([start + side, stop + side, stop - side, start - side]))
    return outlines


def _fill(plane: Any, points: Matrix) -> None:
    """Mark the pixel centres inside a polygon, by counting the edge crossings along each row."""
    (top, left), (bottom, right) = (
        np.ceil([points.min(0), points.max(0)]).clip(0, plane.shape).astype(int)
    )
    crossings = np.zeros((bottom - top, right - left + 1), bool)
    for (y0, x0), (y1, x1) in zip(points, np.roll(points, -1, axis=0), strict=True):
        rows = np.arange(*np.ceil(sorted([y0, y1])).clip(top, bottom).astype(int))
        if len(rows):
            columns = np.ceil(x0 + (rows - y0) * (x1 - x0) / (y1 - y0)).clip(left, right)
            crossings[rows - top, columns.astype(int) - left] ^= True
    plane[top:bottom, left:right] |= np.logical_xor.accumulate(crossings, axis=1)[:, :-1]


def paint_path(plane: Any, points: Matrix, radii: Any) -> None:
    """Mark the pixels that a round brush covers along a path. It has a radius for each axis."""
    radii = np.maximum(radii, _MIN_RADIUS)
    for start, stop in zip(points, points[1:] if len(points) > 1 else points, strict=False):
        low = np.ceil(np.minimum(start, stop) - radii).clip(0, plane.shape).astype(int)
        high = np.floor(np.maximum(start, stop) + radii + 1).clip(low, plane.shape).astype(int)
        y, x = ((np.arange(low[a], high[a]) - start[a]) / radii[a] for a in (0, 1))
        y, (dy, dx) = y[:, None], (stop - start) / radii
        along = ((y * dy + x * dx) / max(dy**2 + dx**2, _MIN_SQUARED_LENGTH)).clip(0, 1)
        plane[tuple(map(slice, low, high))] |= np.hypot(y - along * dy, x - along * dx) <= 1


def rasterise_gesture(points: Matrix, radii: Any, shape: Sequence[int]) -> tuple[Box, Any] | None:
    """What a brush paints on a plane or, without `radii`, what a lasso encloses.

    Returns a box and the mask on it, or `None` if that is empty.
    """
    reach = 1 if radii is None else np.add(radii, 1)
    low = np.floor(points.min(0) - reach).clip(0, shape).astype(int)
    high = np.ceil(points.max(0) + reach).clip(low, shape).astype(int)
    inside = np.zeros(high - low, bool)
    if radii is None:
        _fill(inside, points - low)
    else:
        paint_path(inside, points - low, radii)
    return (tuple(map(slice, low.tolist(), high.tolist())), inside) if inside.any() else None
