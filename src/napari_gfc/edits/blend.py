"""Poisson blending (section 3.2.1): the source's differences go into the target."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from napari_gfc.arrays import checks
from napari_gfc.arrays.devices import Device
from napari_gfc.arrays.kinds import Array
from napari_gfc.arrays.layout import Axes, ChannelAxis, Spacing
from napari_gfc.chunked.local import local
from napari_gfc.chunked.planewise import Progress
from napari_gfc.pipeline.grey import luminance
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane
from napari_gfc.pipeline.sources import place_source
from napari_gfc.solver.backend import compiled_twin
from napari_gfc.solver.differences import divergence, gradient, touching

_MODES = {
    "replace": lambda source, target: source,
    "mixed": lambda source, target: torch.where(source.abs() > target.abs(), source, target),
    "average": lambda source, target: (source + target) / 2,
    "monochrome": lambda source, target: source,
}


def blend(
    target: Array,
    source: Array,
    mask: Array | None = None,
    *,
    offset: Sequence[int] | None = None,
    mode: str = "replace",
    extent: str = "mask",
    axes: Axes = None,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    dtype: Any = None,
    device: Device = None,
    progress: Progress = None,
) -> Array:
    """Paste part of one image into another, without a seam.

    A link between two pixels takes the source's difference if either end is in the mask and
    the source covers both. Every other link keeps the target's.

    Parameters
    ----------
    target : array
        The image that is pasted into. The result has its shape and dtype.
    source : array
        Of any size, with the target's channels or none. Its values are taken as they are,
        whatever its dtype.
    mask : array, optional
        Lies on the source. By default the whole source, or its opaque part if it has alpha.
    offset : sequence of int, optional
        ``source[p]`` lands on ``target[p + offset]``. What overhangs is cut off.
    mode : {"replace", "mixed", "average", "monochrome"}
        Take the source's difference, the larger of the two, their mean, or that of the
        source's brightness.
    extent : {"mask", "image"}
        "mask" solves exactly inside the mask and keeps every pixel outside. "image" is the
        paper's: one convolution, which spreads the mismatch over the whole target.
    axes, spacing, channel_axis, dtype, device, progress
        As for every edit.

    Returns
    -------
    array
        The target with the source blended in.

    Examples
    --------
    >>> blend(np.full(5, 100, np.uint8), np.uint8([0, 20, 0]), [0, 1, 0], offset=[2])
    array([100, 100, 100, 120, 100], dtype=uint8)
    """
    job = Job(target, axes, spacing, channel_axis, dtype, device, progress, name="target")
    mode = checks.choice("mode", mode, _MODES)
    everywhere = checks.choice("extent", extent, ("mask", "image")) == "image"
    placed, inside = place_source(
        job, source, mask, offset, channel_axis, grey=mode == "monochrome"
    )

    def procedure(plane: Plane, source: Array) -> Array:
        if mode == "monochrome":
            source = local(luminance, source, ndim=plane.ndim, channels=1)
        laplacian = blend_laplacian(plane, source, mode)
        del source
        if not everywhere:
            return plane.restored(laplacian)
        return plane.levelled(replace(plane, inside=None).solve(laplacian))

    return job.run(procedure, inside, placed, margin=None if everywhere else 1)


@compiled_twin
def blend_laplacian(plane: Plane, source: Array, mode: str) -> Array:
    """The source is NaN where it does not cover the target, so such links drop out."""
    assert plane.inside is not None

    def step(target: Tensor, source: Tensor, inside: Tensor) -> Tensor:
        # A gap in the target, under the mask, must not cut the source's links.
        target = torch.where(inside & ~target.isfinite(), source, target)
        theirs, ours = gradient(source, plane.spacing), gradient(target, plane.spacing)
        taken = touching(inside, plane.ndim) & theirs.isfinite() & ours.isfinite()
        return divergence(torch.where(taken, _MODES[mode](theirs, ours) - ours, 0), plane.spacing)

    return local(step, plane.values, source, plane.inside, ndim=plane.ndim, halo=1)
