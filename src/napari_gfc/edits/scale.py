"""Scaling the gradient: contrast, or colour, without a seam."""

from collections.abc import Iterable, Sequence
from typing import Any

from napari_gfc.arrays import checks
from napari_gfc.arrays.devices import Device
from napari_gfc.arrays.kinds import Array
from napari_gfc.arrays.layout import Axes, ChannelAxis, Spacing
from napari_gfc.chunked.planewise import Progress
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane


def scale_gradient(
    image: Array,
    gain: float | Sequence[float],
    *,
    mask: Array | None = None,
    axes: Axes = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    dtype: Any = None,
    device: Device = None,
    progress: Progress = None,
) -> Array:
    """Multiply the gradient. Inside a mask, this recolours an object seamlessly.

    Parameters
    ----------
    image : array
        In memory.
    gain : float or sequence of float
        One number, or one for each channel but alpha.
    mask : array, optional
        Edit only where it is not zero.
    axes, spacing, channel_axis, dtype, device, progress
        As for every edit.

    Returns
    -------
    array
        The edited image.

    Examples
    --------
    >>> scale_gradient(np.uint8([10, 10, 30, 10, 10]), 3, mask=[0, 1, 1, 1, 0])
    array([10, 10, 70, 10, 10], dtype=uint8)
    """
    job = Job(image, axes, spacing, channel_axis, dtype, device, progress)
    job.in_memory("scale_gradient")
    many = isinstance(gain, Iterable) and getattr(gain, "ndim", 1) > 0
    entries = checks.several("gain", gain, job.layout.channels, "each channel") if many else [gain]
    gains = [checks.number("gain", entry) for entry in entries]

    def procedure(plane: Plane) -> Array:
        return plane.restored(plane.amplified(None, base=gains))

    return job.run(procedure, job.place("mask", mask))
