"""Tiles as boxes that are pasted one over another, and the label image that this leaves."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_gfc.arrays.kinds import Array, Box
from napari_gfc.mosaics.evidence import WANDER, Evidence
from napari_gfc.mosaics.lattice import Lattice
from napari_gfc.mosaics.overlap import Pasting, best_pasting, pasted
from napari_gfc.mosaics.pieces import Values
from napari_gfc.mosaics.robust import ratio


@dataclass(frozen=True)
class Tiling:
    """Rows of ``(label, top, left, bottom, right)`` in the order of pasting, within two hulls."""

    boxes: Values
    hulls: tuple[Values, Values]

    @classmethod
    def of(cls, lattice: Lattice, evidence: Sequence[Evidence], plane: Array) -> "Tiling":
        """Fit the tiles of a lattice to a plane."""
        corners = lattice.corners(plane.shape[1:])
        corners = np.array([_snapped(corners, lattice.pitch, evidence[a], a) for a in range(2)])
        for axis in range(2):
            corners = _trimmed(corners, lattice.pitch, evidence, axis)
        pasting = best_pasting(corners, lattice.pitch, plane)
        return cls._pasted(corners, lattice.pitch, pasting, evidence)

    @classmethod
    def regular(cls, pitch: Sequence[float], evidence: Sequence[Evidence]) -> "Tiling":
        """Whole tiles from the plane's corner on."""
        sides = (slice(0, len(e.scores), step) for e, step in zip(evidence, pitch, strict=True))
        return cls._pasted(np.rint(np.mgrid[*sides]), np.array(pitch), Pasting(), evidence)

    @classmethod
    def _pasted(
        cls, corners: Values, pitch: Values, pasting: Pasting, evidence: Sequence[Evidence]
    ) -> "Tiling":
        shown = _fill(corners, pitch, evidence[0]) > 0
        numbers = np.cumsum(shown).reshape(shown.shape) * shown
        boxes, outer = (pasting.boxes(corners, pitch, numbers, rim) for rim in (0, pitch.max()))
        # Underneath lie larger copies, which fill the rim and the gaps that shear leaves.
        growths = np.ceil(pitch).astype(int), np.ceil(pitch / 8).astype(int)
        under = [boxes + np.r_[0, -growth, growth] for growth in growths]
        boxes = np.concatenate([*under, outer, boxes])
        return cls(boxes[boxes[:, 0] > 0], (evidence[0].hull, evidence[1].hull))

    def labels(self, box: Box) -> Values:
        """A box of the label image."""
        labels, (rows, columns) = pasted(self.boxes, box), np.ogrid[tuple(box)]
        for place, (start, stop) in (
            (rows, self.hulls[0][:, columns]),
            (columns, self.hulls[1][:, rows]),
        ):
            labels[(place < start) | (place >= stop)] = 0
        return labels


def _fill(corners: Values, pitch: Values, evidence: Evidence) -> Values:
    """The share of each tile that is not empty."""
    rows = corners[0] + np.linspace(0, pitch[0] - 1, 32)[:, None, None]
    return evidence.along(rows, corners[1], pitch[1])[1].mean(0) * evidence.band / pitch[1]


def _trimmed(corners: Values, pitch: Values, evidence: Sequence[Evidence], axis: int) -> Values:
    """Drop the outer lines of tiles that no seam sets apart: they are their neighbours' overlap."""
    total, count = evidence[axis].along(corners[axis], corners[1 - axis], pitch[1 - axis])
    total, count = total.sum(1 - axis), count.sum(1 - axis)
    seen = ratio(total, count.clip(count.max() * 0.8)) > 0.3 * ratio(total.sum(), count.sum())
    fill = _fill(corners, pitch, evidence[0]).max(1 - axis)
    first, last = 0, len(fill) - 1
    while first < last and fill[first] < 0.5 and not seen[first + 1]:
        first += 1
    while first < last and fill[last] < 0.5 and not seen[last]:
        last -= 1
    return corners.take(np.arange(first, last + 1), axis + 1)


def _snapped(corners: Values, pitch: Values, evidence: Evidence, axis: int) -> Values:
    """The tiles' places on one axis, each moved to its own seam where that is plain to see."""
    shifts = np.arange(-WANDER, WANDER + 1)
    places = np.floor(corners[axis] + 0.5) + shifts[:, None, None]
    total, count = evidence.along(places, corners[1 - axis], pitch[1 - axis])
    scores = ratio(total, np.sqrt(count))
    plain = (scores.max(0) > 4.5) & (count.min(0) > count.max(0) / 2)  # The rim is no seam.
    moves = shifts[scores.argmax(0)] * plain * (scores.max(0) > 2 * scores[WANDER])
    # Where nearly all tiles keep to the lattice, a line beside a seam belongs to the specimen.
    wandering = np.count_nonzero(moves) > 0.25 * plain.sum()
    return places[WANDER] + moves * (wandering | (np.abs(moves) == 1))
