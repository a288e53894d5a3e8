"""The regular, slightly sheared grid on which a mosaic's seams lie.

Tile (r, c) has its corner at ``origin + r·a + c·b``. `Evidence` scores each stretch of line with
mean 0 and variance 1, so the sum along a lattice's seams, over the root of their number, is a
z-score. The autocorrelation of the scores proposes pitches, a comb search finds phase and shear
for each, and a hill climb refines the best. It is accepted if it stands far above its rivals.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.mosaics.evidence import WANDER, Evidence
from napari_gfc.repairs.robust import ratio

LEAST_PITCH = 24
_MOST_SHEAR = 0.06  # Of the pitch: about 3.5 degrees between camera and stage.
_CANDIDATES = 6
_FRAME = 8  # Pixels at the border of a picture, where frames and scanners leave sharp lines.


@dataclass(frozen=True)
class Lattice:
    """Tile (r, c) has its corner at ``terms @ (1, r, c)``; tile (0, 0) is near the centre."""

    terms: Values

    @property
    def pitch(self) -> Values:
        return self.terms[:, 1:].diagonal()

    def corners(self, shape: Sequence[int]) -> Values:
        """``(2, rows, columns)``, for enough tiles to cover a plane."""
        ends = np.array(list(itertools.product(*((0, n) for n in shape)))).T
        index = np.floor(np.linalg.solve(self.terms[:, 1:], ends - self.terms[:, :1]))
        rows, columns = np.mgrid[*map(slice, index.min(1), index.max(1) + 1)]
        return np.tensordot(self.terms, [np.ones_like(rows), rows, columns], 1)

    def score(self, evidence: Sequence[Evidence], axis: int, shifts: Values) -> Values:
        """In standard deviations, the evidence for the seams across an axis, if moved."""
        corners = self.corners([len(each.scores) for each in evidence]).reshape(2, -1)
        places = corners[axis] + shifts[:, None]
        total, count = evidence[axis].along(places, corners[1 - axis], self.pitch[1 - axis])
        return ratio(total.sum(1), np.sqrt(count.sum(1)))

    def total(self, evidence: Sequence[Evidence]) -> float:
        """The evidence for its seams across both axes."""
        return sum(self.score(evidence, axis, np.zeros(1))[0] for axis in range(2))


def _best_lattice(evidence: Sequence[Evidence], pitch: Sequence[float] | None) -> Lattice | None:
    """The lattice with the most evidence, however little that is."""
    options = [_pitches(evidence[axis], pitch[axis] if pitch else None) for axis in range(2)]
    if not all(options):
        return None
    # The pitch on one axis is the length of the other's steps of shear, so they go in turn.
    pitches, rows = [option[0] for option in options], [np.zeros(3)] * 2
    for axis in 0, 1, 0, 1:
        if pitch and pitch[axis] >= len(evidence[axis].scores):  # A single line of tiles.
            rows[axis] = np.array([0, *np.roll([pitch[axis], 0], axis)])
            continue
        combs = [_comb(evidence[axis], each, pitches[1 - axis]) for each in options[axis]]
        _, phase, pitches[axis], shear = max(combs)
        options[axis] = [c[2] for c in sorted(combs, reverse=True)[:2]]
        rows[axis] = np.array([phase, *np.roll([pitches[axis], shear], axis)])
    # Each phase belongs to a line of tiles near the centre, but not surely to tile (0, 0)'s.
    terms, shears = np.array(rows), np.array([rows[0][2], rows[1][1]])
    moves = itertools.product(range(-2, 3), repeat=2)
    lattices = (Lattice(terms + np.outer(shears * move, [1, 0, 0])) for move in moves)
    return _refined(max(lattices, key=lambda each: each.total(evidence)), evidence)


def _pitches(evidence: Evidence, given: float | None) -> list[float]:
    """The distances at which the scores repeat best, or those near a given one."""
    length = len(evidence.scores)
    scores = ndimage.uniform_filter1d(evidence.scores, 4, 1)[:, ::2]
    power = (np.abs(fft.rfft(scores, 2 * length, 0)) ** 2).sum(1)
    repeats = fft.irfft(power)[:length] / np.sqrt(np.arange(length, 0, -1))
    repeats -= ndimage.median_filter(repeats, 31)
    lags = np.arange(length)
    allowed = np.abs(lags - given) <= 0.02 * given if given else lags >= LEAST_PITCH
    peaks = lags[allowed & (repeats >= ndimage.maximum_filter1d(repeats, 5))]
    best = peaks[np.argsort(-repeats[peaks])][: 2 if given else _CANDIDATES].tolist()
    if given:
        return [given, *best]
    # A multiple of the pitch can repeat better than the pitch itself.
    return best + [lag / n for lag in best[:1] for n in (2, 3) if lag / n >= LEAST_PITCH]


def _comb(evidence: Evidence, near: float, run: float) -> tuple[float, float, float, float]:
    """The score, phase, pitch and shear of the best seams that shift once in each `run`."""
    length, bands = evidence.scores.shape
    teeth = np.arange(-math.ceil(length / near / 2) - 1, math.ceil(length / near / 2) + 1)
    phases = np.arange(math.ceil(near)) + length // 2
    lines = np.arange(-math.ceil(bands * evidence.band / run / 2) - 1, 0)
    lines = np.concatenate([lines, -lines[::-1] - 1])
    pitches = near + _steps(1, len(teeth))
    shears = _steps(_MOST_SHEAR * run, len(lines))
    best = (-math.inf, 0.0, near, 0.0)

    def folded(sums: Values, pitch: float, places: Values) -> Values:
        rows = places + np.floor(pitch * teeth + 0.5).astype(int)[:, None]
        return sums.take(rows + 1, -2, mode="clip").sum(-3)

    for start in bands * evidence.band / 2 + run * np.arange(4) / 4:
        sums = np.array(evidence.along(np.arange(length)[:, None], start + run * lines, run))
        sums = np.pad(sums, [(0, 0), (1, 1), (0, 0)])

        # Each line of tiles shows the pitch whatever its phase; the phases then show the shear.
        fits = [(folded(sums[0], p, phases).max(0).clip(0) ** 2).sum() for p in pitches]
        pitch = pitches[np.argmax(fits)]
        shifts = np.floor(np.outer(shears, lines) + 0.5).astype(int)
        reach = np.abs(shifts).max()
        wide = folded(sums, pitch, np.arange(phases[0] - reach, phases[-1] + reach + 1))
        windows = np.lib.stride_tricks.sliding_window_view(wide, len(phases), 1)
        total, count = functools.reduce(
            np.add, (windows[:, shift + reach, k] for k, shift in enumerate(shifts.T))
        )
        scores = ratio(total, np.sqrt(count))
        shear, phase = np.unravel_index(scores.argmax(), scores.shape)
        best = max(best, (scores.max(), phases[phase], pitch, shears[shear]), key=lambda b: b[0])
    return best


def _steps(most: float, count: int) -> Values:
    """Trials from 0 outwards, so fine that `count` repeats drift by a pixel at most."""
    step = 1 / math.ceil(count / 2)
    return np.outer(np.arange(0, most + step / 2, step), [1, -1]).ravel()[1:]


def _refined(lattice: Lattice, evidence: Sequence[Evidence]) -> Lattice:
    """Climb to the best lattice nearby."""
    crossed = [axis for axis in range(2) if lattice.pitch[axis] < len(evidence[axis].scores)]
    for axis, step in itertools.product(crossed, (0.5, 0.25, 0.1, 0.03)):
        shifts = np.array([0, 0.25, -0.25, 0.5, -0.5, 1, -1])
        trials = []
        for move in itertools.product((0, -step, step), repeat=2):
            terms = lattice.terms.copy()
            terms[axis, 1:] += move
            scores = Lattice(terms).score(evidence, axis, shifts)
            terms[axis, 0] += shifts[scores.argmax()]
            trials.append((scores.max(), terms))
        lattice = Lattice(max(trials, key=lambda trial: trial[0])[1])
    # Stitchers mostly work in whole pixels, and faint seams cannot tell a fraction from none.
    whole = Lattice(np.floor(lattice.terms + 0.5))
    return whole if whole.total(evidence) > 0.99 * lattice.total(evidence) else lattice


def find_lattice(evidence: Sequence[Evidence], pitch: Sequence[float] | None) -> Lattice | None:
    """The lattice of a mosaic whose tiles lie exactly on it or, failing that, near it."""
    wide, seen = [each.widened() for each in evidence], []
    for view in evidence, wide:
        lattice = _best_lattice(view, pitch)
        if lattice and _is_significant(lattice, view, pitch is not None):
            seen.append(lattice)
    # Among tiles that wander, a few lines can be exact by chance; they explain far less.
    if len(seen) == 2 and seen[1].total(wide) > 1.1 * seen[0].total(wide):
        return seen[1]
    return seen[0] if seen else None


def _is_significant(lattice: Lattice, evidence: Sequence[Evidence], given: bool) -> bool:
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
