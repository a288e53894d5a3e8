"""From a lattice to a label image: tiles as boxes that are pasted one over another.

Each tile is moved to its own seams. On a sheared grid the order of pasting decides which tile
shows at a corner, so the eight orders are tried against the steps there.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import dask
import numpy as np
from scipy import ndimage

from napari_gfc.arrays.indexing import Box
from napari_gfc.arrays.kinds import Array, cropped
from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.mosaics.evidence import WANDER, Evidence, sharp_steps, within_hulls
from napari_gfc.repairs.mosaics.lattice import Lattice
from napari_gfc.repairs.mosaics.snapping import slivers
from napari_gfc.repairs.robust import ratio

_MOST_OVERLAP = 0.3  # Of the pitch.
_JUNCTIONS = 12


@dataclass(frozen=True)
class Pasting:
    """An order in which a stitcher pastes tiles, and the pixels by which they overlap."""

    by_columns: bool = False
    backwards: tuple[bool, ...] = (False, False)
    overlap: int = 0

    def boxes(self, corners: Values, pitch: Values, numbers: Values, rim: float = 0) -> Values:
        """Rows of ``(number, top, left, bottom, right)``, from the lowest tile to the topmost.

        The outer tiles go on outwards for `rim` pixels.
        """
        low, high = corners.astype(int), corners.astype(int)
        for axis, backwards in enumerate(self.backwards):
            first, inner = np.split(corners[axis], [1], axis)
            last = corners[axis].take([-1], axis) + np.ceil(pitch[axis])
            low[axis] = np.concatenate([first - rim, inner], axis)
            high[axis] = np.concatenate([inner, last + rim], axis)
            # The side that is covered lies a whole tile from the side that shows.
            size = int(pitch[axis]) + self.overlap
            if backwards:
                low[axis] = np.minimum(low[axis], high[axis] - size)
            else:
                high[axis] = np.maximum(high[axis], low[axis] + size)
        boxes = np.stack([numbers, *low, *high], -1)
        boxes = np.flip(boxes, tuple(np.flatnonzero(self.backwards)))
        return (boxes.swapaxes(0, 1) if self.by_columns else boxes).reshape(-1, 5)


@dataclass(frozen=True)
class Tiling:
    """Rows of ``(label, top, left, bottom, right)`` in the order of pasting, within two hulls."""

    boxes: Values
    hulls: tuple[Values, Values]

    @classmethod
    def of(
        cls,
        corners: Values,
        pitch: Values,
        evidence: Sequence[Evidence],
        plane: Array,
        *,
        ragged: bool = False,
    ) -> "Tiling":
        """Fit tiles with these corners, ``(2, rows, columns)``, to a plane.

        If it is `ragged`, the lines of tiles may each end in another place.
        """
        for axis in range(2):
            corners = _trimmed(corners, pitch, evidence, axis)
        absent = slivers(corners, pitch, evidence) if ragged else np.False_
        return cls._pasted(corners, pitch, _best_pasting(corners, pitch, plane), evidence, absent)

    @classmethod
    def regular(cls, pitch: Sequence[float], evidence: Sequence[Evidence]) -> "Tiling":
        """Whole tiles from the plane's corner on."""
        sides = (slice(0, len(e.scores), step) for e, step in zip(evidence, pitch, strict=True))
        return cls._pasted(np.rint(np.mgrid[*sides]), np.array(pitch), Pasting(), evidence)

    @classmethod
    def _pasted(
        cls,
        corners: Values,
        pitch: Values,
        pasting: Pasting,
        evidence: Sequence[Evidence],
        absent: Values | np.bool_ = np.False_,
    ) -> "Tiling":
        shown = (_fill(corners, pitch, evidence[0]) > 0) & ~absent
        numbers = np.cumsum(shown).reshape(shown.shape) * shown
        boxes, outer = (pasting.boxes(corners, pitch, numbers, rim) for rim in (0, pitch.max()))
        # Underneath lie larger copies, which fill the rim and the gaps that shear leaves.
        growths = (np.ceil(pitch / share).astype(int) for share in (1, 2, 4, 8))
        under = [boxes + np.r_[0, -growth, growth] for growth in growths]
        boxes = np.concatenate([*under, outer, boxes])
        return cls(boxes[boxes[:, 0] > 0], (evidence[0].hull, evidence[1].hull))

    def labels(self, box: Box) -> Values:
        """A box of the label image."""
        return within_hulls(_topmost(self.boxes, box), box, self.hulls)


def corners_on(lattice: Lattice, evidence: Sequence[Evidence]) -> Values:
    """The corners of the tiles of a lattice, each moved to its own seams."""
    corners = lattice.corners([len(each.scores) for each in evidence])
    return np.array([_snapped(corners, lattice.pitch, evidence[a], a) for a in range(2)])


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


def _topmost(boxes: Values, window: Box) -> Values:
    """The number of the topmost box at each pixel of a window, or 0."""
    low, high = np.array([[side.start, side.stop] for side in window]).T
    labels = np.zeros(high - low, np.int32)
    ends = (boxes[:, 1:].reshape(-1, 2, 2).clip(low, high) - low).reshape(-1, 4)
    shown = (ends[:, :2] < ends[:, 2:]).all(1)
    for number, (top, left, bottom, right) in zip(boxes[shown, 0], ends[shown], strict=True):
        labels[top:bottom, left:right] = number
    return labels


def _best_pasting(corners: Values, pitch: Values, plane: Array) -> Pasting:
    """The pasting whose borders best follow the steps round some corners where four tiles meet."""
    most = int(min(_MOST_OVERLAP * pitch.min(), 400))
    inner = corners[:, 1:, 1:].reshape(2, -1).T.astype(int)
    inner = inner[((inner > 8) & (inner < np.subtract(plane.shape[1:], 8))).all(1)]
    if not len(inner) or not (np.ptp(corners[0], axis=1).any() or np.ptp(corners[1], axis=0).any()):
        return Pasting()
    chosen = inner[np.unique(np.linspace(0, len(inner) - 1, _JUNCTIONS).astype(int))]
    windows = [
        tuple(map(slice, (at - most).clip(0), np.minimum(at + most, plane.shape[1:])))
        for at in chosen
    ]
    patches = dask.compute(*(cropped(plane[0], window) for window in windows))
    votes = [[_votes(patch, axis) for axis in range(2)] for patch in patches]
    numbers = np.arange(corners[0].size).reshape(corners[0].shape) + 1

    def score(pasting: Pasting) -> float:
        boxes, total = pasting.boxes(corners, pitch, numbers), 0.0
        for window, (down, across) in zip(windows, votes, strict=True):
            labels = _topmost(boxes, window)
            total += down[1:][labels[1:] != labels[:-1]].sum()
            total += across[:, 1:][labels[:, 1:] != labels[:, :-1]].sum()
        return total

    def tuned(pasting: Pasting, overlaps: Values) -> Pasting:
        return max((replace(pasting, overlap=int(each)) for each in overlaps), key=score)

    step = max(most // 6, 1)
    orders = itertools.product((False, True), repeat=3)
    best = max(
        (tuned(Pasting(order[0], order[1:]), np.arange(0, most, step)) for order in orders),
        key=score,
    )
    while step > 1:
        step = (step + 1) // 2
        best = tuned(best, (best.overlap + np.array([0, -step, step])).clip(0))
    return best


def _votes(patch: Values, axis: int) -> Values:
    """Above zero for each link that looks like a seam, and below for the others."""
    steps = ndimage.uniform_filter1d(np.nan_to_num(sharp_steps(patch, axis)), 3, 1 - axis)
    size = np.abs(steps)
    usual = ndimage.uniform_filter(size, 15)
    peaks = size * (size >= ndimage.maximum_filter1d(size, 3, axis))
    return ratio(peaks**2, peaks**2 + (2 * usual) ** 2 + 1e-9) - 0.4
