"""Matching a pasted object to the light of its new scene.

Light multiplies, so the match is a gain for each channel, which keeps the object's shading and
its black. A scene's white is taken to be a high power mean of each channel, which leans on the
bright pixels (Finlayson and Trezzi, "Shades of Gray and Colour Constancy", 2004). The object is
taken to come from neutral light, since its own colours say nothing about that light's.
"""

import numpy as np
from numpy.typing import NDArray

_POWER = 6
_HIGHLIGHT_PERCENTILE = 99  # Brighter pixels count as this, so that a lamp is not the scene.
# Part of a scene's tint is the colour of its things, and part of an object's brightness is its own.
_SHARE_OF_LIGHT = 0.7
_TINT_LIMITS = 0.6, 1.4
_EXPOSURE_LIMITS = 0.25, 1.25  # A black dog must stay black in a bright scene.


def light_gains(scene: NDArray[np.floating], subject: NDArray[np.floating]) -> NDArray[np.float64]:
    """A gain for each channel of the scene. Both are ``(channels, samples)``; NaN is missing."""
    white, own = _white(scene), _white(subject).max()
    if not (white.min() > 0 and own > 0):
        return np.ones(len(scene))
    tint = ((white / white.mean()) ** _SHARE_OF_LIGHT).clip(*_TINT_LIMITS)
    return tint * np.clip((white.max() / own) ** _SHARE_OF_LIGHT, *_EXPOSURE_LIMITS)


def _white(samples: NDArray[np.floating]) -> NDArray[np.float64]:
    known = samples[:, np.isfinite(samples).all(0)].astype(np.float64)
    if not known.size or (top := np.percentile(known.max(0), _HIGHLIGHT_PERCENTILE)) <= 0:
        return np.zeros(len(samples))
    return top * ((known / top).clip(0, 1) ** _POWER).mean(1) ** (1 / _POWER)
