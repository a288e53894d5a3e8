"""Which tile lies on top where tiles overlap. On a sheared grid that decides their corners."""

import itertools
from dataclasses import dataclass, replace

import dask
import numpy as np
from scipy import ndimage

from napari_gfc.arrays.kinds import Array, Box
from napari_gfc.mosaics.evidence import sharp_steps
from napari_gfc.mosaics.pieces import Values
from napari_gfc.mosaics.robust import ratio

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
            low[axis] -= self.overlap * backwards
            high[axis] += self.overlap * (not backwards)
        boxes = np.stack([numbers, *low, *high], -1)
        boxes = np.flip(boxes, tuple(np.flatnonzero(self.backwards)))
        return (boxes.swapaxes(0, 1) if self.by_columns else boxes).reshape(-1, 5)


def pasted(boxes: Values, window: Box) -> Values:
    """The number of the topmost box at each pixel of a window, or 0."""
    low, high = np.array([[side.start, side.stop] for side in window]).T
    labels = np.zeros(high - low, np.int32)
    ends = (boxes[:, 1:].reshape(-1, 2, 2).clip(low, high) - low).reshape(-1, 4)
    shown = (ends[:, :2] < ends[:, 2:]).all(1)
    for number, (top, left, bottom, right) in zip(boxes[shown, 0], ends[shown], strict=True):
        labels[top:bottom, left:right] = number
    return labels


def best_pasting(corners: Values, pitch: Values, plane: Array) -> Pasting:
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
    patches = dask.compute(*(plane[0, *window] for window in windows))
    votes = [[_votes(patch, axis) for axis in range(2)] for patch in patches]
    numbers = np.arange(corners[0].size).reshape(corners[0].shape) + 1

    def score(pasting: Pasting) -> float:
        boxes, total = pasting.boxes(corners, pitch, numbers), 0.0
        for window, (down, across) in zip(windows, votes, strict=True):
            labels = pasted(boxes, window)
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
