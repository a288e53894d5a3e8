"""Which of `heal`'s fills suits a mask, and how far around a mask the retouching edits read.

Widgets call this on the GUI thread, so it does not import torch.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

_STENCIL_RADIUS = {"smooth": 1, "curved": 2}
_SPECK_DEPTH = 6  # A disc 17 pixels wide, or a line 12 wide. Beyond it, missing grain shows.


class NoSurroundingsError(ValueError):
    """No known pixel borders on the mask."""

    def __str__(self) -> str:
        return (
            "mask leaves no known pixel beside it in a plane, so there is nothing to fill it "
            "from; shrink the mask, or pass axes to heal as a volume"
        )


def suitable_fill(mask: ArrayLike, axes: Sequence[int] | None = None) -> str:
    """Choose "curved" if the mask holds only specks and scratches, and "texture" otherwise.

    `axes` are the mask's solved axes, by default all. Any others count planes.
    """
    return fill_for_depth(hole_depth(mask, axes))


def fill_for_depth(depth: int) -> str:
    """The `suitable_fill` for a mask of this `hole_depth`."""
    return "curved" if depth <= _SPECK_DEPTH else "texture"


def surroundings(mask: ArrayLike, fill: str, axes: Sequence[int] | None = None) -> int:
    """The margin, in pixels, around the mask's bounding box that a fill reads.

    Healing a crop with this margin gives the same pixels as healing the whole image.
    """
    return fill_margin(fill, 0 if fill in _STENCIL_RADIUS else hole_depth(mask, axes))


def fill_margin(fill: str, depth: int) -> int:
    """The margin that a fill reads around a hole of this `hole_depth`."""
    return _STENCIL_RADIUS.get(fill, 24 + 3 * depth)


def matte_margin(box: Sequence[slice]) -> int:
    """The margin of background that finding a matte reads around a mask with this bounding box."""
    return max((side.stop - side.start for side in box), default=0) // 10 + 8


def hole_depth(mask: ArrayLike, axes: Sequence[int] | None = None) -> int:
    """The largest chessboard distance from a masked pixel to an unmasked one in its plane."""
    inside = np.atleast_1d(np.asarray(mask) != 0)
    solved = range(inside.ndim) if axes is None else axes
    planes = np.moveaxis(inside, solved, range(-len(solved), 0))
    return max(_plane_depth(planes[index]) for index in np.ndindex(planes.shape[: -len(solved)]))


def grown(box: Sequence[slice], margin: int) -> tuple[slice, ...]:
    """A box with a margin on every side. Its far sides may lie beyond the image."""
    return tuple(slice(max(side.start - margin, 0), side.stop + margin) for side in box)


def _plane_depth(inside: NDArray[np.bool_]) -> int:
    if inside.all():
        return max(inside.shape)
    for box in ndimage.find_objects(inside.view(np.uint8)):
        return int(ndimage.distance_transform_cdt(inside[grown(box, 1)]).max())
    return 0
