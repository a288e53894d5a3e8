"""The regular, slightly sheared grid on which a mosaic's seams lie.

Tile (r, c) has its corner at ``origin + r·a + c·b``. A `StepMap` scores each stretch of line with
mean 0 and variance 1, so the sum along a lattice's seams, over the root of their number, is a
z-score. The autocorrelation of the scores proposes pitches, a comb search finds phase and shear
for each, and a hill climb refines the best.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.mosaics.finder.steps import StepMap
from napari_gfc.repairs.mosaics.sums import for_each, line_sums, running_mean
from napari_gfc.repairs.robust import median, ratio

MIN_PITCH = 24
"""In pixels. Shorter periods belong to textures, JPEG blocks and enlarged pixels."""

PITCH_TOLERANCE = 0.02
"""The share by which a given pitch may be wrong."""

_MAX_PITCH = 0.51  # Of the side. A longer one cannot show two seams.
_MAX_SHEAR = 0.06  # Of the pitch: about 3.5 degrees between camera and stage.
_PITCH_TRIALS = 6  # Peaks of the autocorrelation. The true pitch is nearly always among them.
_BASELINE = 31  # Lags over which the autocorrelation's slow part is taken.
_CLIMB_STEPS = 0.5, 0.25, 0.1, 0.03  # In pixels for each tile.
_WHOLE_SHARE = 0.99  # Of its score, that a lattice must keep to be rounded to whole pixels.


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
        rows, columns = map(np.arange, index.min(1), index.max(1) + 1)
        origin, down, across = self.terms.T[..., None, None]
        return origin + down * rows[:, None] + across * columns

    def score(self, maps: Sequence[StepMap], axis: int, shifts: Values) -> Values:
        """In standard deviations, the evidence for the seams across an axis, if moved."""
        corners = self.corners([len(each.scores) for each in maps]).reshape(2, -1)
        places = corners[axis] + shifts[:, None]
        total, count = maps[axis].along(places, corners[1 - axis], self.pitch[1 - axis])
        return ratio(total.sum(1), np.sqrt(count.sum(1)))

    def total(self, maps: Sequence[StepMap]) -> float:
        """The evidence for its seams across both axes."""
        return sum(self.score(maps, axis, np.zeros(1))[0] for axis in range(2))


def best_lattice(maps: Sequence[StepMap], pitch: Sequence[float] | None) -> Lattice | None:
    """The lattice with the most evidence, however little that is."""
    samples = 2 * maps[0].scores.size
    options = for_each(lambda a: _pitches(maps[a], pitch[a] if pitch else None), (0, 1), samples)
    if not all(options):
        return None
    # The pitch on one axis is the length of the other's steps of shear, so they go in turn.
    pitches, rows = [option[0] for option in options], [np.zeros(3)] * 2
    for axis in 0, 1, 0, 1:
        if pitch and pitch[axis] >= len(maps[axis].scores):  # A single line of tiles.
            rows[axis] = np.array([0, *np.roll([pitch[axis], 0], axis)])
            continue
        run = pitches[1 - axis]
        comb = functools.partial(_comb, _sums_in_lines(maps[axis], run), run=run)
        combs = for_each(comb, options[axis], samples)
        _, phase, pitches[axis], shear = max(combs)
        options[axis] = [c[2] for c in sorted(combs, reverse=True)[:2]]
        rows[axis] = np.array([phase, *np.roll([pitches[axis], shear], axis)])
    # Each phase belongs to a line of tiles near the centre, but not surely to tile (0, 0)'s.
    terms, shears = np.array(rows), np.array([rows[0][2], rows[1][1]])
    moves = itertools.product(range(-2, 3), repeat=2)
    lattices = (Lattice(terms + np.outer(shears * move, [1, 0, 0])) for move in moves)
    return _refined(max(lattices, key=lambda each: each.total(maps)), maps)


def _pitches(step_map: StepMap, given: float | None) -> list[float]:
    """The distances at which the scores repeat best, or those near a given one."""
    length = len(step_map.scores)
    scores = running_mean(step_map.scores.T, 4, 0)[::2]
    power = (np.abs(fft.rfft(scores, 2 * length)) ** 2).sum(0)
    repeats = fft.irfft(power)[:length] / np.sqrt(np.arange(length, 0, -1))
    # SciPy's median filter reads out of bounds on a line that is shorter than its window.
    padded = np.pad(repeats, _BASELINE // 2, "symmetric")
    repeats -= median(np.lib.stride_tricks.sliding_window_view(padded, _BASELINE), 1)
    lags = np.arange(length)
    if given:
        allowed = np.abs(lags - given) <= PITCH_TOLERANCE * given
    else:
        allowed = (lags >= MIN_PITCH) & (lags < _MAX_PITCH * length)
    peaks = lags[allowed & (repeats >= ndimage.maximum_filter1d(repeats, 5))]
    best = peaks[np.argsort(-repeats[peaks])][: 2 if given else _PITCH_TRIALS].tolist()
    if given:
        return [given, *best]
    # A multiple of the pitch can repeat better than the pitch itself.
    return best + [lag / n for lag in best[:1] for n in (2, 3) if lag / n >= MIN_PITCH]


def _sums_in_lines(step_map: StepMap, run: float) -> Values:
    """``(places, 2, starts, lines)``: the sum and count of the scores in lines `run` pixels wide.

    Where the lines start is not known yet, so four starts are tried.
    """
    bands = step_map.scores.shape[1]
    half = math.ceil(bands * step_map.band / run / 2) + 1
    starts = bands * step_map.band / 2 + run * (np.arange(4)[:, None] / 4 + np.arange(-half, half))
    return step_map.along_all(starts, run)


def _comb(sums: Values, near: float, run: float) -> tuple[float, float, float, float]:
    """The score, phase, pitch and shear of the best seams that shift once in each `run`."""
    length, count = len(sums), sums.shape[-1]
    teeth = np.arange(-math.ceil(length / near / 2) - 1, math.ceil(length / near / 2) + 1)
    phases = math.ceil(near)

    def folded(values: Values, pitches: Values, reach: int) -> Values:
        """``(pitches, phases, ...)``: the sums over the teeth, with `reach` phases to spare."""
        first = length // 2 - reach + np.floor(np.outer(pitches, teeth) + 0.5).astype(int)
        size = values[0].size
        flat = line_sums(values.reshape(1, -1), 0, first * size, (phases + 2 * reach) * size)
        return flat.reshape(len(first), -1, *values.shape[1:])

    # Each line of tiles shows the pitch whatever its phase; the phases then show the shear.
    pitches = near + _trials(1, len(teeth))
    peaks = folded(sums[:, 0, ::2], pitches, 0).max(1)
    pitch = pitches[(peaks.clip(0) ** 2).sum((1, 2)).argmax()]
    shears = _trials(_MAX_SHEAR * run, count)
    shifts = np.floor(np.outer(shears, np.arange(count) - count // 2) + 0.5).astype(int)
    reach = np.abs(shifts).max()
    wide = folded(sums, pitch, reach).reshape(phases + 2 * reach, -1).T
    lines = np.arange(len(wide)).reshape(2, -1, 1, count)
    scores, counts = line_sums(wide, lines, shifts + reach, phases)
    scores /= np.sqrt(np.maximum(counts, 1, out=counts), out=counts)
    _, shear, phase = best = np.unravel_index(scores.argmax(), scores.shape)
    return scores[best], float(length // 2 + phase), pitch, float(shears[shear])


def _trials(most: float, count: int) -> Values:
    """Trials from 0 outwards, so fine that `count` repeats drift by a pixel at most."""
    step = 1 / math.ceil(count / 2)
    return np.outer(np.arange(0, most + step / 2, step), [1, -1]).ravel()[1:]


def _refined(lattice: Lattice, maps: Sequence[StepMap]) -> Lattice:
    """Climb to the best lattice nearby."""
    crossed = [axis for axis in range(2) if lattice.pitch[axis] < len(maps[axis].scores)]
    for axis, step in itertools.product(crossed, _CLIMB_STEPS):
        shifts = np.array([0, 0.25, -0.25, 0.5, -0.5, 1, -1])
        trials = []
        for move in itertools.product((0, -step, step), repeat=2):
            terms = lattice.terms.copy()
            terms[axis, 1:] += move
            scores = Lattice(terms).score(maps, axis, shifts)
            terms[axis, 0] += shifts[scores.argmax()]
            trials.append((scores.max(), terms))
        lattice = Lattice(max(trials, key=lambda trial: trial[0])[1])
    # Stitchers mostly work in whole pixels, and faint seams cannot tell a fraction from none.
    whole = Lattice(np.floor(lattice.terms + 0.5))
    return whole if whole.total(maps) > _WHOLE_SHARE * lattice.total(maps) else lattice
