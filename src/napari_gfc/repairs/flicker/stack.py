"""The correction of one channel of a stack: its flicker, its fading and the level that holds."""

from dataclasses import dataclass

import numpy as np

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.flicker.blanks import blank_planes
from napari_gfc.repairs.flicker.fading import even_fading, total_levels, uneven_fading
from napari_gfc.repairs.flicker.levels import Steadying
from napari_gfc.repairs.model import Lighting
from napari_gfc.repairs.robust import mean


@dataclass(frozen=True)
class Changes:
    """What to add to the levels of each plane."""

    even: Values
    """``(planes,)``"""
    uneven: Values | None
    """``(planes, *cells)``, to add as well."""
    blank: Values
    """Which planes show nothing, and are left alone."""

    @property
    def on_cells(self) -> Values:
        """Both together, with one column for each cell or one for all."""
        even = self.even[:, None]
        return even if self.uneven is None else even + self.uneven.reshape(len(even), -1)

    @classmethod
    def of(
        cls,
        means: Values,
        measured: Values,
        lighting: Lighting,
        steadying: Steadying,
        *,
        bleaching: bool,
        reference: range | None,
    ) -> "Changes":
        """From the cells' `means` ``(planes, *cells)``, and those of the part to measure in."""
        light = lighting.light(measured)
        levels = lighting.level(light)
        blank = blank_planes(means) | np.isnan(levels).reshape(len(levels), -1).all(1)
        shown, per_plane = ~blank, (-1, *[1] * (means.ndim - 1))
        if np.count_nonzero(shown) < 2:
            return cls(np.zeros(len(means)), None, blank)
        flicker = steadying.flicker(levels, light, shown)
        even, usable = -flicker.even, shown & ~flicker.dropouts
        uneven = np.zeros(per_plane[1:]) if flicker.uneven is None else -flicker.uneven
        if bleaching and steadying.degree:
            steady = levels + even.reshape(per_plane) + uneven
            if (fading := uneven_fading(steady, usable, steadying.smoothing)) is not None:
                uneven = uneven - fading
        if bleaching:
            steady = lighting.scaled(light, even.reshape(per_plane) + uneven)
            even -= even_fading(total_levels(steady, shown, lighting), usable, steadying.smoothing)
        if reference is not None:
            holds = np.intersect1d(reference, np.flatnonzero(shown))
            if len(holds):
                even -= even[holds].mean()
                uneven = uneven - uneven[holds].mean(0) if uneven.size > 1 else uneven
        elif bleaching:
            first = int(usable.argmax())
            steady = lighting.scaled(light[first], (even.reshape(per_plane) + uneven)[first])
            own, now = (lighting.level(mean(each)) for each in (light[first], steady))
            even += np.nan_to_num(own - now)
        return cls(even * shown, uneven * shown.reshape(per_plane) if uneven.any() else None, blank)
