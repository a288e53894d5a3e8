"""Finding a correction without applying it: an `Estimate` as arrays that can be kept."""

from typing import Any, cast

import dask.array as da
import numpy as np
import torch

from napari_gfc.arrays import checks
from napari_gfc.arrays.indexing import Box
from napari_gfc.arrays.kinds import Array, Work, cropped, is_lazy, padded
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.chunked.pieces import Values
from napari_gfc.chunked.planewise import Planewise
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane
from napari_gfc.repairs.correction import (
    Correction,
    Estimate,
    compacted,
    region,
    renderer,
    reported,
)

_IDLE = 1.0, 0.0  # The gain and the offset that change nothing.


def find_correction(image: Any, repair: str, **options: Any) -> Correction:
    """Find what a repair would do to an image, to keep it or to apply it to other images.

    Parameters
    ----------
    image : array
        The image to measure.
    repair : {"seams", "stripes", "flicker"}
        The fault, as `remove_seams`, `remove_stripes` or `deflicker` finds it.
    **options
        The arguments of that function.

    Returns
    -------
    Correction
        Its `gain` and `offset` give the repair's pixels, and `found` describes it.

    Examples
    --------
    >>> stack = np.float32([100, 100, 125, 100, 100])[:, None, None] * np.float32([[1, 2]])
    >>> find_correction(stack, "flicker").gain.ravel().round(2)
    array([1. , 1. , 0.8, 1. , 1. ], dtype=float32)
    """
    repairs = {each.repair: each for each in OPERATIONS.values() if each.repair}
    function: Any = repairs[checks.choice("repair", repair, repairs)].load()
    return cast(Correction, function.find(image, **options))


def correction_of(job: Job, estimate: Estimate) -> Correction:
    """Paint an estimate for every plane."""
    if estimate.arrays is not None:
        arrays = list(estimate.arrays)
    elif (box := region(job, estimate.mask)) is None:
        arrays = [np.full([1] * job.stored.ndim, idle, np.float32) for idle in _IDLE]
    else:
        arrays = _rendered(job, estimate, box)
    if job.amount != 1:
        arrays = [idle + job.amount * (a - idle) for a, idle in zip(arrays, _IDLE, strict=True)]
    gain, offset = (_like_image(job, *each) for each in zip(arrays, _IDLE, strict=True))
    return Correction(gain, offset, reported(estimate))


def _rendered(job: Job, estimate: Estimate, box: Box) -> list[Array]:
    """The gain and the offset as ``(*batch, channels, *solved)``."""
    render, companions = renderer(job, estimate, box)
    spacing, channels = job.spacing, job.layout.channels

    def procedure(values: Work, _: None, *others: Any) -> Work:
        rendering = render(Plane(values, None, spacing, gaps=True, tolerance=0.0), *others)
        join: Any = da.concatenate if is_lazy(values) else torch.cat
        if rendering is None:
            like: Any = da.full_like if is_lazy(values) else torch.full_like
            return cast(Work, join([like(values, idle) for idle in _IDLE]))
        return cast(Work, join(rendering.whole()))

    def halves(both: Any) -> list[Any]:
        sides = zip(box, job.layout.solved_shape, strict=True)
        margins = [(side.start, length - side.stop) for side, length in sides]
        rest = [slice(None)] * len(box)
        parts = both[..., :channels, *rest], both[..., channels:, *rest]
        return [padded(part, margins, idle) for part, idle in zip(parts, _IDLE, strict=True)]

    planewise = Planewise(procedure, len(box), job.working, job.device, keeps_values=False)
    companions = [each.within(box) for each in companions]
    batch = job.stored.shape[: len(job.layout.batch)]
    if is_lazy(job.image):
        colours = da.asarray(cropped(job.colours, box))
        both = planewise.lazily(colours, np.float32, 2 * channels, None, companions)
        return halves(both[(slice(1),) * len(batch)] if estimate.shared else both)
    batch = (1,) * len(batch) if estimate.shared else batch
    indices, gains, offsets = list(np.ndindex(batch)), _Planes(), _Planes()
    for done, index in enumerate(indices):
        if job.progress:
            job.progress(done, len(indices))
        values = cropped(job.plane(index), box)
        out = np.empty((2 * channels, *values.shape[1:]), np.float32)
        with torch.no_grad():
            planewise.into(out, values, None, [each.plane(index) for each in companions])
        for planes, half in zip((gains, offsets), halves(out), strict=True):
            planes.append(half)
    if job.progress:
        job.progress(len(indices), len(indices))
    return [gains.stacked(batch), offsets.stacked(batch)]


class _Planes:
    """Collects planes, each as small as it can be. Equal neighbours are held once."""

    def __init__(self) -> None:
        self._planes: list[Values] = []

    def append(self, plane: Values) -> None:
        plane = compacted(plane)
        same = bool(self._planes) and np.array_equal(plane, self._planes[-1])
        self._planes.append(self._planes[-1] if same else plane.copy())

    def stacked(self, batch: tuple[int, ...]) -> Values:
        first = self._planes[0]
        if all(plane is first for plane in self._planes):
            return first[(None,) * len(batch)]
        shape = np.broadcast_shapes(*{plane.shape for plane in self._planes})
        return np.stack([np.broadcast_to(p, shape) for p in self._planes]).reshape(*batch, *shape)


def _like_image(job: Job, arranged: Any, idle: float) -> Any:
    """An arranged array with the image's order of axes, and with `idle` for its alpha."""
    axis = len(job.layout.batch)
    if job.layout.alpha:
        shape = (*arranged.shape[:axis], 3, *arranged.shape[axis + 1 :])
        widths = [(0, 1), *[(0, 0)] * len(job.layout.solved)]
        arranged = padded(np.broadcast_to(arranged, shape), widths, idle)
    restored = job.layout.restore(arranged)
    return restored if is_lazy(restored) else np.array(compacted(restored), np.float32, order="C")
