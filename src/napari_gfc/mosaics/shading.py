"""The shading that all tiles share, from the gradient that they have in common.

A tile shows ``exp(s) (specimen + e)``: vignetting ``s``, and a glow ``e`` that does not grow
with the specimen, such as stray light or a camera's offset. So the gradient of its levels is
``∇s + ∇e exp(s) / tile``, plus the specimen's own, which differs from tile to tile and counts as
noise. The fit integrates that gradient, and keeps only as much as the tiles agree on.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from napari_gfc.mosaics.broad import broad_shading
from napari_gfc.mosaics.fine import fine_shading
from napari_gfc.mosaics.frames import Frames
from napari_gfc.mosaics.lighting import Lighting
from napari_gfc.mosaics.pieces import Values
from napari_gfc.mosaics.robust import median
from napari_gfc.mosaics.slopes import Slopes, cell_gradient

_LEAST_TILES = 3
_GLOW_CONTRAST = 2.0  # Only tiles this unequal in brightness tell a glow from vignetting.


@dataclass(frozen=True)
class Shading:
    """``s`` and ``e`` at each pixel of the frame, each of mean zero on the usual tile."""

    maps: Values
    corner: Values
    """Where the maps start in the frame."""
    tilt: Values
    """The slope of ``s`` on each axis. The seams have the last word on it."""
    drift: Values
    """The slope that the tiles show beyond that, and its variance: ``(2, axes)``."""

    @classmethod
    def of(cls, light: Values, frames: Frames, lighting: Lighting) -> "Shading | None":
        """Estimate it from ``(tiles, *cells)``, if they show anything."""
        levels = lighting.level(light)
        levels[:, (~np.isnan(levels)).sum(0) < _LEAST_TILES] = np.nan
        if min(frames.counts) < 4 or not np.nan_to_num(cell_gradient(levels)).any():
            return None
        seen = np.argwhere(~np.isnan(levels).all(0))
        first, last = seen.min(0), seen.max(0)
        maps, slopes = _fitted(levels[:, *map(slice, first, last + 1)], lighting.gain)
        cell = frames.size / frames.counts
        drift = slopes.drift(maps) / [cell, cell**2]

        low, high = (
            np.rint((end - frames.margins) * cell).astype(int) for end in (first - 1, last + 2)
        )
        for axis, margin in enumerate(frames.margins):
            knots = (np.arange(first[axis], last[axis] + 1) - margin + 0.5) * cell[axis]
            spline = make_interp_spline(knots, maps, min(2, len(knots) - 1), axis=axis + 1)
            maps = spline(np.arange(low[axis], high[axis]) + 0.5)
        usual = maps[:, *map(slice, (-low).clip(0), (frames.size - low).clip(2))]
        tilt = np.array([np.diff(usual[0], axis=axis).mean() for axis in range(2)])
        means = usual.mean((1, 2), keepdims=True)
        maps -= means
        maps[1] *= np.exp(means[0]) if maps[1].any() else 0  # So exp(s) e stays what it was.
        return cls(np.ascontiguousarray(maps, np.float32), low, tilt, drift)

    def change(self, light: Values, places: list[Values]) -> Values:
        """What takes it out of the level of some pixels, at these places in their frames."""
        rows, columns = (
            (place - start).clip(0, length - 1)
            for place, start, length in zip(places, self.corner, self.maps.shape[1:], strict=True)
        )
        vignetting, glow = self.maps.reshape(2, -1).take(rows * self.maps.shape[2] + columns, 1)
        if not glow.any():
            return -vignetting
        # The glow is bounded by the light, so that dark pixels stay dark and above zero.
        share = glow * np.exp(vignetting) / np.where(light > 0, light, np.inf)
        return np.log1p(-share.clip(-2, 0.85)) - vignetting


def _fitted(levels: Values, gain: bool) -> tuple[Values, Slopes]:
    """Each round weighs the tiles anew, by what the last one left unexplained."""
    brightness = median(levels.reshape(len(levels), -1), 1)
    glow = gain and np.ptp(np.nanpercentile(brightness, [15, 85])) > np.log(_GLOW_CONTRAST)
    maps = np.zeros((2, *levels.shape[1:]))
    for turn in range(6 if glow else 3):
        maps = broad_shading(Slopes.of(levels, maps, glow), glow and turn > 0)
    for _ in range(3):
        slopes = Slopes.of(levels, maps, glow)
        maps += (more := fine_shading(slopes, maps))
        if not more.any():
            break
    return maps, slopes
