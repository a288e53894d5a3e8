"""Healing: filling a mask from its surroundings."""

import warnings
from dataclasses import replace
from typing import Annotated

import numpy as np
from torch import Tensor

from napari_gfc.arrays.boxes import Placed, bounding_box
from napari_gfc.arrays.kinds import Array, cropped, to_numpy
from napari_gfc.catalogue.parameters import Choice
from napari_gfc.catalogue.tools import Tool
from napari_gfc.messages import report
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane
from napari_gfc.retouching.curved import curved_fill
from napari_gfc.retouching.fills import fill_margin, grown, hole_depth, suitable_fill
from napari_gfc.retouching.membrane import smooth_fill
from napari_gfc.retouching.texture import texture_fill

_MASK = replace(options.MASK, help="Fill where this is not zero.", nothing="None yet")
_FILL = Choice(
    "Fill",
    "Curved suits specks and scratches, and texture larger holes. Smooth never overshoots.",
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


@edit(
    title="Heal",
    command="heal",
    suffix="healed",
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
    job: Job, mask: Annotated[Array, _MASK], *, fill: Annotated[str, _FILL] = "smooth"
) -> Array:
    """Fill a mask from its surroundings: dust, hot pixels, scratches, holes, unwanted objects.

    Missing pixels under the mask are filled. Those outside it stay missing, and give nothing to
    the fill. The same input always gives the same result.

    Parameters
    ----------
    image : array
        What it holds under the mask has no effect on the result.
    mask : array
        Fill where it is not zero. It must leave something of each plane or volume.
    fill : {"smooth", "curved", "texture", "auto"}
        "smooth" solves Laplace's equation [1]_, and stays within the values around the mask.
        "curved" solves the biharmonic equation, which also continues their slopes; it is the
        most accurate on specks and scratches. "texture" copies the gradients of matching patches
        nearby [2]_ [3]_, and so carries over grain and lines. It warns, and stays smooth, where
        the surroundings hold no whole patch. "auto" is "curved" if no hole is more than about
        12 pixels thick, and "texture" otherwise.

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
    >>> heal(np.uint8([0, 5, 8, 0, 8, 5, 0]), np.arange(7) == 3, fill="curved")
    array([0, 5, 8, 9, 8, 5, 0], dtype=uint8)
    """
    if (placed := job.place("mask", mask)) is None:
        raise TypeError("mask is None; it must be an array that marks what to fill")
    depth = _depth(placed) if fill in ("auto", "texture") else 0
    if fill == "auto":
        fill = suitable_fill(depth)
        if depth:
            report(f"Fill: {fill}, as the mask is about {2 * depth} pixels thick.")
    procedure = {"smooth": smooth_fill, "curved": _curved, "texture": _texture}[fill]
    smooth = fill == "smooth"
    return job.run(
        procedure, placed, margin=fill_margin(fill, depth), apart=not smooth, batches=smooth
    )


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


def _texture(plane: Plane[Tensor]) -> Tensor:
    assert plane.inside is not None

    def smooth(values: Tensor, unknown: Tensor) -> Tensor:
        return smooth_fill(Plane(values, unknown[None], plane.spacing, gaps=False, tolerance=0))

    result, complete = texture_fill(plane.values, plane.inside[0], plane.spacing, smooth)
    if not complete:
        warnings.warn(
            "mask leaves too little around a hole to copy texture from, so it was filled smoothly",
            stacklevel=2,
        )
    return result
