"""Healing: the smoothest surface that meets a mask's surroundings."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from napari_gfc.arrays.devices import Device
from napari_gfc.arrays.kinds import Array, total
from napari_gfc.arrays.layout import Axes, ChannelAxis, Spacing
from napari_gfc.chunked.local import local
from napari_gfc.chunked.planewise import Progress
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane


def heal(
    image: Array,
    mask: Array,
    *,
    axes: Axes = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    dtype: Any = None,
    device: Device = None,
    progress: Progress = None,
) -> Array:
    """Fill a mask from its surroundings: dust, hot pixels, dark lines, holes of NaN.

    Parameters
    ----------
    image : array
        What it holds under the mask has no effect on the result.
    mask : array
        Fill where it is not zero. It must leave something of each plane or volume.
    axes, spacing, channel_axis, dtype, device, progress
        As for every edit.

    Returns
    -------
    array
        The image, with a solution of Laplace's equation under the mask.

    Examples
    --------
    >>> heal(np.array([1.0, np.nan, 99.0, 4.0]), [0, 1, 1, 0])
    array([1., 2., 3., 4.])
    """
    job = Job(image, axes, spacing, channel_axis, dtype, device, progress)
    if mask is None:
        raise TypeError("mask is None; it must be an array that marks what to fill")
    return job.run(_fill, job.place("mask", mask))


def _fill(plane: Plane) -> Array:
    assert plane.inside is not None
    pixels, ndim, unknown = plane.pixels, plane.ndim, plane.inside
    if plane.gaps:  # Missing pixels beside the mask are solved for too, so they pull on nothing.
        unknown = unknown | ~pixels.isfinite().all(0)
    known = int((~unknown).count_nonzero())
    if not known:
        raise ValueError(
            "mask leaves no known pixel beside it in a plane, so there is nothing to fill it "
            "from; shrink the mask, or pass axes to heal as a volume"
        )

    def filled(where: Tensor, filling: Tensor) -> Tensor:
        return local(lambda p, w, f: torch.where(w, f, p), pixels, where, filling, ndim=ndim)

    level = total(
        local(lambda p, u: torch.where(u, 0.0, p) / known, pixels, unknown, ndim=ndim), ndim
    )
    laplacian = replace(plane, pixels=filled(unknown, level), gaps=False).amplified(None)
    change = replace(plane, inside=unknown).solve(laplacian)
    return filled(plane.inside, change.add_(level))
