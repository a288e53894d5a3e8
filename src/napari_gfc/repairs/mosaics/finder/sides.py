"""How strongly the sides of some tiles, or strips, lie on steps.

Each side is ranked among the parallel lines beside all sides, which gives the chance ``p`` of so
strong a step in this picture. Without seams ``p`` is uniform. On seams its density is taken to be
``q + (1 − q) (1 − a) p^−a``: a share ``q`` of the sides shows nothing, and ``a`` says how strong
the others are. The log of that density, for the best ``a`` and ``q``, is summed over the sides.

Four things are then taken off.

- A side that chose its place among ``n`` has an ``n`` times smaller density.
- Strong sides count by their length, or cutting a seam into more of them would raise its score.
- Any two edges of the specimen fit some pitch. So the two strongest lines count for no more than
  the third, or than one edge if each steps by the same height all along.
- What the same sides score when all are moved together, as on JPEG blocks, is subtracted.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.mosaics.finder.lines import Lines
from napari_gfc.repairs.mosaics.finder.snapping import regular_places
from napari_gfc.repairs.mosaics.finder.steps import BORDER, StepMap
from napari_gfc.repairs.mosaics.sums import line_sums
from napari_gfc.repairs.robust import ratio, spread

_SHIFTS = np.arange(-32, 33)  # In pixels: the lines among which a side is ranked.
_ECHO = 2  # Pixels on each side of a step that still show it.
_MIN_LENGTH = 0.3  # Of a side, that must lie in the mosaic for it to count.
_MIN_NOISE = 0.05  # Of scores that are about 1 in noise. A made image may have none at all.
_TURNING = 0.6  # The weight of a step that turns round. It is the rarer kind.
_MIN_CHANCE = 1e-5  # No one side is surer than this.
_CLEAR_CHANCE = 0.01  # A side that is less likely than this shows a clear step.
_CHOSEN_CHANCE = 0.1  # One that is less likely than this counts for the seams.
_MODELS = list(itertools.product((0.3, 0.6, 0.85), (0.02, 0.3, 0.6)))  # The pairs of a and q.
_STRONG = 0.4  # In nats. Above this a side's evidence no longer grows with its length.
_EDGE_CAP = 8.0  # In nats: the most that one straight edge counts for.
_RIVAL_WEIGHT = 2.0  # The best of many equal rivals is well above the next, by chance.
_MIN_PARTS = 3  # The sides that a seam is worth, and the fewest into which a strip's is cut.
_MIN_CHOICES = 2.5  # Places of a snapped side. With it, a lattice wins unless many sides left it.
_MAX_SIDES = 600  # More add nothing to a decision.


@dataclass(frozen=True)
class StepEvidence:
    """What the sides across one axis show."""

    score: float = 0.0
    """In nats: the log of how much likelier the steps are with these seams than with none."""
    clear: float = 0.0
    """The share of the sides that lie on a clear step."""


def of_tiles(
    corners: Values, pitch: Values, step_map: StepMap, axis: int, *, snapped: bool
) -> StepEvidence:
    """For the sides across an axis of the tiles with these corners, ``(2, rows, columns)``.

    Sides that were `snapped` had a choice of places, even if they stayed on the lattice.
    """
    places, starts = (np.moveaxis(corners[each], axis, 0) for each in (axis, 1 - axis))
    kept = max(_MAX_SIDES // len(places), 1)
    middle = slice(max((places.shape[1] - kept) // 2, 0), (places.shape[1] + kept) // 2)
    places, starts = places[:, middle], starts[:, middle]
    along = starts[..., None] + _samples(pitch[1 - axis], step_map)
    chances, heights = _chances(np.rint(places)[..., None], along, pitch[axis], step_map)
    clear = chances[len(_SHIFTS) // 2] < _CLEAR_CHANCE
    regular = regular_places(places.ravel(), clear.ravel(), places.shape, 0, 1 + pitch[axis] / 25)
    chose = chances[len(_SHIFTS) // 2] < _CHOSEN_CHANCE
    choices = _choices((places.ravel() - regular)[chose.ravel()])
    choices = max(choices, _MIN_CHOICES) if snapped else choices
    return _evidence(chances, heights, choices, step_map.hull.shape[1] / pitch[1 - axis])


def of_strips(strips: Lines, step_map: StepMap) -> StepEvidence:
    """For the seams of strips, each cut into parts about as long as the strips are wide."""
    axis, width, seams = strips.axis, step_map.hull.shape[1], strips.starts[1:]
    if not len(seams):
        return StepEvidence()
    parts = max(round(width / strips.pitch[axis]), _MIN_PARTS)
    along = np.arange(parts)[:, None] * width / parts + _samples(width / parts, step_map)
    centres = (along // step_map.band + 0.5) * step_map.band - 0.5
    places = np.ceil(seams[:, None, None] + strips.slopes[axis] * centres)
    chances, heights = _chances(places, along[None], strips.pitch[axis], step_map)
    gaps = np.diff(seams)
    choices = _choices((gaps - strips.pitch[axis]) / np.sqrt(2))
    return _evidence(chances, heights, choices ** (1 / parts), parts)  # The parts move as one.


def _samples(length: float, step_map: StepMap) -> Values:
    """Places along a side, about one in each band."""
    length = min(length, 2 * step_map.hull.shape[1])
    count = max(int(length / step_map.band), 1)
    return (np.arange(count) + 0.5) * length / count


def _choices(deviations: Values) -> float:
    """Among how many places a side chose, from the sides' deviations in pixels."""
    if not len(deviations):
        return 1.0
    variance = np.minimum(deviations**2, (3 * spread(deviations) + 1) ** 2).mean()
    # The entropy of a normal distribution. Rounding alone gives a variance of 1 / 12.
    return float(np.sqrt(1 + 2 * np.pi * np.exp(1) * max(variance - 1 / 12, 0)))


def _chances(
    places: Values, along: Values, pitch: float, step_map: StepMap
) -> tuple[Values, Values]:
    """``p`` for ``(shifts, lines, sides)``, NaN off the mosaic; and each side's mean step.

    `places` and `along` broadcast to ``(lines, sides, samples)``.
    """
    length, bands = step_map.scores.shape
    band, first = (along // step_map.band).astype(int), places.astype(int) - BORDER
    band, first = np.broadcast_arrays(band, first)

    def summed(values: Values, shifts: Values, weights: Values | float = 1) -> Values:
        inner = values.T[:, BORDER : max(length - BORDER + 1, 0)]
        return np.moveaxis(line_sums(inner, band, first + shifts[0], len(shifts), weights), -1, 0)

    count, samples = summed(step_map.filled, _SHIFTS), along.shape[-1]
    count *= count > _MIN_LENGTH * min(samples, bands)
    halves, steps = np.where(np.arange(samples) < samples // 2, 1, -1), step_map.signed.scores
    sums = summed(steps, _SHIFTS), summed(steps, _SHIFTS, halves), summed(step_map.scores, _SHIFTS)
    signed, turning, unsigned = (ratio(each, np.sqrt(count), np.nan) for each in sums)
    # Unequal tiles step one way along a side; staggered ones turn round in its middle; and those
    # that do not match step both ways.
    noise = np.maximum((spread(signed, 0) + spread(signed)) / 2, _MIN_NOISE)
    strength = np.maximum(signed**2, _TURNING * turning**2) / noise**2 + unsigned.clip(0) ** 2
    beside = np.abs((_SHIFTS + pitch / 2) % pitch - pitch / 2) > _ECHO
    pool = np.sort(strength[beside][count[beside] > 0])
    chances = (len(pool) + 1 - np.searchsorted(pool, strength)) / (len(pool) + 1)
    # Beyond the strongest line of the pool, the tail is taken to fall as a power.
    chances *= ratio(pool.max(initial=1), np.fmax(strength, pool.max(initial=1))) ** 2
    chances[count == 0] = np.nan
    chances[~beside & (_SHIFTS != 0)] = np.nan
    own = len(_SHIFTS) // 2
    heights = ratio(summed(step_map.steps, _SHIFTS[own:][:1])[0], count[own])
    return chances.clip(_MIN_CHANCE), heights


def _evidence(chances: Values, heights: Values, choices: float, length: float) -> StepEvidence:
    """`length` is that of a line, in sides."""
    own = len(_SHIFTS) // 2
    seen = ~np.isnan(chances[own])
    count = seen.sum(1)
    # The share of the power of a line's steps that one height for the whole line leaves.
    varying = 1 - ratio(heights.sum(1) ** 2, count * (heights**2).sum(1))
    # The more lines there are, the less two of them say about the pitch.
    caps = _EDGE_CAP * (1 + _MIN_PARTS * varying) * 2 / max(np.count_nonzero(count), 2)
    weight = min(_MIN_PARTS / max(length, 1), 1)
    logs, scores = np.log(chances), np.zeros(len(_SHIFTS))
    for a, q in _MODELS:
        sides = np.log(q + (1 - q) * (1 - a) * np.exp(-a * logs) / choices)
        lines = np.nansum(sides - (1 - weight) * (sides - _STRONG).clip(0), 2)
        third = np.sort(np.pad(lines, [(0, 0), (2, 0)]), 1)[:, -3:-2]
        excess = (lines - np.maximum(caps, third)).clip(0).sum(1)
        scores = np.maximum(scores, lines.sum(1) - excess)
    clear = ratio((chances[own] < _CLEAR_CHANCE).sum(), seen.sum())
    return StepEvidence(
        max(scores[own] - _RIVAL_WEIGHT * np.delete(scores, own).max(), 0.0), float(clear)
    )
