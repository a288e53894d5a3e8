"""Saliency sharpening (Bhat et al., 2010): only the gradients on edges grow."""

from typing import Any

from napari_gfc.arrays import checks
from napari_gfc.arrays.devices import Device
from napari_gfc.arrays.kinds import Array
from napari_gfc.arrays.layout import Axes, ChannelAxis, Spacing
from napari_gfc.chunked.planewise import Progress
from napari_gfc.pipeline.guidance import run_with_edges
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Maker, Plane


def sharpen_edges(
    image: Array,
    edges: Array | None = None,
    gain: float = 1.0,
    *,
    mask: Array | None = None,
    reach: float | None = None,
    axes: Axes = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    dtype: Any = None,
    device: Device = None,
    progress: Progress = None,
) -> Array:
    """Strengthen outlines without strengthening noise.

    Parameters
    ----------
    image : array
        In memory.
    edges : array, optional
        As for `merge_edges`.
    gain : float
        Each gradient is multiplied by ``1 + gain * edges``. Down to −1, it softens instead.
    mask : array, optional
        Edit only where it is not zero.
    reach : float, optional
        Over how many pixels the added contrast fades; by default a twentieth of the longest
        solved side.
    axes, spacing, channel_axis, dtype, device, progress
        As for every edit.

    Returns
    -------
    array
        The edited image.

    Examples
    --------
    >>> sharpen_edges(np.uint8([40, 42, 62, 60]), [0, 1, 0, 0], reach=np.inf)
    array([30, 32, 72, 70], dtype=uint8)
    """
    job = Job(image, axes, spacing, channel_axis, dtype, device, progress)
    job.in_memory("sharpen_edges")
    gain, reach = checks.number("gain", gain, -1), job.reach(reach)

    def procedure(plane: Plane, edges: Maker) -> Array:
        return plane.restored(plane.amplified(edges(), gain, base=1), reach)

    return run_with_edges(job, procedure, edges, mask)
