"""Reducing a picture's planes, through Pillow's Lanczos filter."""

from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray
from PIL import Image

from .picture import Picture


def reduced_shape(picture: Picture, size: int | None) -> dict[str, int]:
    """Give the lengths of Y and X once the longer is `size`; nothing if neither is longer."""
    sides = {letter: picture.sizes.get(letter, 1) for letter in "YX"}
    if size is None or size >= (longest := max(sides.values())):
        return {}
    return {letter: max(round(side * size / longest), 1) for letter, side in sides.items()}


def reduced(picture: Picture, size: int | None) -> Picture:
    """Reduce a picture whose axes end in YX or YXS. It keeps its place and its extent."""
    if not (sides := reduced_shape(picture, size)):
        return picture
    data, y = picture.data, picture.axes.index("Y")
    shape = sides["Y"], sides["X"]
    if picture.is_labels or picture.nodata is not None:  # These values must not be averaged.
        for axis, length in enumerate(shape, y):
            nearest = ((np.arange(length) + 0.5) * data.shape[axis] / length).astype(int)
            data = data[(*[slice(None)] * axis, nearest)]
    elif isinstance(data, da.Array):
        data = data.rechunk(dict.fromkeys(range(y, data.ndim), -1))
        chunks = (*data.chunks[:y], *shape, *data.chunks[y + 2 :])
        reduce = partial(_reduced_planes, y, shape, picture.alpha)
        data = data.map_blocks(reduce, chunks=chunks, meta=data._meta)
    else:
        data = _reduced_planes(y, shape, picture.alpha, data)
    steps, origins = {}, {}
    for letter, length in sides.items():
        if (old := picture.step(letter))[1]:  # A photograph's pixel stays the unit.
            steps[letter] = (old[0] * picture.sizes[letter] / length, old[1])
            origins[letter] = picture.origins[letter] + (steps[letter][0] - old[0]) / 2
    metadata = picture.metadata.without_subject()
    picture = replace(picture, data=data, metadata=metadata, levels=1, tiles=())
    return picture.with_steps(steps).with_origins(origins)


def _reduced_planes(
    y: int, shape: tuple[int, int], alpha: bool, data: NDArray[Any]
) -> NDArray[Any]:
    result = np.empty((*data.shape[:y], *shape, *data.shape[y + 2 :]), data.dtype)
    for index in np.ndindex(data.shape[:y]):
        samples = np.moveaxis(np.atleast_3d(data[index]), -1, 0)
        weight = samples[-1].astype(np.float32) if alpha else None
        colours = [_resampled(each, weight, shape) for each in samples[: len(samples) - alpha]]
        if weight is not None:
            colours.append(_resampled(weight, None, shape))
        plane = np.stack(colours, -1).reshape(result.shape[y:])
        result[index] = plane if data.dtype.kind == "f" else np.rint(plane)
    return result


def _resampled(
    plane: NDArray[Any], weight: NDArray[np.float32] | None, shape: tuple[int, int]
) -> NDArray[np.float32]:
    """Reduce one channel, within its own range. Transparent and missing pixels have no weight."""

    def filtered(values: NDArray[np.float32]) -> NDArray[np.float32]:
        return np.array(Image.fromarray(values).resize(shape[::-1], Image.Resampling.LANCZOS))

    values = plane.astype(np.float32)
    if not (known := np.isfinite(values)).any():
        return np.full(shape, np.nan, np.float32)
    low, high = values.min(initial=np.inf, where=known), values.max(initial=-np.inf, where=known)
    if weight is None and known.all():
        return filtered(values).clip(low, high)
    total = filtered(weight := np.where(known, np.float32(1) if weight is None else weight, 0))
    mean = filtered(np.where(known, values, 0) * weight) / np.where(total > 0, total, 1)
    return np.where(filtered(known.astype(np.float32)) < 0.5, np.nan, mean.clip(low, high))
