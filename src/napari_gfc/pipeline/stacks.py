"""Telling the axis of a stack from the axes of its planes."""

from typing import Any

import dask.array as da
import numpy as np

from napari_gfc.arrays import checks
from napari_gfc.arrays.kinds import Array, as_array, is_lazy, to_numpy
from napari_gfc.arrays.layout import Axes, ChannelAxis, Layout
from napari_gfc.catalogue.parameters import StackAxis
from napari_gfc.chunked.tasks import chunk_limit
from napari_gfc.pipeline.pixels import Pixels


def require_planes(layout: Layout) -> None:
    """Refuse lines and volumes."""
    if len(layout.solved) != 2:
        raise ValueError(
            f"image has shape {layout.shape} and axes gives {layout.solved}; "
            "this edit works on planes, so there must be two axes"
        )


def summed(pixels: Pixels) -> Array:
    """The sum of all planes and channels as ``(1, rows, columns)``; what is missing counts as 0."""
    if is_lazy(pixels.image):
        known = da.where(da.isfinite(pixels.colours), pixels.colours, 0)
        plane = known.sum(tuple(range(known.ndim - 2)), dtype=np.float64)[None]
        return plane.rechunk("auto", block_size_limit=chunk_limit() // 16)
    plane = np.zeros((1, *pixels.layout.solved_shape))
    for index in np.ndindex(pixels.stored.shape[:-3]):
        for channel in to_numpy(pixels.plane(index)):
            plane += np.nan_to_num(channel, posinf=0, neginf=0)
    return plane


def split_axes(
    stack: Array, axis: Any, axes: Axes, channel_axis: ChannelAxis
) -> tuple[int, tuple[int, ...]]:
    """Read the arguments ``axis`` and ``axes``: the stack's axis, and those of a plane."""
    shape = as_array("stack", stack).shape
    layout = Layout.of("stack", shape, axes, channel_axis)
    free = [a for a in range(len(shape)) if a != layout.channel]
    if axis is None:
        axis = StackAxis.first(shape, layout.batch or free)
    number = checks.whole("axis", axis)
    if not -len(shape) <= number < len(shape) or number % len(shape) not in free:
        raise ValueError(
            f"axis is {number}, but stack has shape {tuple(shape)}; it must be one of {free}, "
            "the axes that do not hold channels"
        )
    number %= len(shape)
    solved = tuple(a for a in free if a != number)[-2:] if axes is None else layout.solved
    if not solved or number in solved:
        raise ValueError(
            f"axis is {axis}, axes is {axes!r} and stack has shape {tuple(shape)}; "
            "the planes need axes of their own, apart from the one that flickers"
        )
    return number, solved
