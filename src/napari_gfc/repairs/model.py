"""The two ways in which uneven light can act: as a gain, or as an offset."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_gfc.arrays import checks
from napari_gfc.chunked.pieces import Values


@dataclass(frozen=True)
class Lighting:
    """A scale of *levels* on which uneven light is additive: ``log(image − dark)``, or counts."""

    gain: bool = True
    dark: float = 0.0
    least: float = 0.0
    """Less light than this is empty background, which shows no gain."""

    @classmethod
    def of(cls, model: Any, dark: Any) -> "Lighting":
        """Read the arguments ``model`` and ``dark``."""
        gain = checks.choice("model", model, ["gain", "offset"]) == "gain"
        return cls(gain, checks.number("dark", dark))

    def light(self, values: Values) -> Values:
        """The counts above dark, in float64; NaN where they are missing."""
        return np.where(np.isfinite(values), values.astype(np.float64) - self.dark, np.nan)

    def level(self, light: Values) -> Values:
        """The level of some light. Where there is none, a gain cannot be seen: NaN."""
        if not self.gain:
            return light
        lit = light > self.least
        return np.log(light if np.all(lit) else np.where(lit, light, np.nan))

    def scaled(self, light: Values, change: Values | float) -> Values:
        """Some light, with a change added to its level."""
        return light * np.exp(change) if self.gain else light + change

    def factors(self, change: Values) -> tuple[Values | float, Values | float]:
        """The gain and the offset that add a change to the level of any light."""
        return factors(change, self.dark, self.gain)


def factors(
    change: Values, dark: Values | float, gain: bool
) -> tuple[Values | float, Values | float]:
    """`Lighting.factors`, where each channel may have its own dark level."""
    if not gain:
        return 1.0, change
    gains = np.exp(change, dtype=np.float32)
    return gains, np.asarray(dark, np.float32) * (1 - gains) if np.any(dark) else 0.0
