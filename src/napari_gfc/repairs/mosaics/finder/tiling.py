"""From a lattice to a label image: tiles as boxes that are pasted one over another.

Each tile is moved to its own seams. On a sheared grid the order of pasting decides which tile
shows at a corner, so the eight orders are tried against the steps there.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import dask
import numpy as np

from napari_gfc.arrays.indexing import Box
from napari_gfc.arrays.kinds import Array, cropped
from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.mosaics.finder.lattice import Lattice
from napari_gfc.repairs.mosaics.finder.snapping import slivers
from napari_gfc.repairs.mosaics.finder.steps import (
    BORDER,
    MAX_JITTER,
    StepMap,
    channel_sum,
    prominence,
    sharp_steps,
    within_hulls,
)
from napari_gfc.repairs.mosaics.sums import running_mean
from napari_gfc.repairs.robust import ratio

_MAX_OVERLAP = 0.3  # Of the pitch. Stitchers ask for 10 to 20 %.
_MAX_OVERLAP_PIXELS = 400  # This bounds what is read round each junction.
_JUNCTIONS = 12  # Corners where four tiles meet, at which orders of pasting are compared.
_MIN_RIM_FILL = 0.5  # Of a tile. An outer line with less must be set apart by a seam.
_MIN_RIM_SEAM = 0.3  # Of the mean seam's score, for that.
_CLEAR = 4.5  # In standard deviations: a step to which a side is moved.
_MIN_MOVED = 0.25  # Of the clear sides. If fewer lie off the lattice, the stage was exact.
_LINK_COST = 0.4  # In prominence. A border that follows weaker steps counts against a pasting.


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
    hulls: tuple[Values, Values] | None

    @classmethod
    def of(
        cls,
        corners: Values,
        pitch: Values,
        maps: Sequence[StepMap],
        plane: Array,
        *,
        ragged: bool = False,
    ) -> "Tiling":
        """Fit tiles with these corners, ``(2, rows, columns)``, to a plane.

        If it is `ragged`, the lines of tiles may each end in another place.
        """
        for axis in range(2):
            corners = _trimmed(corners, pitch, maps, axis)
        absent = slivers(corners, pitch, maps) if ragged else np.False_
        return cls._pasted(corners, pitch, _best_pasting(corners, pitch, plane), maps, absent)

    @classmethod
    def regular(cls, pitch: Sequence[float], maps: Sequence[StepMap]) -> "Tiling":
        """Whole tiles from the plane's corner on."""
        sides = (slice(0, len(e.scores), step) for e, step in zip(maps, pitch, strict=True))
        return cls._pasted(np.rint(np.mgrid[*sides]), np.array(pitch), Pasting(), maps)

    @classmethod
    def of_boxes(cls, boxes: Values) -> "Tiling":
        """Tiles at known places ``(top, left, bottom, right)``, from the lowest to the topmost."""
        return cls(np.c_[np.arange(len(boxes)) + 1, boxes], None)

    @classmethod
    def _pasted(
        cls,
        corners: Values,
        pitch: Values,
        pasting: Pasting,
        maps: Sequence[StepMap],
        absent: Values | np.bool_ = np.False_,
    ) -> "Tiling":
        shown = (_fill(corners, pitch, maps[0]) > 0) & ~absent
        numbers = np.cumsum(shown).reshape(shown.shape) * shown
        boxes, outer = (pasting.boxes(corners, pitch, numbers, rim) for rim in (0, pitch.max()))
        # Underneath lie larger copies, which fill the rim and the gaps that shear leaves.
        growths = (np.ceil(pitch / share).astype(int) for share in (1, 2, 4, 8))
        under = [boxes + np.r_[0, -growth, growth] for growth in growths]
        boxes = np.concatenate([*under, outer, boxes])
        return cls(boxes[boxes[:, 0] > 0], (maps[0].hull, maps[1].hull))

    def labels(self, box: Box) -> Values:
        """A box of the label image."""
        # The boxes are pasted on the coarse grid that their sides make.
        ranks, lengths = self.boxes.copy(), []
        for axis, side in enumerate(box):
            ends = self.boxes[:, 1 + axis :: 2].clip(side.start, side.stop)
            lines = np.union1d(ends, [side.start, side.stop])
            ranks[:, 1 + axis :: 2] = np.searchsorted(lines, ends)
            lengths.append(np.diff(lines))
        coarse = _topmost(ranks, tuple(slice(0, len(each)) for each in lengths))
        labels = coarse.repeat(lengths[1], 1).repeat(lengths[0], 0)
        return labels if self.hulls is None else within_hulls(labels, box, self.hulls)


def corners_on(lattice: Lattice, maps: Sequence[StepMap]) -> Values:
    """The corners of the tiles of a lattice, each moved to its own seams."""
    corners = lattice.corners([len(each.scores) for each in maps])
    return np.array([_snapped(corners, lattice.pitch, maps[a], a) for a in range(2)])


def _fill(corners: Values, pitch: Values, step_map: StepMap) -> Values:
    """The share of each tile that is not empty."""
    rows = corners[0] + np.linspace(0, pitch[0] - 1, 32)[:, None, None]
    return step_map.along(rows, corners[1], pitch[1])[1].mean(0) * step_map.band / pitch[1]


def _trimmed(corners: Values, pitch: Values, maps: Sequence[StepMap], axis: int) -> Values:
    """Drop the outer lines of tiles that no seam sets apart: they are their neighbours' overlap."""
    total, count = maps[axis].along(corners[axis], corners[1 - axis], pitch[1 - axis])
    total, count = total.sum(1 - axis), count.sum(1 - axis)
    seen = ratio(total, count.clip(count.max() * 0.8)) > _MIN_RIM_SEAM * ratio(
        total.sum(), count.sum()
    )
    fill = _fill(corners, pitch, maps[0]).max(1 - axis)
    first, last = 0, len(fill) - 1
    while first < last and fill[first] < _MIN_RIM_FILL and not seen[first + 1]:
        first += 1
    while first < last and fill[last] < _MIN_RIM_FILL and not seen[last]:
        last -= 1
    return corners.take(np.arange(first, last + 1), axis + 1)


def _snapped(corners: Values, pitch: Values, step_map: StepMap, axis: int) -> Values:
    """The tiles' places on one axis, each moved to its own seam where that is plain to see."""
    shifts = np.arange(-MAX_JITTER, MAX_JITTER + 1)
    places = np.floor(corners[axis] + 0.5) + shifts[:, None, None]
    total, count = step_map.along(places, corners[1 - axis], pitch[1 - axis])
    scores = ratio(total, np.sqrt(count))
    clear = (scores.max(0) > _CLEAR) & (count.min(0) > count.max(0) / 2)  # The rim is no seam.
    moves = shifts[scores.argmax(0)] * clear * (scores.max(0) > 2 * scores[MAX_JITTER])
    # Where nearly all tiles keep to the lattice, a line beside a seam belongs to the specimen.
    wandering = np.count_nonzero(moves) > _MIN_MOVED * clear.sum()
    return places[MAX_JITTER] + moves * (wandering | (np.abs(moves) == 1))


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
    most = int(min(_MAX_OVERLAP * pitch.min(), _MAX_OVERLAP_PIXELS))
    inner = corners[:, 1:, 1:].reshape(2, -1).T.astype(int)
    inner = inner[((inner > BORDER) & (inner < np.subtract(plane.shape[1:], BORDER))).all(1)]
    if not len(inner) or not (np.ptp(corners[0], axis=1).any() or np.ptp(corners[1], axis=0).any()):
        return Pasting()
    chosen = inner[np.unique(np.linspace(0, len(inner) - 1, _JUNCTIONS).astype(int))]
    windows = [
        tuple(map(slice, (at - most).clip(0), np.minimum(at + most, plane.shape[1:])))
        for at in chosen
    ]
    patches = dask.compute(*(cropped(plane, window) for window in windows))
    votes = [(_votes(grey), _votes(grey.T).T) for grey in map(channel_sum, patches)]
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


def _votes(grey: Values) -> Values:
    """Above zero for each link down a column that looks like a seam, and below for the others."""
    size = np.abs(running_mean(np.nan_to_num(sharp_steps(grey.T).T), 3, 1))
    return prominence(size, 2 * running_mean(size, 15, 0, 1)) - _LINK_COST
