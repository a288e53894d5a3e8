"""One plane that stands for a whole stack of mosaics."""

import math

import dask.array as da
import numpy as np

from napari_gfc.arrays.kinds import Array, is_lazy, to_numpy
from napari_gfc.chunked.tasks import chunk_limit
from napari_gfc.pipeline.pixels import Pixels

_MAX_POOLED = 4  # Planes times channels that are held at once, and pooled link by link.
_MAX_AVERAGED = 64  # Planes in the mean. More would add little, and take long to read.


def is_pooled(pixels: Pixels) -> bool:
    """Whether `common_plane` has every channel of every plane, and not their mean."""
    *batch, channels = pixels.stored.shape[:-2]
    return math.prod(batch) == 1 or math.prod(batch) * channels <= _MAX_POOLED


def common_plane(pixels: Pixels) -> Array:
    """``(channels, rows, columns)``, with NaN for what is missing.

    A few planes are taken as the channels of one. Of more, the mean is taken, in which a faint
    fault stands out of the specimens.
    """
    return _as_channels(pixels) if is_pooled(pixels) else _mean_plane(pixels)


def _as_channels(pixels: Pixels) -> Array:
    """The channels of all planes, one after another."""
    planes = [pixels.plane(index) for index in np.ndindex(pixels.stored.shape[:-3])]
    if is_lazy(pixels.image):
        return _limited(da.concatenate(planes))
    return to_numpy(planes[0]) if len(planes) == 1 else np.concatenate([*map(to_numpy, planes)])


def _mean_plane(pixels: Pixels) -> Array:
    """The mean of what is not missing, in planes from all over the stack."""
    indices = list(np.ndindex(pixels.stored.shape[:-3]))
    # Equal steps could meet only one kind of plane, where kinds take turns.
    chosen = np.random.default_rng(0).permutation(len(indices))[:_MAX_AVERAGED]
    planes = (pixels.plane(indices[number]) for number in sorted(chosen))
    if is_lazy(pixels.image):
        stack = da.stack(list(planes))
        known = da.isfinite(stack)
        total, count = da.where(known, stack, 0).sum(0, dtype=np.float64), known.sum(0)
        return _limited(total / da.where(count > 0, count, np.nan))
    shape = pixels.stored.shape[-3:]
    total, count = np.zeros(shape), np.zeros(shape, np.uint8)
    for plane in map(to_numpy, planes):
        known = np.isfinite(plane)
        np.add(total, plane, out=total, where=known)
        count += known
    with np.errstate(invalid="ignore"):
        return np.divide(total, count, out=total)


def _limited(plane: da.Array) -> da.Array:
    """In chunks of which the survey's many arrays fit in memory."""
    if plane.nbytes <= (limit := chunk_limit() // 8):
        return plane.rechunk(-1)
    return plane.rechunk((-1, "auto", "auto"), block_size_limit=limit)
