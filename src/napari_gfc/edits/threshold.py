"""Gradient thresholding (section 3.2.3): weak gradients go, and texture with them."""

import math
from typing import Any

from napari_gfc.arrays import checks
from napari_gfc.arrays.devices import Device
from napari_gfc.arrays.kinds import Array
from napari_gfc.arrays.layout import Axes, ChannelAxis, Spacing
from napari_gfc.arrays.ranges import span_of
from napari_gfc.chunked.planewise import Progress
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.methods import Method
from napari_gfc.pipeline.plane import Plane


def threshold_gradient(
    image: Array,
    threshold: float = 0.1,
    *,
    mask: Array | None = None,
    value_range: tuple[float, float] | None = None,
    method: str = "stable",
    reach: float | None = None,
    axes: Axes = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    dtype: Any = None,
    device: Device = None,
    progress: Progress = None,
) -> Array:
    """Flatten texture and keep outlines, by removing every gradient below a threshold.

    Parameters
    ----------
    image : array
        Grey, colour or many channels; a plane, a stack or a volume.
    threshold : float
        The weakest gradient that stays, as a fraction of `value_range` a pixel.
    mask : array, optional
        Edit only where it is not zero.
    value_range : (float, float), optional
        By default the least and greatest value of the whole image.
    method : {"stable", "published"}
        "published" is the paper to the letter. "stable" keeps colours from drifting.
    reach : float, optional
        Over how many pixels the result returns to the input's level. For "stable" the
        default is a twentieth of the longest solved side; ``inf`` turns the pull off.
    axes, spacing, channel_axis, dtype, device, progress
        As for every edit.

    Returns
    -------
    array
        The edited image.

    Examples
    --------
    >>> threshold_gradient(np.uint8([10, 12, 10, 90, 88, 90]), reach=np.inf)
    array([11, 11, 11, 89, 89, 89], dtype=uint8)
    """
    job = Job(image, axes, spacing, channel_axis, dtype, device, progress)
    threshold = checks.number("threshold", threshold, 0)
    way, inside = Method(job, method, reach), job.place("mask", mask)
    least = threshold * span_of(value_range, job.colours)
    # A power of two brings the squares near 1 without rounding, so ties stay ties.
    unit = 2.0 ** -min(max(math.frexp(least)[1], -120), 120)
    limit = (least * unit) ** 2

    def laplacian(plane: Plane) -> Array:
        return plane.thresholded(unit, limit, together=way.stable)

    return job.run(lambda plane: way.restore(plane, laplacian), inside)
