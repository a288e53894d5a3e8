"""Whether a lattice is a grid of seams, or only the best that chance and a picture offer."""

from collections.abc import Sequence

import numpy as np

from napari_gfc.mosaics.evidence import Evidence
from napari_gfc.mosaics.lattice import Lattice
from napari_gfc.mosaics.robust import ratio

WANDER = 6
"""Pixels by which a stage, or registration, may put a tile off the lattice."""

_FRAME = 8  # Pixels at the border of a picture, where frames and scanners leave sharp lines.


def convincing(lattice: Lattice, evidence: Sequence[Evidence], given: bool) -> bool:
    """Whether the seams across both axes are strong, and alone in their period.

    Being alone rules out JPEG blocks and enlarged pixels. Unless the pitch is `given`, the
    seams must also repeat: the strongest line, which could be a horizon, does not count.
    """
    shape, seen = [len(each.scores) for each in evidence], False
    corners = lattice.corners(shape)
    for axis, pitch in enumerate(lattice.pitch):
        if given and pitch >= shape[axis]:
            continue
        places = corners[axis]
        inner = (places >= _FRAME) & (places <= shape[axis] - _FRAME)
        total, count = evidence[axis].along(places, corners[1 - axis], lattice.pitch[1 - axis])
        total, count = ((each * inner).sum(1 - axis) for each in (total, count))
        strength = ratio(total.sum(), np.sqrt(count.sum()))
        rest = ratio(total.sum() - total.max(), np.sqrt(count.sum() - count[total.argmax()]))
        shifts = np.arange(min(WANDER, pitch // 4) + 1, pitch // 2 + 1)
        rival = lattice.score(evidence, axis, np.concatenate([shifts, -shifts])).max()
        if given:
            seen = strength > max(7, 1.5 * rival)
        else:
            seen = strength > max(10, 2.2 * rival) and rest > 7 and pitch < 0.51 * shape[axis]
        if not seen:
            break
    return bool(seen)
