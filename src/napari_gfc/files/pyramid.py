"""The coarser resolutions that OME formats keep beside a large image, for viewers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .picture import Picture

LARGE_SIDE = 4096  # A plane with a side this long gets a pyramid.
COARSEST_SIDE = 1024  # Its last level is the first whose sides are no longer than this.


def level_count(picture: Picture) -> int:
    """Count the resolutions to write, each half the size of the last."""
    side = max(picture.sizes["Y"], picture.sizes["X"])
    needed = 1 + ((side - 1) // COARSEST_SIDE).bit_length() if side >= LARGE_SIDE else 1
    return max(needed, min(picture.levels, side.bit_length()))


def is_averaged(picture: Picture) -> bool:
    """Tell whether pixels may be averaged. Labels may not, nor images with missing pixels."""
    if picture.is_labels or picture.alpha or picture.nodata is not None:
        return False
    return picture.data.dtype.kind in "uif"


def halved(block: NDArray[Any], y_axis: int, *, average: bool) -> NDArray[Any]:
    """Reduce the axes `y_axis` and the next by 2, rounding their lengths up."""
    lead = (slice(None),) * y_axis
    if not average:
        return block[(*lead, slice(None, None, 2), slice(None, None, 2))]
    padding = [(0, n % 2 if a in (y_axis, y_axis + 1) else 0) for a, n in enumerate(block.shape)]
    if any(after for _, after in padding):
        block = np.pad(block, padding, mode="edge")
    quarter = np.result_type(block.dtype, np.float32).type(0.25)  # Before adding: no overflow.
    mean = block[(*lead, slice(0, None, 2), slice(0, None, 2))] * quarter
    with np.errstate(invalid="ignore"):
        for y, x in ((0, 1), (1, 0), (1, 1)):
            mean += block[(*lead, slice(y, None, 2), slice(x, None, 2))] * quarter
    return (mean if block.dtype.kind == "f" else np.rint(mean)).astype(block.dtype)
