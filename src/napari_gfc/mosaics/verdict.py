"""Whether a lattice is a grid of seams, or only the best that chance and a picture offer."""

from collections.abc import Sequence

import numpy as np

from napari_gfc.mosaics.evidence import WANDER, Evidence
from napari_gfc.mosaics.lattice import Lattice, best_lattice
from napari_gfc.mosaics.robust import ratio

_FRAME = 8  # Pixels at the border of a picture, where frames and scanners leave sharp lines.


def seen_lattice(evidence: Sequence[Evidence], pitch: Sequence[float] | None) -> Lattice | None:
    """The lattice of a mosaic whose tiles lie exactly on it or, failing that, near it."""
    wide, seen = [each.widened() for each in evidence], []
    for view in evidence, wide:
        lattice = best_lattice(view, pitch)
        if lattice and _convincing(lattice, view, pitch is not None):
            seen.append(lattice)
    # Among tiles that wander, a few lines can be exact by chance; they explain far less.
    if len(seen) == 2 and seen[1].total(wide) > 1.1 * seen[0].total(wide):
        return seen[1]
    return seen[0] if seen else None


def _convincing(lattice: Lattice, evidence: Sequence[Evidence], given: bool) -> bool:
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
            seen = bool(strength > max(7, 1.5 * rival))
        else:
            repeated = rest > 7 and pitch < 0.51 * shape[axis]
            seen = bool(repeated and strength > max(10, 2.2 * rival))
        if not seen:
            break
    return seen
