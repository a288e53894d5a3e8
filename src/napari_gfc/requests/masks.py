"""What a Labels or Shapes input selects."""

import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_gfc.arrays import checks
from napari_gfc.arrays.indexing import Box
from napari_gfc.requests.drawing import rasterise
from napari_gfc.requests.inputs import Input
from napari_gfc.requests.resampling import resampled

_BLOCK = 2048  # The side of a lazy mask's chunks, in pixels.


def selection(mask: Input, box: Box, label: Any = None) -> Any:
    """A mask on `box`: what is not zero, or one label. Shapes are numbered from 1."""
    label = None if label is None else checks.whole("label", label)
    if mask.kind == "shapes":
        if label is not None and not 1 <= label <= len(mask.data):
            raise ValueError(
                f"label is {label}, but mask {mask.name!r} has {len(mask.data)} shapes"
            )
        return rasterise(mask if label is None else replace(mask, data=[mask.data[label - 1]]), box)
    values = resampled(mask, box, smooth=False)
    if mask.rgb:
        values = values[..., :3].max(-1) * values[..., 3:].all(-1)
    return values if label is None else values == label


def dilate(inside: Any, margin: float, axes: Sequence[int], spacing: Sequence[float]) -> Any:
    """Add every pixel within `margin` along `axes`, counted in pixels of the finest of them."""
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


def crop_to_mask(box: Box, inside: Any, axes: Iterable[int], margin: int = 0) -> tuple[Box, Any]:
    """Crop a box and its mask to the selected pixels and a margin. An empty mask is not cropped."""
    sides = list(box)
    for axis in axes:
        projection = inside.any(tuple(a for a in range(inside.ndim) if a != axis))
        (hits,) = np.nonzero(np.asarray(projection))
        if inside.shape[axis] > 1 and len(hits):
            start = max(int(hits[0]) - margin, 0)
            stop = min(int(hits[-1]) + 1 + margin, inside.shape[axis])
            sides[axis] = slice(box[axis].start + start, box[axis].start + stop)
            inside = inside[(*[slice(None)] * axis, slice(start, stop))]
    return tuple(sides), inside


def in_blocks(mask_on: Callable[[Box], Any], box: Box, varies: Sequence[bool]) -> Any:
    """A mask too large for memory, as a dask array. It has length 1 where it does not vary."""
    import dask.array as da

    shape = [side.stop - side.start if v else 1 for side, v in zip(box, varies, strict=True)]

    def block(template: Any, block_info: Any = None) -> Any:
        places = zip(box, block_info[0]["array-location"], strict=True)
        part = tuple(slice(side.start + low, side.start + high) for side, (low, high) in places)
        return np.broadcast_to(np.asarray(mask_on(part)) != 0, template.shape)

    chunks = (*["auto"] * (len(box) - 2), _BLOCK, _BLOCK)
    template = da.empty(shape, dtype=bool, chunks=chunks)
    return template.map_blocks(
        block, meta=np.empty((0,) * len(box), bool), name=f"mask-{uuid.uuid4().hex}"
    )
