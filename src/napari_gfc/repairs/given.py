"""A correction that exists already, as arrays: fitting it to an image, and flat fields."""

import math
from typing import Any

import dask
import dask.array as da
import numpy as np

from napari_gfc.arrays.boxes import Placed
from napari_gfc.arrays.indexing import Box
from napari_gfc.arrays.kinds import Work, as_array, is_lazy, to_numpy
from napari_gfc.chunked.pieces import Values
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.missing import split_masked
from napari_gfc.pipeline.plane import Plane
from napari_gfc.repairs.correction import Estimate, Factors, Rendering

_MOST_CARRIED = 2**20  # Samples. A smaller correction travels whole in each task of a lazy image.


def arranged(job: Job, name: str, given: Any) -> Any:
    """An array that broadcasts against the image, in float32 as ``(*batch, channels, *solved)``.

    Its axes keep a length of 1. It may lack the image's channels, or its alpha.
    """
    values, masked = split_masked(given)
    values, layout = as_array(name, values), job.layout
    values = (values if is_lazy(values) else to_numpy(values)).astype(np.float32, copy=False)
    values = values if masked is None else np.where(masked, np.float32(np.nan), values)
    options = [_fitted(values, layout.shape)]
    if layout.channel is not None:
        colours = tuple(
            layout.channels if a == layout.channel else n for a, n in enumerate(layout.shape)
        )
        grey = _fitted(values, layout.grey.shape)
        options += [
            _fitted(values, colours),
            None if grey is None else np.expand_dims(grey, layout.channel),
        ]
    if (fit := next((each for each in options if each is not None), None)) is None:
        raise ValueError(
            f"{name} has shape {tuple(values.shape)} but {layout.name} has shape {layout.shape}; "
            "they must match or broadcast"
        )
    return layout.arrange(fit)[layout.colours]


def _fitted(values: Any, shape: tuple[int, ...]) -> Any:
    """The array with as many axes as `shape`, or `None` if it does not broadcast to that."""
    extra = values.ndim - len(shape)
    if math.prod(values.shape[: max(extra, 0)]) > 1:
        return None
    values = values[(0,) * extra] if extra > 0 else values[(None,) * -extra]
    return values if all(a in (1, b) for a, b in zip(values.shape, shape, strict=True)) else None


def flat_field(job: Job, light: Any) -> tuple[Any, float]:
    """The gain that evens out the arranged `light` of a flat frame; and the share that is unlit."""
    solved = tuple(range(-len(job.layout.solved), 0))
    lit = np.isfinite(light) & (light > 0)
    counts, sums = dask.compute(
        lit.sum(solved, keepdims=True),
        np.where(lit, light, 0).sum(solved, np.float64, keepdims=True),
    )
    if not counts.all():
        raise ValueError("flat is nowhere brighter than dark; it must be an exposure with light")
    means = (sums / counts).astype(np.float32)
    return means / np.where(lit, light, means), 1 - counts.sum() / math.prod(light.shape)


def estimate_of(job: Job, gain: Any, offset: Any) -> Estimate:
    """What applies an arranged gain and offset."""
    is_large = max(gain.size, offset.size) > _MOST_CARRIED
    if is_lazy(gain) or is_lazy(offset) or (is_large and is_lazy(job.image)):
        return Estimate(_from_companions, dict, tuple(_companion(job, a) for a in (gain, offset)))

    def rendering(index: tuple[int, ...], plane: Plane) -> Rendering:
        planes = [
            each[tuple(np.mod(index, each.shape[: len(index)]).astype(int))]
            for each in (gain, offset)
        ]

        def work(box: Box, _: Values) -> Factors:
            return _cut(planes[0], box), _cut(planes[1], box)

        return Rendering(work, (plane.values,))

    return Estimate(rendering, dict)


def _cut(plane: Values, box: Box) -> Values:
    sides = zip(box, plane.shape[1:], strict=True)
    return plane[:, *(side if length > 1 else slice(None) for side, length in sides)]


def _companion(job: Job, values: Any) -> Placed:
    solved = job.layout.solved_shape
    whole = da.broadcast_to(da.asarray(values), (*values.shape[: -len(solved)], *solved))
    return Placed(whole, (0,) * len(solved))


def _from_companions(_: tuple[int, ...], plane: Plane, gain: Work, offset: Work) -> Rendering:
    return Rendering(lambda box, piece, gain, offset: (gain, offset), (plane.values, gain, offset))
