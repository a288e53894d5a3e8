"""Shadows, highlights and exposure of a finished picture, whose black and white must stay.

A pixel's largest channel ``v``, in 0..1, has its odds ``v / (1 − v)`` multiplied by a gain that
follows the lighting. That scales the distance from black in the shadows, and the distance from
white in the highlights, so both keep their detail, and nothing leaves the range. All channels are
scaled alike, which keeps hue and saturation.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.tone.encoding import srgb_decoded, srgb_encoded
from napari_gfc.tone.lighting import lighting

_GAMMA = 2.2  # Brings logarithms to the scale of linear light's.
_FLARE = 0.04  # Added before the logarithm, so that noise near black is no edge.
_MAX_LIFT, _MAX_TAMING = 2.0, 1.3  # The logarithm of the gain at black and at white, at amount 1.
_TOE = 0.02  # Lighting below about this level is lifted less, so that blacks stay deep.
_MAX_BLACK = 0.035  # A picture's darkest level counts as its black, up to this.
_BLACK_PERCENTILE = 0.5
_BACKDROP = 0.02  # What is this near to black or white is no shadow or highlight.
# The automatic amounts, from a percentile of the picture: its levels, and the amount at each.
_SHADOW_PERCENTILE, _SHADOW_AMOUNTS = 20, ((0.06, 0.4), (0.7, 0))
_HIGHLIGHT_PERCENTILE, _HIGHLIGHT_AMOUNTS = 90, ((0.7, 0.95), (0, 0.35))


@dataclass(frozen=True)
class Finished:
    """The settings for a whole stack. It holds no pixels, so dask's tasks can carry it."""

    white: float
    black: float
    """As a share of `white`, after the exposure."""
    shadows: float
    highlights: float
    exposure: float

    @classmethod
    def automatic(cls, brightness: NDArray[Any], white: float, exposure: float) -> Self:
        """Read the amounts from a sample of the picture, as it is after the exposure."""
        levels = _exposed(torch.from_numpy(brightness / white).clamp(0, 1), exposure).numpy()
        between = levels[(levels > _BACKDROP) & (levels < 1 - _BACKDROP)]
        if not between.size:
            return cls(white, 0.0, 0.0, 0.0, exposure)
        black = min(float(np.percentile(levels, _BLACK_PERCENTILE)), _MAX_BLACK)
        dark, bright = np.percentile(between, [_SHADOW_PERCENTILE, _HIGHLIGHT_PERCENTILE])
        amounts = np.interp(dark, *_SHADOW_AMOUNTS), np.interp(bright, *_HIGHLIGHT_AMOUNTS)
        shadows, highlights = np.round(amounts, 2).tolist()
        return cls(white, black, shadows, highlights, exposure)

    def logarithm(self, pixels: Tensor) -> Tensor:
        """Of the brightness, as `tone.lighting` takes it."""
        level = (pixels.amax(0, keepdim=True) / self.white).clamp(0, 1)
        return (_exposed(level, self.exposure) + _FLARE).log() * _GAMMA

    def toned(self, pixels: Tensor, logs: Tensor, maps: Tensor) -> Tensor:
        """A piece of the result."""
        lit = ((lighting(logs, maps) / _GAMMA).exp() - (_FLARE + self.black)).clamp(0, 1)
        lift = (1 - lit) ** 3 * lit / (lit + _TOE) * (_MAX_LIFT * self.shadows)
        gain = (lift - lit**3 * (_MAX_TAMING * self.highlights)).exp()
        level = (pixels.amax(0, keepdim=True) / self.white).clamp(1e-12, 1)
        exposed = _exposed(level, self.exposure)
        height, room = (exposed - self.black).clamp_min(0), 1 - exposed
        result = exposed + (gain - 1) * height * room / (height * gain + room)
        return pixels * (result / level)


def _exposed(level: Tensor, stops: float) -> Tensor:
    """Multiply the light of dark and middle tones, and bend the bright ones to meet white."""
    if not stops:
        return level
    light, gain = srgb_decoded(level), math.exp2(stops)
    if stops < 0:
        return srgb_encoded(light * gain / (1 + (gain - 1) * light))
    return srgb_encoded(light * gain * (1 + (gain**2 - 1) * light.square()).rsqrt())
