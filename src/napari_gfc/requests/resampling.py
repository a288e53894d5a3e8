"""Reading an input on a box of the main input's grid."""

import itertools
from typing import Any

import numpy as np

from napari_gfc.arrays.indexing import Box
from napari_gfc.requests.inputs import Input, Matrix, mapped, translation

_SAME_GRID = 1e-3  # Pixels of drift, over the whole input, that still count as none.
_BLUR_RADIUS = 4  # In sigmas: where SciPy cuts a Gaussian off.


def _corners(low: Any, high: Any) -> Matrix:
    return np.array(list(itertools.product(*zip(low, high, strict=True))), float)


def whole_pixel_shift(source: Input) -> list[int] | None:
    """The shift between the grids, rounded so that a move never blurs, if that is all there is."""
    linear = source.matrix[:-1, :-1]
    drift = np.abs(linear - np.eye(linear.shape[1])[-source.ndim :]).max() * max(source.shape)
    return [int(np.floor(x + 0.5)) for x in source.matrix[:-1, -1]] if drift < _SAME_GRID else None


def to_main(source: Input) -> Matrix:
    """The matrix from an input's indices to those of the main input's last axes."""
    return np.linalg.inv(source.matrix[:, -source.ndim - 1 :])


def footprint(source: Input, within: Box) -> Box:
    """The part of `within` that the input covers. A side is empty if it misses."""
    lead = len(within) - source.ndim
    if source.matrix[:, :lead].any():
        return within
    if (shift := whole_pixel_shift(source)) is not None:
        low, high = np.negative(shift), np.subtract(source.shape, shift)
    else:
        corners = mapped(to_main(source), _corners([0] * source.ndim, source.shape) - 0.5)
        low, high = np.ceil(corners.min(0)), np.floor(corners.max(0)) + 1
    sides = zip(within[lead:], low, high, strict=True)
    cut = ([min(max(int(end), side.start), side.stop) for end in ends] for side, *ends in sides)
    return (*within[:lead], *itertools.starmap(slice, cut))


def resampled(source: Input, box: Box, *, smooth: bool, fill: float = 0) -> Any:
    """The input's values on `box`, and `fill` where it has none.

    Axes that the input does not vary along get length 1. On the same grid the values are a
    view, or lazy; on another they are the nearest ones or, if `smooth`, interpolated floats.
    """
    lead = len(box) - source.ndim
    if (shift := whole_pixel_shift(source)) is not None:
        spans = [
            (side.start + by, side.stop + by) for side, by in zip(box[lead:], shift, strict=True)
        ]
        part = source.data[tuple(slice(max(start, 0), max(stop, 0)) for start, stop in spans)]
        part = source.with_nan(part) if smooth else part
        widths = [(0, 0)] * part.ndim
        for axis, (start, stop) in enumerate(spans):
            before = min(max(-start, 0), stop - start)
            widths[axis] = before, stop - start - before - part.shape[axis]
        if np.any(widths):
            part = part if part.size else np.empty(part.shape, part.dtype)
            part = part.astype(_floats(part)) if np.isnan(fill) else part
            part = np.pad(part, widths, constant_values=fill)
        return part[(None,) * lead]
    shape = [
        side.stop - side.start if used else 1 for side, used in zip(box, source.varies, strict=True)
    ]
    matrix = source.matrix @ translation([side.start for side in box])
    # Only the part under the box is read, with room for the blur that shrinking needs.
    steps = np.linalg.norm(matrix[:-1, :-1], axis=1)
    blur = np.minimum((steps - 1).clip(0) / 2, source.shape) if smooth else np.zeros_like(steps)
    corners = mapped(matrix, _corners([0] * len(shape), np.subtract(shape, 1)))
    low = (
        np.floor(corners.min(0) - _BLUR_RADIUS * blur)
        .clip(0, np.subtract(source.shape, 1))
        .astype(int)
    )
    high = np.ceil(corners.max(0) + _BLUR_RADIUS * blur + 1).clip(low + 1, source.shape).astype(int)
    part = np.asarray(source.data[tuple(map(slice, low, high))])
    part = source.with_nan(part) if smooth else part
    return _interpolated(part, translation(-low) @ matrix, shape, blur if smooth else None, fill)


def _floats(values: Any) -> Any:
    return np.result_type(values.dtype, np.float32)


def _interpolated(values: Any, matrix: Matrix, shape: list[int], blur: Any, fill: float) -> Any:
    grid = np.indices(shape, sparse=True)
    positions = [
        sum(w * i for w, i in zip(row, grid, strict=False) if w) + row[-1] for row in matrix[:-1]
    ]
    nearest = [np.floor(position + 0.5).astype(np.intp) for position in positions]
    covered = np.ones(shape, bool)
    for index, length in zip(nearest, values.shape, strict=False):
        covered &= (index >= 0) & (index < length)
    if blur is None:
        clipped = (i.clip(0, n - 1) for i, n in zip(nearest, values.shape, strict=False))
        result = values[tuple(clipped)]
    elif values.ndim == len(positions):
        result = _sampled(values, positions, blur)
    else:
        result = _sampled_colours(np.moveaxis(values, -1, 0), positions, blur)
    result[~covered] = fill
    return result


def _sampled_colours(channels: Any, positions: list[Any], blur: Any) -> Any:
    """Colours count by their alpha, or those of transparent pixels would make a fringe."""
    if len(channels) < 4 or channels[3].min() == channels[3].max():
        return np.stack([_sampled(each, positions, blur) for each in channels], -1)
    weights = channels[3].astype(_floats(channels))
    alpha = _sampled(weights, positions, blur)
    sums = (_sampled(np.where(weights > 0, e * weights, 0), positions, blur) for e in channels[:3])
    return np.stack([*(each / np.where(alpha > 0, alpha, 1) for each in sums), alpha], -1)


def _sampled(channel: Any, positions: list[Any], blur: Any) -> Any:
    from scipy import ndimage

    channel = ndimage.gaussian_filter(channel.astype(_floats(channel)), blur)
    points = np.broadcast_arrays(*positions)
    return ndimage.map_coordinates(channel, points, order=1, mode="nearest")
