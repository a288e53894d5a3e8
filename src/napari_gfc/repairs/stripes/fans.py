"""Finding the direction of stripes that may fan out, as those of a light sheet do.

A fan spreads its power over many rays of the spectrum, so `find_angle` may miss it, or take only
its middle. Here the fine detail of each block is correlated with that of a later block, in groups
of columns. The shift that fits best grows across the plane, along a line if the stripes fan out.
"""

import math

import numpy as np
from scipy import ndimage

from napari_gfc.arrays.kinds import Array
from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.stripes.blocks import Blocks, in_counts, probe_of
from napari_gfc.repairs.stripes.direction import find_angle
from napari_gfc.repairs.stripes.geometry import Direction
from napari_gfc.repairs.stripes.presence import agreement, are_faint, are_stripes, beyond_chance

_LEAST_SIDE = 128
_PROBE_ROWS = 512
_GROUPS = 12
_SHIFTS = np.arange(-5, 6)  # Columns. Over two blocks, that is a slope of 9°.
_STEPS = 8  # Shifts that are tried in a column.
_BETTER = 1.25  # A fan must raise the agreement along the stripes by this factor.
_LEAST_AGREEMENT = 0.06  # Of the signs, on the best line: less is not worth another pass.
_MOST_SPREAD = 0.25  # The most by which a fan may widen from the plane's middle to its end.


def find_direction(plane: Array, *, rgb: bool) -> Direction | None:
    """The stripes' direction in ``(channels, rows, columns)``; `None` if it seems to have none.

    In a colour picture, lines that fan out are a scene in perspective, and are not sought.
    """
    angle = find_angle(plane)
    if min(plane.shape[1:]) < _LEAST_SIDE:
        return None if angle is None else Direction(angle)
    for start in map(Direction, (90.0, 0.0) if angle is None else (angle,)):
        probe = probe_of(plane, start, _PROBE_ROWS)
        if rgb and np.nan_to_num(np.ptp(probe, axis=0)).any():
            return None if angle is None else start
        grey = probe.sum(0, dtype=np.result_type(probe.dtype, np.float32))
        parallel, length = in_counts(grey, start), start.upright(plane).shape[1]
        if fan := _fan(grey, parallel, start, length, sure=angle is not None):
            return fan
        # A probe that holds the whole plane can show that the angle was chance.
        is_whole = probe.size == math.prod(plane.shape)
        is_credible = angle is not None and (not is_whole or beyond_chance(parallel.slopes))
        if is_credible or are_faint(parallel.slopes):
            return start
    return None


def _fan(
    grey: Values, parallel: Blocks, start: Direction, length: int, *, sure: bool
) -> Direction | None:
    """The fan round a direction, if it fits a probe clearly better than `parallel` stripes do."""
    direction, blocks = start, parallel
    for lag in 2, max(len(blocks.slopes) // 5, 2):
        geometry = direction.through(grey.shape)
        score, gain, middle, growth = _best_line(blocks, lag)
        if direction is start and (score < _LEAST_AGREEMENT or gain < (_BETTER + 1) / 2):
            return None
        slope, fan = (each / (lag * geometry.block) for each in (middle, growth))
        direction = Direction.of(start.turned, geometry.slope + slope, geometry.fan + fan)
        if direction.turned != start.turned or abs(direction.fan) * length / 2 > _MOST_SPREAD:
            return None
        blocks = in_counts(grey, direction)
    better = agreement(blocks.slopes) > _BETTER * agreement(parallel.slopes)
    return direction if better and are_stripes(blocks.slopes, throughout=not sure) else None


def _best_line(blocks: Blocks, lag: int) -> tuple[float, float, float, float]:
    """Its score, and that over the score of no shift; its shift at the middle, and its growth."""
    signs = np.sign(np.diff(blocks.slopes)).astype(np.float32)
    width, most = signs.shape[1], _SHIFTS.max()
    later = np.pad(signs[lag:], [(0, 0), (most, most)])
    starts = np.linspace(0, width, _GROUPS, endpoint=False).astype(int)
    products = [
        np.einsum("bx,bx->x", signs[:-lag], later[:, n : n + width]) for n in _SHIFTS + most
    ]
    votes = np.add.reduceat(products, starts, 1) / max(np.count_nonzero(signs[lag:]), 1)
    shifts = np.arange(2 * most * _STEPS + 1) / _STEPS
    fine: Values = np.array(
        [ndimage.map_coordinates(group, [shifts], order=3, mode="mirror") for group in votes.T]
    )
    # Each line is given by its shifts in the first and the last group.
    ends = np.arange(len(shifts))
    share = np.linspace(0, 1, _GROUPS)[:, None, None]
    places = np.rint((1 - share) * ends[:, None] + share * ends).astype(int)
    scores = fine[np.arange(_GROUPS)[:, None, None], places].sum(0)
    first, last = shifts[list(np.unravel_index(scores.argmax(), scores.shape))] - most
    best, unshifted = float(scores.max()), float(votes[most].sum())
    growth = (last - first) / (width * (1 - 1 / _GROUPS))
    return best, best / max(unshifted, 1e-9), float(first + last) / 2, float(growth)
