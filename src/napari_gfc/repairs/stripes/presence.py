"""Telling stripes from a picture's own straight lines.

Both make blocks of rows that lie apart agree on the sign of the fine detail across them. A
picture's lines may be strong, but they are short and cover only parts of it.
"""

import math

import numpy as np

from napari_gfc.chunked.pieces import Values

# Of the signs: what is needed at least, and what is enough in only a part of the plane.
_LEAST_AGREEMENT, _SURE_AGREEMENT = 0.11, 0.25
_LASTING = 0.7  # The share of it that long stripes keep over a quarter of the plane.
_SPREAD = 0.3  # The share of it that faint stripes keep in three quarters of the plane's parts.


def striped_channels(slopes: Values, *, rgb: bool) -> list[bool]:
    """For the mean gradients ``(channels, blocks, columns)``: which channels have stripes.

    The channels of a colour picture are judged as one, or a repair would tint it. Scenes in colour
    often have rails and mouldings, and seldom stripes that leave out a part of them.
    """
    if rgb and np.ptp(slopes, axis=0).any():
        return [_are_stripes(slopes.sum(0), throughout=True)] * len(slopes)
    return [_are_stripes(channel, throughout=False) for channel in slopes]


def _are_stripes(slopes: Values, *, throughout: bool) -> bool:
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


def _agreement(votes: Values) -> float:
    return float(votes.sum()) / (int(np.count_nonzero(votes)) or 1)
