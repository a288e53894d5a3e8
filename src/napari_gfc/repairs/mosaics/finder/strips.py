"""Placing the seams of strips, or of a single row of tiles, on sharp steps."""

import numpy as np
from scipy import ndimage, signal

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.mosaics.finder.lattice import MIN_PITCH
from napari_gfc.repairs.mosaics.finder.lines import Lines
from napari_gfc.repairs.mosaics.finder.snapping import CLEAR, REACH
from napari_gfc.repairs.mosaics.finder.steps import BORDER, StepMap
from napari_gfc.repairs.mosaics.sums import line_sums
from napari_gfc.repairs.robust import median, ratio, spread

_SLOPE_ERROR = 0.008  # Of the slope that a period gives, in pixels for each pixel.
_SUBPIXELS = 4  # Places that are tried for a slanted seam, in each pixel.
_UPRIGHT_BONUS = 1.1  # Most seams are exactly upright, so that slope's score is raised.
_CLEAR_SEAM = 1.5 * CLEAR  # In standard deviations. A long seam has more places to choose from.
_MAX_MARGIN = 0.4  # Of the pitch. A strip at the rim may be wider than the others by its overlap.
_MIN_SEEN = 0.25  # Of a third of the seams, that must lie in the mosaic for it to count.
_MIN_PEAK, _MIN_THIRD = 7.0, 0.5  # In standard deviations: a whole seam, and each third of it.
_MAX_UNEVENNESS = 2.3  # The factor by which a strip may differ from the median one.
_DOUBLE_GAP = 1.7  # In pitches. A wider gap hides a seam with a weak step.


def snapped_strips(strips: Lines, step_map: StepMap) -> Lines | None:
    """Strips with their seams on steps, or `None` if they show none."""
    axis, (length, bands) = strips.axis, step_map.scores.shape
    along = (np.arange(bands) + 0.5) * step_map.band - 0.5
    reach, centre = int(max(REACH, strips.pitch[axis] / 4)), along.mean()
    shifts = np.arange(-reach, reach + 0.1, 1 / _SUBPIXELS)
    signed = step_map.signed.scores.T

    def sums(slope: float, parts: int) -> Values:
        """``(parts, seams, pixels)``, for shifts by whole pixels and by so many parts of one."""
        fractions = np.arange(parts)[:, None] / parts
        first = strips.starts + strips.slopes[axis] * centre + fractions - reach
        rows = np.ceil(first[..., None] + slope * (along - centre)).astype(int)
        return np.abs(line_sums(signed, np.arange(bands), rows, 2 * reach + 1))

    def strength(slope: float, parts: int = _SUBPIXELS) -> float:
        return float(sums(slope, parts).max((0, 2)).sum())

    # The ends of a seam first move by a pixel from one trial to the next, then by less.
    trials = [0, *(strips.slopes[axis] + np.arange(-_SLOPE_ERROR, _SLOPE_ERROR, 1 / centre))]
    slope = max(trials, key=lambda t: strength(t, 1) * (1 if t else _UPRIGHT_BONUS))
    if slope:
        slope = max(slope + np.linspace(-1, 1, 21) / centre, key=strength)
    found = np.moveaxis(sums(slope, _SUBPIXELS), 2, 0).reshape(-1, len(strips.starts))[
        : len(shifts)
    ]
    clear = found.max(0) > _CLEAR_SEAM * spread(np.where(found > 0, found, np.nan))
    if clear.sum() < max(0.5 * found.any(0).sum(), 2):
        return None
    # Of two steps, the one nearer to the typical place is the seam.
    found = ndimage.uniform_filter1d(found, 3, 0)
    typical = np.median(shifts[found.argmax(0)][clear])
    found *= np.exp(-(((shifts[:, None] - typical) / reach) ** 2))
    moves = np.where(clear, shifts[found.argmax(0)], typical)
    starts = strips.starts + (strips.slopes[axis] - slope) * centre + moves
    # Beyond the outer steps there is only the overlap of the outer strips.
    weak = ~clear & (np.minimum(starts, length - starts) < _MAX_MARGIN * strips.pitch[axis])
    starts = np.r_[-np.inf, starts[~weak]]
    return Lines.strips(axis, strips.pitch[axis], slope, starts)


def _along_seams(strips: Lines, step_map: StepMap, shifts: Values) -> tuple[Values, Values]:
    """The scores ``(shifts, seams, bands)`` on the seams of strips, and which of them are seen."""
    length, bands = step_map.scores.shape
    along = (np.arange(bands) + 0.5) * step_map.band - 0.5
    places = strips.starts[1:, None] + shifts[:, None, None] + strips.slopes[strips.axis] * along
    rows = np.ceil(places).astype(int)
    where = rows.clip(0, length - 1), np.arange(bands)
    seen = step_map.filled[where] & (rows >= 0) & (rows < length)
    return step_map.scores[where] * seen, seen


def seams_show_throughout(strips: Lines, step_map: StepMap) -> bool:
    """Whether the seams of strips show in each third of their length.

    Floorboards and shelves repeat as well, but other things stand in front of them.
    """
    signed, seen = _along_seams(strips, step_map.signed, np.arange(-REACH, REACH + 1))

    def scores(bands: Values) -> Values:
        sums = signed[..., bands].sum(2)
        return ratio(sums[REACH], spread(np.where(sums != 0, sums, np.nan)))

    whole = scores(bands := np.arange(signed.shape[2]))
    clear = np.abs(whole) >= min(CLEAR, np.abs(whole).max())
    thirds = [
        t for t in np.array_split(bands, 3) if len(t) and seen[REACH][:, t].mean() > _MIN_SEEN
    ]
    return all(median((scores(third) * np.sign(whole))[clear]) > CLEAR - 1 for third in thirds)


def uneven_strips(step_map: StepMap, axis: int) -> Lines | None:
    """A single line of tiles at uneven steps, from seams that cross the whole mosaic."""
    length, width = len(step_map.scores), step_map.hull.shape[1]
    total, count = step_map.along(np.arange(length)[:, None], np.arange(3) * width / 3, width / 3)
    thirds = ratio(total, np.sqrt(count))
    scores = thirds.sum(1) / np.sqrt(3) * (thirds.min(1) > _MIN_THIRD)
    scores[:BORDER] = scores[-BORDER:] = 0
    # The specimen's own lines are weaker than the seams.
    least = max(_MIN_PEAK, np.sort(scores)[-3:].min() / 3)
    peaks = signal.find_peaks(scores, least, distance=MIN_PITCH)[0]
    if len(peaks) < 3:
        return None
    gaps = np.diff([step_map.hull[0].min(), *peaks, step_map.hull[1].max()])
    pitch = float(median(gaps[1:-1].astype(float)))
    if gaps.max() > _MAX_UNEVENNESS * pitch or gaps[1:-1].min() < pitch / _MAX_UNEVENNESS:
        return None
    others = np.delete(scores, (peaks[:, None] + np.arange(-4, 5)).ravel())
    if np.count_nonzero(others > median(scores[peaks]) / 2) > len(peaks) / 2:
        return None  # JPEG blocks, or enlarged pixels.
    middles = (np.cumsum(gaps) - gaps // 2)[gaps > _DOUBLE_GAP * pitch] + step_map.hull[0].min()
    windows = middles[:, None] + np.arange(int(-pitch / 4), int(pitch / 4))
    weak = windows[range(len(windows)), scores[windows].argmax(1)]
    return Lines.strips(axis, pitch, 0, np.sort(np.r_[-np.inf, peaks, weak]))
