"""Poisson blending (section 3.2.1): the source's differences go into the target.

The blend is ``source + r``, where the membrane ``r`` makes up the mismatch along the mask's rim.
``r`` tints the object too. With the object's matte ``α``, the result is
``source + (1 − keep_colour · α) r``. ``α`` is 0 at the rim, so no seam appears there.

A matte that is given leaves no background of the source to blend. There the result goes, with
``keep_colour``, from the blend to the composite ``α · source + (1 − α) · target``, in which the
target shows through hair.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

import torch
from torch import Tensor

from napari_gfc.arrays.boxes import Patch
from napari_gfc.arrays.kinds import Array, Work, is_lazy
from napari_gfc.arrays.ranges import extremes
from napari_gfc.catalogue.parameters import Choice, Number, Parameter, Role
from napari_gfc.catalogue.tools import Tool
from napari_gfc.chunked.local import local
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.grey import luminance
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane
from napari_gfc.retouching.fills import NoSurroundingsError
from napari_gfc.retouching.membrane import smooth_fill
from napari_gfc.retouching.sources import place_source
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
    pasted=True,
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
_KEEP_COLOUR = Number(
    "Keep colour",
    "At 0 the object takes on the target's tint. At 1 it keeps its own colours.",
    low=0,
    high=1,
    slider=(0, 1),
)
_MATCH_LIGHT = Number(
    "Match light",
    "How far the kept colours take on the brightness and the tint of the target's light.",
    low=0,
    high=1,
    slider=(0, 1),
)
_EXTENT = Choice(
    help="With image, pixels outside the mask change too.",
    choices={"mask": "Mask", "image": "Whole image"},
    effects={"image": "changes_outside_mask"},
)


@edit(
    title="Blend",
    widget="blend:BlendWidget",
    command="blend",
    suffix="blended",
    inpaints=True,
    copies_with={"keep_colour": 24, "mode=monochrome": 9},
    tools=(
        Tool(
            "Blend",
            "combine",
            "blend",
            "Paste part of one image into another, without a seam.",
            rank=2,
        ),
    ),
)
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
    keep_colour: Annotated[float, _KEEP_COLOUR] = 0.0,
    match_light: Annotated[float, _MATCH_LIGHT] = 0.0,
) -> Array:
    """Paste part of one image into another, without a seam.

    A link between two pixels takes the source's difference if either end is in the mask and
    the source covers both. Every other link keeps the target's. Missing pixels of the target
    under the mask are filled, and no other missing pixel has any effect.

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
    keep_colour : float
        From 0, where all that is pasted takes on the target's tint, to 1, where the object keeps
        its own colours and only the background around it gives way. `cut_out` finds the object,
        unless the mask is a matte already: floats in 0..1 with some between, or the source's
        alpha. With such a matte, 1 lays the source over the target. Derivatives treat the matte
        that is found as a constant.
    match_light : float
        From 0 to 1: how far the colours that are kept take on the brightness and the tint of the
        target's light. That is one gain for each channel, which derivatives treat as a constant.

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
    whole_image = extent == "image"
    placed = place_source(job, source, mask, offset, grey=mode == "monochrome")
    given = placed.given_matte() if keep_colour else None
    mattes = [given or placed.found_matte(job)] if keep_colour else []
    gains = placed.gains(job, *mattes) ** match_light if mattes and match_light else None
    composites = given is not None and not whole_image
    # A masked array comes back unmasked wherever the mask is, so all of that needs a value.
    fill_all = job.masked is not None

    def procedure(plane: Plane, source: Patch, matte: Work | None = None) -> Work:
        guide = _brightness(plane, source) if mode == "monochrome" else source
        if _has_gaps(plane):
            plane = _without_holes(plane, plane.spread(guide), fill_all=fill_all)
        elif plane.gaps:
            plane = replace(plane, gaps=False)
        is_needless = composites and keep_colour == 1
        blended = plane.values if is_needless else _blended(plane, guide, mode, whole_image)
        if matte is None:
            return blended
        own = source if len(source.values) in (1, len(blended)) else guide
        behind = plane.values if composites else blended
        return local(with_colour_kept, blended, behind, plane.spread(own), matte, ndim=plane.ndim)

    def with_colour_kept(blended: Tensor, behind: Tensor, own: Tensor, matte: Tensor) -> Tensor:
        if gains is not None:
            own = own * own.new_tensor(gains).view(-1, *[1] * (own.ndim - 1))
        over = behind + matte.nan_to_num(0) * (own - behind).nan_to_num(0, 0, 0)
        return over if keep_colour == 1 else blended + keep_colour * (over - blended).nan_to_num(0)

    margin = None if whole_image else 1
    batches = mode != "monochrome" and not keep_colour  # Those mix the channels.
    return job.run(
        procedure, placed.mask, placed.colours, *mattes, margin=margin, views=True, batches=batches
    )


def _brightness(plane: Plane, source: Patch) -> Patch:
    return Patch.covering(local(luminance, plane.spread(source), ndim=plane.ndim, channels=1))


def _blended(plane: Plane, source: Patch, mode: str, whole_image: bool) -> Work:
    """The Poisson blend of one plane."""
    laplacian = blend_laplacian(plane, source, mode)
    if whole_image:
        return plane.levelled(replace(plane, inside=None).solve(laplacian))
    if _has_gaps(plane):  # Solve for missing pixels too, or the change would be held at 0 there.
        assert isinstance(plane.pixels, Tensor)
        assert isinstance(plane.inside, Tensor)
        plane = replace(plane, inside=plane.inside | plane.pixels.isnan().all(0))
    return plane.restored(laplacian)


def _has_gaps(plane: Plane) -> bool:
    """Whether any pixel is missing. A lazy plane that may have gaps is taken to have them."""
    if not plane.gaps or getattr(plane.pixels, "is_meta", False):
        return False
    return is_lazy(plane.pixels) or math.isnan(extremes(plane.pixels)[0])


def _without_holes(plane: Plane, source: Work, *, fill_all: bool) -> Plane:
    """Fill the missing pixels under the mask: smoothly, or failing that from the source.

    Those that are missing in the source as well stay missing, unless `fill_all`.
    """
    start = source
    if isinstance(plane.pixels, Tensor) and isinstance(plane.inside, Tensor):
        if not (holes := plane.inside & plane.pixels.isnan().any(0)).any():
            return plane
        with contextlib.suppress(NoSurroundingsError):
            start = smooth_fill(Plane(plane.pixels, holes, plane.spacing, True, plane.tolerance))

    def step(target: Tensor, source: Tensor, start: Tensor, inside: Tensor) -> Tensor:
        holes = inside & target.isnan() & (source.isfinite() | fill_all)
        return torch.where(holes, start.nan_to_num(0), target)

    pixels = local(step, plane.pixels, source, start, plane.inside, ndim=plane.ndim)
    return replace(plane, pixels=pixels)


@compiled_twin
def blend_laplacian(plane: Plane, source: Patch, mode: str) -> Work:
    """The Laplacian of the change. Links that the source does not cover are NaN, and drop out."""
    assert plane.inside is not None

    def step(target: Tensor, source: Tensor, inside: Tensor) -> Tensor:
        # A gap in the target, under the mask, must not cut the source's links.
        target = torch.where(inside & ~target.isfinite(), source, target)
        new, old = gradient(source, plane.spacing), gradient(target, plane.spacing)
        taken = touching(inside, plane.ndim) & new.isfinite() & old.isfinite()
        return divergence(torch.where(taken, _MODES[mode](new, old) - old, 0), plane.spacing)

    return local(step, plane.values, plane.spread(source), plane.inside, ndim=plane.ndim, halo=1)
