"""Poisson blending (section 3.2.1): the source's differences go into the target."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

import torch
from torch import Tensor

from napari_gfc.arrays.kinds import Array
from napari_gfc.catalogue.parameters import (
    Choice,
    Number,
    Parameter,
    Role,
)
from napari_gfc.chunked.local import local
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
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


_SOURCE = Role(
    "Source",
    "The image to take from. It may be the target.",
    extras=(
        Parameter(
            name="placement",
            doc="""dict, optional: How a recipe records where "source" and "mask" stood: for
            each, the homogeneous matrix from the target's indices to its own.""",
        ),
    ),
)
_MASK = replace(
    options.MASK,
    help="On the source: take where this is not zero.",
    nothing="Whole source",
    usual=True,
)
_MODE = Choice(
    "Mode",
    "Whose detail shows under the mask.",
    choices={
        "replace": "Replace",
        "mixed": "Keep the stronger detail",
        "average": "Average the detail",
        "monochrome": "Replace, without colour",
    },
)
_EXTENT = Choice(
    help="With image, pixels outside the mask change too.",
    choices={"mask": "Mask", "image": "Whole image"},
)


@edit(title="Blend", widget="blend:BlendWidget", command="blend", suffix="blended", inpaints=True)
def blend(
    job: Annotated[Job, Role("Target", name="target")],
    source: Annotated[Array, _SOURCE],
    mask: Annotated[Array | None, _MASK] = None,
    *,
    offset: Annotated[
        Sequence[int] | None,
        Number(help="Where the source's first pixel lands.", several="[Z,]Y,X"),
    ] = None,
    mode: Annotated[str, _MODE] = "replace",
    extent: Annotated[str, _EXTENT] = "mask",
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

    Returns
    -------
    array
        The target with the source blended in.

    References
    ----------
    .. [1] P. Pérez, M. Gangnet and A. Blake, "Poisson Image Editing", SIGGRAPH 2003.
    .. [2] D. Beaini et al., "Fast and Optimal Laplacian Solver for Gradient-Domain Image Editing
       using Green Function Convolution", section 3.2.1.

    Examples
    --------
    >>> blend(np.full(5, 100, np.uint8), np.uint8([0, 20, 0]), [0, 1, 0], offset=[2])
    array([100, 100, 100, 120, 100], dtype=uint8)
    """
    everywhere = extent == "image"
    placed, inside = place_source(
        job, source, mask, offset, job.channel_axis, grey=mode == "monochrome"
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
