"""The two ways in which uneven light can act: as a gain, or as an offset."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from napari_gfc.arrays import checks
from napari_gfc.arrays.kinds import Array
from napari_gfc.chunked.local import local
from napari_gfc.mosaics.pieces import Values


@dataclass(frozen=True)
class Lighting:
    """A scale of *levels* on which uneven light is additive: ``log(image − dark)``, or counts."""

    gain: bool = True
    dark: float = 0.0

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
        return np.log(np.where(light > 0, light, np.nan)) if self.gain else light

    def raised(self, values: Array, change: Array) -> Array:
        """A plane with `change` added to its levels. Values at or below dark have no gain."""

        def step(values: Tensor, change: Tensor) -> Tensor:
            light = (values - self.dark).nan_to_num(0, 0, 0).relu()
            return values + (light * change.expm1() if self.gain else change)

        return local(step, values, change, ndim=values.ndim - 1)
