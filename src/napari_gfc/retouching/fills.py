"""Which of `heal`'s fills suits a mask, and how much of the image around the mask it reads.

Widgets call this on the GUI thread, so it does not import torch.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

FILLS = ("smooth", "curved", "texture")

_STENCIL_RADIUS = {"smooth": 1, "curved": 2}
_SPECK_DEPTH = 6  # A disc 17 pixels wide, or a line 12 wide. Beyond it, missing grain shows.


def suitable_fill(mask: ArrayLike, axes: Sequence[int] | None = None) -> str:
    """Choose "curved" if the mask holds only specks and scratches, and "texture" otherwise.

    `axes` are the mask's solved axes, by default all. Any others count planes.
    """
    return "curved" if hole_depth(mask, axes) <= _SPECK_DEPTH else "texture"


def surroundings(mask: ArrayLike, fill: str, axes: Sequence[int] | None = None) -> int:
    """The margin, in pixels, around the mask's bounding box that a fill reads.

    Healing a crop with this margin gives the same pixels as healing the whole image.
    """
    return fill_margin(fill, 0 if fill in _STENCIL_RADIUS else hole_depth(mask, axes))


def fill_margin(fill: str, depth: int) -> int:
    """The margin that a fill reads around a hole of this `hole_depth`."""
    return _STENCIL_RADIUS.get(fill, 24 + 3 * depth)


def hole_depth(mask: ArrayLike, axes: Sequence[int] | None = None) -> int:
    """The largest chessboard distance from a masked pixel to an unmasked one in its plane."""
    inside = np.atleast_1d(np.asarray(mask) != 0)
    solved = range(inside.ndim) if axes is None else axes
    planes = np.moveaxis(inside, solved, range(-len(solved), 0))
    return max(_plane_depth(planes[index]) for index in np.ndindex(planes.shape[: -len(solved)]))


def _plane_depth(inside: NDArray[np.bool_]) -> int:
    if inside.all():
        return max(inside.shape)
    for box in ndimage.find_objects(inside.view(np.uint8)):
        with_rim = tuple(slice(max(side.start - 1, 0), side.stop + 1) for side in box)
        return int(ndimage.distance_transform_cdt(inside[with_rim]).max())
    return 0
