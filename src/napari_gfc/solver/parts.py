"""Packing the separate parts of a sparse mask side by side, so that work follows their area.

Parts that no link joins are independent problems. Each is cut out with a rim of one pixel, and
those of a similar size are laid in a row on a small plane, a *sheet*. A part on the image's border
has a free boundary there, so it goes on the same border of its sheet, with the other parts that
touch that border.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

_MIN_SAMPLES = 2**17  # A smaller plane takes longer to pack than to solve.
_MAX_MASK_FRACTION = 1 / 12  # The indices of more pixels would take too much memory.
_BLOCK = 8  # Pixels. Connected parts are labelled on blocks of this side.
_SMALLEST_CLASS, _CLASS_RATIO = 32, 4  # Parts are grouped by side: up to 32, 128, ... pixels.
_SHEET_COST = 2**14  # A solve's fixed cost, in pixels.

Indices = NDArray[np.intp]


class Sheet(NamedTuple):
    """A small plane that holds some parts. The image's flat `pixels` lie at its flat `places`."""

    shape: tuple[int, ...]
    pixels: Indices
    places: Indices


def sheets(inside: NDArray[np.bool_]) -> list[Sheet]:
    """Sheets that together hold a mask; or none, if they would not be much smaller than it."""
    if (
        inside.size < _MIN_SAMPLES
        or not 0 < np.count_nonzero(inside) <= inside.size * _MAX_MASK_FRACTION
    ):
        return []
    pixels, sides = np.flatnonzero(inside), np.array(inside.shape)[:, None]
    positions = np.array(np.unravel_index(pixels, inside.shape))
    blocks, occupied = tuple(positions // _BLOCK), np.zeros(-(-sides[:, 0] // _BLOCK), bool)
    occupied[blocks] = True
    labels, count = ndimage.label(occupied)
    parts = labels[blocks] - 1
    low, high = np.repeat(sides, count, 1), np.zeros((inside.ndim, count), np.intp)
    for axis, along in enumerate(positions):
        np.minimum.at(low[axis], parts, along)
        np.maximum.at(high[axis], parts, along)
    at_start, at_end = low == 0, high == sides - 1
    low, high = np.where(at_start, low, low - 1), np.where(at_end, high + 1, high + 2)  # The rim.
    extents = high - low
    # Parts line up along the last axis on which they touch no border.
    free = ~(at_start | at_end)
    axes = inside.ndim - 1 - free[::-1].argmax(0)
    classes = np.ceil(np.log(np.maximum(extents / _SMALLEST_CLASS, 1)) / math.log(_CLASS_RATIO))
    classes[axes, np.arange(count)] = 0
    alone = np.where(free.any(0), -1, np.arange(count))
    traits = np.vstack([at_start, at_end, classes, alone])
    groups = np.unique(traits, axis=1, return_inverse=True)[1].ravel()
    found = []
    for group in range(groups.max() + 1):
        members = np.flatnonzero(groups == group)
        axis, sizes = axes[members[0]], extents[:, members]
        shape = sizes.max(1)
        corners = np.where(at_end[:, members], shape[:, None] - sizes, 0)
        corners[axis], shape[axis] = sizes[axis].cumsum() - sizes[axis], sizes[axis].sum()
        low[:, members] -= corners
        own = np.flatnonzero(groups[parts] == group)
        places = np.ravel_multi_index(tuple(positions[:, own] - low[:, parts[own]]), shape)
        found.append(Sheet(tuple(shape.tolist()), pixels[own], places))
    cost = sum(math.prod(sheet.shape) + _SHEET_COST for sheet in found)
    return found if 2 * cost < inside.size else []
