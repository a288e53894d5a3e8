"""Whether a lattice is a grid of seams, or only the best that chance and a picture offer."""

from collections.abc import Sequence

import numpy as np

from napari_gfc.mosaics.evidence import Evidence
from napari_gfc.mosaics.lattice import Lattice


def figures(lattice, evidence):
    out = []
    corners = lattice.corners([len(each.scores) for each in evidence])
    for axis in range(2):
        half = int(lattice.pitch[axis] / 2)
        shifts = np.arange(-half, half + 1)
        scores = lattice.score(evidence, axis, shifts)
        total, count = evidence[axis].along(
            corners[axis], corners[1 - axis], lattice.pitch[1 - axis]
        )
        z = total / np.sqrt(count.clip(1))
        lines = count.sum(1 - axis) > 0
        out.append(
            (
                scores[half],
                scores[np.abs(shifts) > 3].max(),
                total.sum() / max(count.sum(), 1),
                (z[count > 0] > 2).mean() if count.any() else 0,
                lines.sum(),
            )
        )
    return np.array(out)


def convincing(lattice: Lattice, evidence: Sequence[Evidence], given: bool) -> bool:
    """The seams across both axes must be strong, and alone in their period."""
    f = figures(lattice, evidence)
    return bool(((f[:, 0] > 7) & (f[:, 0] > 1.8 * f[:, 1]) & (f[:, 4] >= 2 - given)).all())
