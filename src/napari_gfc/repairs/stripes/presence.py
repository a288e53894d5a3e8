"""Telling stripes from a picture's own straight lines.

Both make blocks of rows that lie apart agree on the sign of the fine detail across them. A
picture's lines may be strong, but they are short and cover only parts of it.
"""

import math

import numpy as np

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.robust import ratio, spread

# Of the signs: what is needed at least, and what is enough in only a part of the plane.
_LEAST_AGREEMENT, _SURE_AGREEMENT = 0.11, 0.25
_SIGNIFICANT = 5.5  # Standard errors. Neighbouring columns are not independent, so this is about 4.
_LEAST_BLOCKS, _LEAST_COLUMNS = 8, 64
_LASTING = 0.7  # The share of it that long stripes keep over a quarter of the plane.
_SPREAD = 0.3  # The share of it that faint stripes keep in three quarters of the plane's parts.


def striped_channels(slopes: Values, *, rgb: bool, expected: bool = False) -> list[bool]:
    """For the mean gradients ``(channels, blocks, columns)``: which channels have stripes.

    The channels of a colour picture are judged as one, or a repair would tint it. Scenes in colour
    often have rails and mouldings, and seldom stripes that leave out a part of them. If stripes are
    `expected`, because most planes of the stack have them, it is enough to exceed chance.
    """
    if expected:
        return [beyond_chance(channel) for channel in slopes]
    if rgb and np.ptp(slopes, axis=0).any():
        return [are_stripes(slopes.sum(0), throughout=True)] * len(slopes)
    return [are_stripes(channel, throughout=False) or are_faint(channel) for channel in slopes]


def agreement(slopes: Values) -> float:
    """The mean product of the signs of fine detail, in blocks that are two apart."""
    signs = np.sign(np.diff(slopes))
    return _agreement(signs[:-2] * signs[2:])


def beyond_chance(slopes: Values) -> bool:
    """Whether that `agreement` is four standard errors above none."""
    return agreement(slopes) > 4 / math.sqrt(np.count_nonzero(slopes[2:]) or 1)


def are_stripes(slopes: Values, *, throughout: bool) -> bool:
    """For one channel. With `throughout`, they must show in most parts of the plane."""
    signs, quarter = np.sign(np.diff(slopes)), max(len(slopes) // 4, 2)
    votes = signs[:-2] * signs[2:]
    near = _agreement(votes)
    if near <= max(_LEAST_AGREEMENT, 4 / math.sqrt(np.count_nonzero(votes) or 1)):
        return False
    if near > _SURE_AGREEMENT and not throughout:
        return True
    parts = (part for rows in np.array_split(votes, 4) for part in np.array_split(rows, 4, 1))
    in_most = float(np.percentile([_agreement(part) for part in parts if part.any()], 25))
    lasting = _agreement(signs[:-quarter] * signs[quarter:]) > _LASTING * near
    return in_most > _LEAST_AGREEMENT or (lasting and in_most > _SPREAD * near and not throughout)


def are_faint(slopes: Values) -> bool:
    """Whether stripes that noise hides in single blocks show in the sums over quarters.

    They must run through the whole plane, and cover most of its width.
    """
    if len(slopes) < _LEAST_BLOCKS or slopes.shape[1] < _LEAST_COLUMNS:
        return False
    quarters = np.array([part.sum(0) for part in np.array_split(slopes, 4)])
    levels = np.cumsum(quarters, 1)
    for step in 1, 2:  # Wider stripes stand out more once columns are joined.
        joined = levels[:, : levels.shape[1] // step * step].reshape(4, -1, step).sum(2)
        fine = np.diff(joined, 2)
        limit = 2 * spread(fine, 1)[:, None]
        fine = ratio(fine, limit).clip(-1, 1)
        products = (fine[0] + fine[1]) * (fine[2] + fine[3]) + fine[0] * fine[3]
        parts = [part.mean() for part in np.array_split(products, 4)]
        error = products.std() / math.sqrt(len(products))
        if products.mean() > _SIGNIFICANT * error and min(parts) > _SPREAD * products.mean():
            return True
    return False


def _agreement(votes: Values) -> float:
    return float(votes.sum()) / (int(np.count_nonzero(votes)) or 1)
