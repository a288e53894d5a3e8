"""The pixels that drawn shapes cover."""

import itertools
from typing import Any

import numpy as np

from napari_gfc.requests.inputs import Box, Input, Matrix, Shape, mapped
from napari_gfc.requests.resampling import to_main


def drawn(shapes: Input, box: Box) -> Any:
    """A mask on `box`: the inside of closed shapes, and the width of lines."""
    lead = len(box) - shapes.ndim
    inside = np.zeros([side.stop - side.start for side in box[lead:]], bool)
    matrix = to_main(shapes)
    for shape in shapes.data:
        for outline in _outlines(shape):
            points = mapped(matrix, outline) - [side.start for side in box[lead:]]
            across = _plane_axes(points)
            plane = [
                slice(None) if a in across else int(np.floor(x + 0.5))
                for a, x in enumerate(points[0])
            ]
            if all(
                isinstance(i, slice) or 0 <= i < n for i, n in zip(plane, inside.shape, strict=True)
            ):
                _fill(inside[tuple(plane)], points[:, across])
    return inside[(None,) * lead]


def _plane_axes(points: Matrix) -> list[int]:
    """The two axes that an outline was drawn on."""
    return sorted(np.argsort(np.ptp(points, axis=0), kind="stable")[-2:].tolist())


def _outlines(shape: Shape) -> list[Matrix]:
    """A closed shape's own, or a rectangle for each stretch of a line."""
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
    """Mark the pixel centres inside a polygon, fast enough to follow a drag."""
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
