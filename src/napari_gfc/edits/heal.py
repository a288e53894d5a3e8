"""Healing: filling a mask from its surroundings."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated

import numpy as np
from torch import Tensor

from napari_gfc.arrays import checks
from napari_gfc.arrays.boxes import Placed, bounding_box
from napari_gfc.arrays.kinds import Array, cropped, to_numpy
from napari_gfc.catalogue.parameters import Choice, Number, Role
from napari_gfc.catalogue.tools import Tool
from napari_gfc.messages import report
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane
from napari_gfc.retouching.curved import curved_fill
from napari_gfc.retouching.feathering import feathered
from napari_gfc.retouching.fills import fill_margin, grown, hole_depth, suitable_fill
from napari_gfc.retouching.membrane import smooth_fill
from napari_gfc.retouching.texture import texture_fill

_MASK = replace(options.MASK, help="Fill where this is not zero.", nothing="None yet")
_FILL = Choice(
    "Fill",
    "Curved suits specks and scratches, and texture larger holes. Smooth makes nothing up.",
    choices={
        "auto": "What suits the mask",
        "smooth": "Smooth",
        "curved": "Curved",
        "texture": "Texture",
    },
    start="auto",
    # Curved is SciPy's solve. Texture picks among near ties, which a GPU's rounding would change.
    effects=dict.fromkeys(["auto", "curved", "texture"], "on_host"),
)
_SOURCE = Role(
    "Copy from",
    "Copy texture only from where this is not zero.",
    content="mask",
    layers=("labels", "shapes", "image"),
    nothing="Surroundings",
)
_SEED = Number("Variation", "Each number gives another texture.", low=0, unset="first", rare=True)
_FEATHER = Number(
    "Soft edge",
    "Fade the fill in over this many pixels inside the mask.",
    low=0,
    unset="none",
    decimals=1,
    pixels=True,
    rare=True,
)


@edit(
    title="Heal",
    command="heal",
    suffix="healed",
    widget="heal:HealWidget",
    inpaints=True,
    copies_with={"fill=curved": 200, "fill=texture": 75, "fill=auto": 75},
    tools=(
        Tool(
            "Healing brush",
            "retouch",
            "brush",
            "Paint over a spot or a wire, and it is gone.",
            rank=1,
            widget="editor.gestures:BrushWidget",
        ),
        Tool(
            "Patch",
            "retouch",
            "patch",
            "Replace an area with the texture of another.",
            rank=2,
            widget="editor.gestures:PatchWidget",
        ),
        Tool(
            "Heal a mask",
            "retouch",
            "heal",
            "Mark an object, and fill its place from its surroundings.",
            rank=3,
        ),
    ),
)
def heal(
    job: Job,
    mask: Annotated[Array, _MASK],
    *,
    fill: Annotated[str, _FILL] = "smooth",
    source: Annotated[Array | None, _SOURCE] = None,
    seed: Annotated[int, _SEED] = 0,
    feather: Annotated[float, _FEATHER] = 0.0,
) -> Array:
    """Fill a mask from its surroundings: dust, hot pixels, scratches, holes, unwanted objects.

    No fill leaves the range of the pixels that it is made from. Missing pixels under the mask are
    filled. Those outside it stay missing, and give nothing to the fill. The same input always
    gives the same result.

    Parameters
    ----------
    image : array
        What it holds under the mask has no effect on the fill.
    mask : array
        Fill where it is not zero. It must leave something of each plane or volume.
    fill : {"smooth", "curved", "texture", "auto"}
        "smooth" solves Laplace's equation [1]_. "curved" solves the biharmonic equation, which
        also continues the slopes around the mask; it is the most accurate on specks and
        scratches. "texture" copies the gradients of matching patches nearby [2]_ [3]_, and so
        carries over grain, outlines and straight lines. It warns, and stays smooth, where the
        surroundings hold no whole patch. "auto" is "curved" if no hole is more than about
        12 pixels thick and there is no `source`, and "texture" otherwise.
    source : array, optional
        A mask of where texture may be copied from, near or far. Outside `mask` it must hold an
        area at least 8 pixels wide, and should be about as wide as the hole.
    seed : int
        Another seed gives another texture.
    feather : float
        The fill fades into the image over this many pixels inside the mask's outline.

    Returns
    -------
    array
        The image, filled under the mask.

    References
    ----------
    .. [1] P. Pérez, M. Gangnet and A. Blake, "Poisson Image Editing", SIGGRAPH 2003.
    .. [2] Y. Wexler, E. Shechtman and M. Irani, "Space-Time Completion of Video", IEEE TPAMI
       29(3), 2007.
    .. [3] A. Newson, A. Almansa, Y. Gousseau and P. Pérez, "Non-Local Patch-Based Image
       Inpainting", Image Processing On Line 7, 2017.

    Examples
    --------
    >>> heal(np.array([1.0, np.nan, 99.0, 4.0]), [0, 1, 1, 0])
    array([1., 2., 3., 4.])
    >>> heal(np.uint8([0, 1, 4, 0, 16, 25, 36]), np.arange(7) == 3, fill="curved")
    array([ 0,  1,  4,  9, 16, 25, 36], dtype=uint8)
    """
    if (placed := job.place("mask", mask)) is None:
        raise TypeError("mask is None; it must be an array that marks what to fill")
    seed, allowed = checks.whole("seed", seed), job.place("source", source)
    depth = _depth(placed) if fill in ("auto", "texture") else 0
    if fill == "auto":
        fill = "texture" if allowed else suitable_fill(depth)
        if depth and not allowed:
            fixed = " Only texture has variations." if seed and fill != "texture" else ""
            report(f"Fill: {fill}, as the mask is about {2 * depth} pixels thick.{fixed}")
    elif fill != "texture" and (allowed or seed):
        unused = "source" if allowed else "seed"
        warnings.warn(f'{unused} has no effect unless fill is "texture"', stacklevel=3)
        allowed = None
    margin = fill_margin(fill, depth)
    if allowed:
        margin = max(margin, _overhang(allowed, placed))
    fills = {"smooth": smooth_fill, "curved": _curved}
    procedure = fills.get(fill, functools.partial(_texture, seed=seed))
    if feather:
        procedure = functools.partial(_feathered, procedure, feather)
    smooth = fill == "smooth"
    companions = [allowed] if allowed else []
    return job.run(
        procedure, placed, *companions, margin=margin, apart=not (smooth or allowed), batches=smooth
    )


def _overhang(source: Placed, mask: Placed) -> int:
    """The margin around the mask, in any of its planes, that holds all of the source."""
    ndim = len(mask.origin)
    outer, inner = (bounding_box(each.values, ndim) for each in (source, mask))
    pairs = zip(outer, inner, strict=True) if outer and inner else ()
    return max((max(b.stop - a.start, a.stop - b.start) for a, b in pairs), default=0)


def _depth(mask: Placed) -> int:
    """The depth of the deepest hole. A lazy mask is read one plane's box at a time."""
    ndim = len(mask.origin)
    if (box := bounding_box(mask.values, ndim)) is None:
        return 0
    planes = cropped(mask.values, grown(box, 1))
    return max(hole_depth(to_numpy(planes[index])) for index in np.ndindex(planes.shape[:-ndim]))


def _curved(plane: Plane[Tensor]) -> Tensor:
    assert plane.inside is not None
    return curved_fill(plane.values, plane.inside[0], plane.spacing, plane.tolerance)


def _texture(plane: Plane[Tensor], source: Tensor | None = None, *, seed: int) -> Tensor:
    assert plane.inside is not None

    def smooth(values: Tensor, unknown: Tensor) -> Tensor:
        return smooth_fill(Plane(values, unknown[None], plane.spacing, gaps=False, tolerance=0))

    inside, allowed = (
        to_numpy(plane.inside[0]),
        None if source is None else to_numpy(source[0]) != 0,
    )
    result, complete = texture_fill(plane.values, inside, plane.spacing, smooth, allowed, seed)
    if not complete:
        warnings.warn(
            "mask leaves too little around a hole to copy texture from, so it was filled smoothly",
            stacklevel=2,
        )
    return result


def _feathered(
    procedure: Callable[..., Tensor], width: float, plane: Plane[Tensor], *others: Tensor
) -> Tensor:
    assert plane.inside is not None
    fill, inside = procedure(plane, *others), to_numpy(plane.inside[0])
    return feathered(fill, plane.values.to(fill.dtype), inside, width, plane.spacing)
