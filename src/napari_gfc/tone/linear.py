"""Developing linear light, of any range, into a picture that is ready to show.

The scene's middle level becomes middle grey. The lighting's distance from that level, in stops,
is shortened on either side, and the detail is left as it is. An S-curve then takes each pixel's
largest and smallest channel into 0..1, as a film does, so that very bright colours fade to white.
The channel between them keeps its place, and with it the hue.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.tone.encoding import srgb_encoded
from napari_gfc.tone.lighting import lighting

_MIDDLE_GREY = 0.2  # Of the largest channel, in linear light.
_CONTRAST = 1.25  # The S-curve's slope in the shadows, on logarithmic axes.
_MAX_SHORTENING = 0.85  # The share of the lighting's range that goes at amount 1.
_PERCENTILES = 5, 98  # The ends of the scene's range.
_ROOM_BELOW, _ROOM_ABOVE = 2.0, 2.2  # For that range in the picture, as natural logarithms.
_FLARE = 0.2  # Of the scene's dark end. It is added before the logarithm.


@dataclass(frozen=True)
class Linear:
    """The settings for a whole stack. It holds no pixels, so dask's tasks can carry it."""

    middle: float
    flare: float
    """As a share of `middle`."""
    shadows: float
    highlights: float
    exposure: float

    @classmethod
    def automatic(cls, brightness: NDArray[Any], exposure: float) -> Self:
        """Read the middle level, and the amounts that fit the range in, from a sample."""
        logs = np.log(brightness) if brightness.size else np.zeros(1)
        low, high = np.percentile(logs, _PERCENTILES).tolist()
        middle = float(logs.clip(low, high).mean())
        shadows, highlights = (
            round(min((1 - room / max(span, room)) / _MAX_SHORTENING, 1), 2)
            for span, room in ((middle - low, _ROOM_BELOW), (high - middle, _ROOM_ABOVE))
        )
        return cls(math.exp(middle), _FLARE * math.exp(low - middle), shadows, highlights, exposure)

    def logarithm(self, pixels: Tensor) -> Tensor:
        """Of the brightness over the middle level, as `tone.lighting` takes it."""
        return (pixels.amax(0, keepdim=True).clamp_min(0) / self.middle + self.flare).log()

    def toned(self, pixels: Tensor, logs: Tensor, maps: Tensor) -> Tensor:
        """A piece of the result, in 0..1."""
        lit = lighting(logs, maps)
        shortening = self.shadows + (self.highlights - self.shadows) * (2 * lit).sigmoid()
        shift = self.exposure * math.log(2) - _MAX_SHORTENING * shortening * lit
        light = (pixels / self.middle).clamp_min(1e-30)
        low, high = light.amin(0, keepdim=True), light.amax(0, keepdim=True)
        odds = math.log(_MIDDLE_GREY / (1 - _MIDDLE_GREY))
        darkest, lightest = (((e.log() + shift) * _CONTRAST + odds).sigmoid() for e in (low, high))
        stretch = (lightest - darkest) / (high - low).clamp_min(1e-30)
        return srgb_encoded(torch.addcmul(darkest, light - low, stretch)).clamp(0, 1)
