"""What a Labels or Shapes input selects."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_gfc.arrays import checks
from napari_gfc.recipes.inputs import Box, Input, Matrix, Shape, mapped
from napari_gfc.recipes.resampling import resampled, to_main


def selection(mask: Input, box: Box, label: Any = None) -> Any:
    """A mask on `box`: what is not zero, or one label. Shapes are numbered from 1."""
    label = None if label is None else checks.whole("label", label)
    if mask.kind == "shapes":
        if label is not None and not 1 <= label <= len(mask.data):
            raise ValueError(
                f"label is {label}, but mask {mask.name!r} has {len(mask.data)} shapes"
            )
        return _drawn(mask if label is None else replace(mask, data=[mask.data[label - 1]]), box)
    values = resampled(mask, box, smooth=False)
    if mask.rgb:
        values = values[..., :3].max(-1) * values[..., 3:].all(-1)
    return values if label is None else values == label


def grown(inside: Any, margin: Any, axes: Sequence[int], spacing: Sequence[float]) -> Any:
    """Add every pixel within `margin` along `axes`, counted in pixels of the finest of them."""
    if not checks.number("grow", margin, 0):
        return inside
    from scipy import ndimage

    inside = np.asarray(inside) != 0
    planes = np.moveaxis(inside, axes, range(-len(axes), 0))
    steps = np.divide(spacing, min(spacing))
    for index in np.ndindex(planes.shape[: -len(axes)]):
        for core in ndimage.find_objects(planes[index].view(np.uint8)):
            box = tuple(slice(max(s.start - int(margin), 0), s.stop + int(margin)) for s in core)
            planes[index][box] = (
                ndimage.distance_transform_edt(~planes[index][box], steps) <= margin
            )
    return inside


def _drawn(shapes: Input, box: Box) -> Any:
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
    """Mark the pixel centres inside a polygon. (scikit-image's is too slow to follow a drag.)"""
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
