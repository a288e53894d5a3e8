"""Which of `heal`'s fills suits a mask, and how far around a mask the retouching edits read.

Widgets call this on the GUI thread, so it does not import torch.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

Marks = NDArray[np.bool_]
"""A boolean image."""

_STENCIL_RADIUS = {"smooth": 1, "curved": 2}
# The depth of a disc 17 pixels wide, or of a line 12 wide. In a deeper hole, missing grain shows.
_MAX_SPECK_DEPTH = 6
# Texture is searched for within this many pixels of a hole, plus this many times its depth.
_TEXTURE_MARGIN, _TEXTURE_MARGIN_PER_DEPTH = 24, 3
# A matte reads this many pixels of background, and one more for so many of the mask's length.
_MATTE_MARGIN, _LENGTH_PER_MATTE_MARGIN = 8, 10


class NoSurroundingsError(ValueError):
    """No known pixel borders on the mask."""

    def __str__(self) -> str:
        return (
            "mask leaves no known pixel beside it in a plane, so there is nothing to fill it "
            "from; shrink the mask, or pass axes to heal as a volume"
        )


def suitable_fill(depth: int) -> str:
    """The fill for a mask of this `hole_depth`: "curved" for specks and scratches, or "texture"."""
    return "curved" if depth <= _MAX_SPECK_DEPTH else "texture"


def surroundings(mask: ArrayLike, fill: str) -> int:
    """The margin, in pixels, around the mask's bounding box that a fill reads.

    Healing a crop with this margin gives the same pixels as healing the whole image.
    """
    return fill_margin(fill, 0 if fill in _STENCIL_RADIUS else hole_depth(mask))


def fill_margin(fill: str, depth: int) -> int:
    """The margin that a fill reads around a hole of this `hole_depth`."""
    return _STENCIL_RADIUS.get(fill, _TEXTURE_MARGIN + _TEXTURE_MARGIN_PER_DEPTH * depth)


def matte_margin(box: Sequence[slice]) -> int:
    """The margin of background that finding a matte reads around a mask with this bounding box."""
    length = max((side.stop - side.start for side in box), default=0)
    return _MATTE_MARGIN + length // _LENGTH_PER_MATTE_MARGIN


def hole_depth(mask: ArrayLike) -> int:
    """The largest chessboard distance from a masked pixel to an unmasked one."""
    inside = np.atleast_1d(np.asarray(mask) != 0)
    if inside.all():
        return max(inside.shape)
    for box in ndimage.find_objects(inside.view(np.uint8)):
        return int(ndimage.distance_transform_cdt(inside[grown(box, 1)]).max())
    return 0


def grown(box: Sequence[slice], margin: int) -> tuple[slice, ...]:
    """A box with a margin on every side. Its far sides may lie beyond the image."""
    return tuple(slice(max(side.start - margin, 0), side.stop + margin) for side in box)
