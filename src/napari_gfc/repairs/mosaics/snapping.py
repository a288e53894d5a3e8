"""Moving seams from their rough places to the sharp steps nearby, if there are any.

A step has one sign along the side of a tile, so its signed sum there stands out of a texture that
hides it from any short stretch.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, signal

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.mosaics.evidence import Evidence
from napari_gfc.repairs.mosaics.lattice import LEAST_PITCH
from napari_gfc.repairs.mosaics.lines import Lines
from napari_gfc.repairs.robust import median, ratio, spread

_REACH = 14  # Pixels on each side of a seam's rough place.
_JITTER = 7  # The usual distance from its rough place, in pixels.
_STEADY = 0.1  # The share of their power by which the steps of strips vary; with tiles, over half.
_PLAIN = 4.0  # In standard deviations: a step that is plain to see.
_LEAST_NOISE = 0.01  # Of scores that are about 1 in noise. A made image may have none at all.


def _side_scores(
    corners: Values, pitch: Values, evidence: Evidence, axis: int, shifts: Values
) -> Values:
    """``(shifts, tiles)``: how each tile's first side stands out, if moved; NaN off the mosaic."""
    places = np.rint(corners[axis].ravel()) + shifts[:, None]
    total, count = evidence.signed.along(places, corners[1 - axis].ravel(), pitch[1 - axis])
    enough = count * evidence.band > 0.3 * min(pitch[1 - axis], evidence.hull.shape[1])
    scores = ratio(total, np.sqrt(count) * enough, np.nan)
    return scores / np.maximum(spread(scores), _LEAST_NOISE)


def _side_steps(
    corners: Values, pitch: Values, evidence: Evidence, axis: int, shifts: Values
) -> Values:
    """``(shifts, tiles)``: the size of the mean step on each tile's first side, if moved."""
    places, raw = np.rint(corners[axis].ravel()) + shifts[:, None], evidence.unscaled
    total, count = raw.along(places, corners[1 - axis].ravel(), pitch[1 - axis])
    return np.abs(ratio(total, count))


def plain_shares(corners: Values, pitch: Values, evidence: Sequence[Evidence]) -> Values:
    """For each axis, the share of the tiles' sides that lie on a plain step."""
    shifts = np.arange(-_REACH, _REACH + 1)
    scores = np.abs([_side_scores(corners, pitch, evidence[a], a, shifts)[_REACH] for a in (0, 1)])
    return ratio((scores > _PLAIN).sum(1), (scores >= 0).sum(1))


def are_kinks(corners: Values, pitch: Values, evidence: Sequence[Evidence]) -> bool:
    """Whether the tiles' sides lie where the slope changes, as at the edges of a blend.

    In a smooth specimen that stands out as a step does. But a step echoes on both sides, at half
    its height, and a kink on one side only.
    """
    echoes = heights = 0.0
    for axis, each in enumerate(evidence):
        before, on, after = _side_steps(corners, pitch, each, axis, np.arange(-1, 2))
        echoes += np.minimum(before, after).sum()
        heights += on.sum()
    return echoes < 0.3 * heights


def snapped_corners(corners: Values, pitch: Values, evidence: Sequence[Evidence]) -> Values | None:
    """Rough corners ``(2, rows, columns)``, moved to the steps nearby; `None` if there are none."""
    corners, margins = corners.copy(), []
    for axis in 0, 1, 0:  # A side is found better once its ends are known.
        corners[axis], margin = _snapped_sides(corners, pitch, evidence[axis], axis)
        margins.append(margin)
    return corners if np.mean(margins[1:]) > 0.3 else None


def _snapped_sides(
    corners: Values, pitch: Values, evidence: Evidence, axis: int
) -> tuple[Values, float]:
    """The places of the sides on one axis, and the share that show a step, beyond chance.

    Each round learns from the last where sides are to be expected, and which way they step.
    """
    places, half = np.rint(corners[axis].ravel()), int(pitch[axis] / 2)
    shifts, tiles = np.arange(-half, half + 1), np.arange(len(places))
    signed = _side_scores(corners, pitch, evidence, axis, shifts)
    seen, signed = (~np.isnan(signed)).mean(0) > 0.75, np.nan_to_num(signed)
    jitter = most = min(max(_JITTER, pitch[axis] / 25), pitch[axis] / 8)
    # The steps lie to one side of the valley of the shading.
    scores = np.abs(signed)
    strength = ndimage.gaussian_filter1d((scores - 2.5).clip(0, 3).sum(1), jitter / 2, mode="wrap")
    expected = np.full(len(places), shifts[strength.argmax()])
    sizes = _side_steps(corners, pitch, evidence, axis, shifts)
    for _ in range(3):
        apart = (shifts[:, None] - expected) / jitter
        best = (scores.clip(max=8) ** 2 + scores - apart**2 - 1e3 * (np.abs(apart) > 3.5)).argmax(0)
        # A side at the rim is as often a line of the specimen as a seam.
        plain = scores[best, tiles] > np.where(seen, _PLAIN - 1, _PLAIN + 2)
        sure = plain & seen
        expected = _regular(places + shifts[best], sure, corners.shape[1:], jitter) - places
        jitter = np.fmin(1 + 1.2 * spread((shifts[best] - expected)[sure]), most)
        # A step that goes the wrong way, or is far too large, is likely the specimen's.
        sign = ratio(np.sign(signed[best, tiles]) @ sure, sure.sum())
        scores = np.abs(signed) * np.where((signed * sign < 0) & (abs(sign) > 0.5), 0.5, 1)
        scores *= np.where(sizes > 4 * median(sizes[best, tiles][sure]), 0.25, 1)
    off = np.abs((shifts[:, None] - expected + half) % len(shifts) - half)
    near, far = (
        (scores * zone).max(0)[seen] > _PLAIN for zone in (off < 2 * most, off > half - 2 * most)
    )
    places += np.where(plain, shifts[best], np.rint(expected))
    return places.reshape(corners.shape[1:]), float(ratio(near.sum() - far.sum(), seen.sum()))


def slivers(corners: Values, pitch: Values, evidence: Sequence[Evidence]) -> Values:
    """Which tiles are only a thin rim that no step sets apart: the overlap of their neighbours."""
    shifts, found = np.arange(-_REACH, _REACH + 1), np.zeros(corners.shape[1:], bool)
    for axis, each in enumerate(evidence):
        scores = _side_scores(corners, pitch, each, axis, shifts)[_REACH].reshape(found.shape)
        plain = np.abs(scores) > _PLAIN
        middles = (corners[1 - axis] + pitch[1 - axis] / 2).astype(int)
        low, high = each.hull.take(middles, 1, mode="clip")
        thickness = np.minimum(high, corners[axis] + pitch[axis]) - np.maximum(low, corners[axis])
        found |= (thickness < 0.35 * pitch[axis]) & ~plain & ~np.roll(plain, -1, axis)
    return found


def _regular(places: Values, sure: Values, shape: Sequence[int], tolerance: float) -> Values:
    """The places on the lattice, staggered or not, that fits the sure ones best."""
    index = np.indices(shape).reshape(2, -1)
    terms = np.c_[np.ones(len(places)), index.T, index.T % 2]
    weights = sure + 0.01
    for _ in range(4):
        fit = terms @ np.linalg.lstsq(terms * weights[:, None], places * weights)[0]
        weights = (sure + 0.01) / np.hypot(1, (places - fit) / tolerance)
    return fit


def snapped_strips(strips: Lines, evidence: Evidence) -> Lines | None:
    """Strips with their seams on steps, or `None` if they show none."""
    axis, (length, bands) = strips.axis, evidence.scores.shape
    along = (np.arange(bands) + 0.5) * evidence.band - 0.5
    reach, centre = int(max(_REACH, strips.pitch[axis] / 4)), along.mean()
    shifts = np.arange(-reach, reach + 0.1, 0.25)
    padded = np.pad(evidence.signed.scores, [(1, 1), (0, 0)])

    def scores(slope: float, shifts: Values) -> Values:
        middles = strips.starts + strips.slopes[axis] * centre + shifts[:, None]
        rows = np.ceil(middles[..., None] + slope * (along - centre)).astype(int)
        return np.abs(padded[(rows + 1).clip(0, length + 1), np.arange(bands)].sum(-1))

    def strength(slope: float, shifts: Values) -> float:
        return float(scores(slope, shifts).max(0).sum())

    # The ends of a seam first move by a pixel from one trial to the next, then by less.
    trials = [0, *(strips.slopes[axis] + np.arange(-0.008, 0.008, 1 / centre))]
    if slope := max(
        trials, key=lambda each: strength(each, shifts[::4]) * (1.1 if not each else 1)
    ):
        slope = max(
            slope + np.linspace(-1, 1, 21) / centre, key=lambda each: strength(each, shifts)
        )
    found = scores(slope, shifts)
    plain = found.max(0) > 1.5 * _PLAIN * spread(np.where(found > 0, found, np.nan))
    if plain.sum() < max(0.5 * found.any(0).sum(), 2):
        return None
    # Of two steps, the one nearer to the usual place is the seam.
    found = ndimage.uniform_filter1d(found, 3, 0)
    usual = np.median(shifts[found.argmax(0)][plain])
    found *= np.exp(-(((shifts[:, None] - usual) / reach) ** 2))
    moves = np.where(plain, shifts[found.argmax(0)], usual)
    starts = strips.starts + (strips.slopes[axis] - slope) * centre + moves
    # Beyond the outer steps there is only the overlap of the outer strips.
    weak = ~plain & (np.minimum(starts, length - starts) < 0.4 * strips.pitch[axis])
    starts = np.r_[-np.inf, starts[~weak]]
    return Lines.strips(axis, strips.pitch[axis], slope, starts)


def _along_seams(strips: Lines, evidence: Evidence, shifts: Values) -> tuple[Values, Values]:
    """The scores ``(shifts, seams, bands)`` on the seams of strips, and which of them are seen."""
    length, bands = evidence.scores.shape
    along = (np.arange(bands) + 0.5) * evidence.band - 0.5
    places = strips.starts[1:, None] + shifts[:, None, None] + strips.slopes[strips.axis] * along
    rows = np.ceil(places).astype(int)
    where = rows.clip(0, length - 1), np.arange(bands)
    seen = evidence.filled[where] & (rows >= 0) & (rows < length)
    return evidence.scores[where] * seen, seen


def run_through(strips: Lines, evidence: Evidence) -> bool:
    """Whether the seams of strips show in each third of their length.

    Floorboards and shelves repeat as well, but other things stand in front of them.
    """
    signed, seen = _along_seams(strips, evidence.signed, np.arange(-_REACH, _REACH + 1))

    def scores(bands: Values) -> Values:
        sums = signed[..., bands].sum(2)
        return ratio(sums[_REACH], spread(np.where(sums != 0, sums, np.nan)))

    whole = scores(bands := np.arange(signed.shape[2]))
    plain = np.abs(whole) >= min(_PLAIN, np.abs(whole).max())
    thirds = [t for t in np.array_split(bands, 3) if len(t) and seen[_REACH][:, t].mean() > 0.25]
    return all(median((scores(third) * np.sign(whole))[plain]) > _PLAIN - 1 for third in thirds)


def keep_their_steps(strips: Lines, evidence: Evidence) -> bool:
    """Whether each seam has one height all along. Between tiles, it changes with each pair."""
    (steps,), (seen,) = _along_seams(strips, evidence.unscaled, np.zeros(1))
    thirds = np.array_split(np.where(seen, steps, np.nan), 3, 1)
    heights = np.nan_to_num([median(third, 1) for third in thirds])
    return bool(heights.var(0).sum() < _STEADY * np.square(heights).mean(0).sum())


def uneven_strips(evidence: Evidence, axis: int) -> Lines | None:
    """A single line of tiles at uneven steps, from seams that cross the whole mosaic."""
    length, width = len(evidence.scores), evidence.hull.shape[1]
    total, count = evidence.along(np.arange(length)[:, None], np.arange(3) * width / 3, width / 3)
    thirds = ratio(total, np.sqrt(count))
    scores = thirds.sum(1) / np.sqrt(3) * (thirds.min(1) > 0.5)
    scores[:8] = scores[-8:] = 0
    # The specimen's own lines are weaker than the seams.
    least = max(7, np.sort(scores)[-3:].min() / 3)
    peaks = signal.find_peaks(scores, least, distance=LEAST_PITCH)[0]
    if len(peaks) < 3:
        return None
    gaps = np.diff([evidence.hull[0].min(), *peaks, evidence.hull[1].max()])
    pitch = float(median(gaps[1:-1].astype(float)))
    if gaps.max() > 2.3 * pitch or gaps[1:-1].min() < pitch / 2.3:
        return None
    others = np.delete(scores, (peaks[:, None] + np.arange(-4, 5)).ravel())
    if np.count_nonzero(others > median(scores[peaks]) / 2) > len(peaks) / 2:
        return None  # JPEG blocks, or enlarged pixels.
    # A gap of two tiles hides a seam with a weak step.
    ends = np.cumsum(gaps)[gaps > 1.7 * pitch] + evidence.hull[0].min()
    windows = (ends - gaps[gaps > 1.7 * pitch] // 2)[:, None] + np.arange(
        int(-pitch / 4), int(pitch / 4)
    )
    weak = windows[range(len(windows)), scores[windows].argmax(1)]
    return Lines.strips(axis, pitch, 0, np.sort(np.r_[-np.inf, peaks, weak]))
