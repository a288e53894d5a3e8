"""What one plane of a mosaic needs: its shading, its tiles' levels and the steps that remain."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import make_interp_spline

from napari_gfc.arrays.kinds import Box
from napari_gfc.mosaics import steps
from napari_gfc.mosaics.borders import OFFSETS, Borders
from napari_gfc.mosaics.frames import Frames
from napari_gfc.mosaics.lighting import Lighting
from napari_gfc.mosaics.pieces import Values
from napari_gfc.mosaics.shading import shared_shading


@dataclass(frozen=True)
class Repair:
    """The repair of one channel."""

    lighting: Lighting
    frames: Frames
    seams: Borders
    maps: Values | None
    """The vignetting and the glow at each pixel of the frame and its margins."""
    tilt: Values
    levels: Values
    steps: Values

    @classmethod
    def of(
        cls, lighting: Lighting, frames: Frames, seams: Borders, cells: Values | None, whole: bool
    ) -> "Repair":
        """Estimate it from the channel's seams and cells. `whole` tiles get a level each."""
        maps, guess = None, np.zeros(2)
        if cells is not None:
            maps, guess = _enlarged(shared_shading(lighting.light(cells), lighting), frames)
        self = cls(lighting, frames, seams, maps, np.zeros(2), np.zeros(len(frames.labels)), guess)
        levels = steps.tile_levels(seams, frames, steps.excess(self._profile()))
        ramp = steps.ramp(frames, levels, -guess)
        levels = levels - ramp @ frames.origins
        levels -= np.average(levels, weights=frames.areas)
        self = replace(self, levels=levels * whole, tilt=-ramp * (cells is not None))
        return replace(self, steps=steps.remaining(seams, self._profile()))

    def change(self, light: Values, tile: Values, places: tuple[Values, ...]) -> Values:
        """What to add to the level of some pixels, the remaining steps aside."""
        change = -self.levels[tile]
        if self.maps is None:
            return change
        index = np.zeros((), int)
        for axis, (place, size) in enumerate(zip(places, self.frames.size, strict=True)):
            own, length = place - self.frames.origins[axis][tile], self.maps.shape[axis + 1]
            change -= self.tilt[axis] * (own - (size - 1) / 2)
            index = index * length + (own + (length - size) // 2).clip(0, length - 1)
        vignetting, glow = (each.take(index) for each in self.maps)
        if self.maps[1].any():
            # The glow never takes or gives more than half, so that dark pixels stay dark.
            share = glow * np.exp(vignetting) / np.where(light > 0, light, np.inf)
            change += np.log1p(-share.clip(-0.5, 0.5))
        return change - vignetting

    def laplacian(self, box: Box, spacing: tuple[float, ...]) -> Values:
        """The divergence, in a box, of the field that takes the remaining steps out."""
        out = np.zeros([side.stop - side.start for side in box])
        flux = self.steps / np.square(spacing)[self.seams.axis]
        for offset, sign in enumerate((-1, 1)):
            places = self.seams.places(offset) - [[side.start] for side in box]
            inside = ((places >= 0) & (places < np.c_[list(out.shape)])).all(0)
            np.add.at(out, tuple(places[:, inside]), sign * flux[inside])
        return out

    def _profile(self) -> Values:
        """The levels across each link once this much is repaired."""
        light, tiles = self.lighting.light(self.seams.profile), self.frames.tile(self.seams.labels)
        changes = [
            self.change(row, tiles[int(offset > 0)], tuple(self.seams.places(offset)))
            for row, offset in zip(light, OFFSETS, strict=True)
        ]
        return self.lighting.level(light) + changes


def _enlarged(maps: Values, frames: Frames) -> tuple[Values, Values]:
    """Maps of cells as maps of pixels, of mean zero on the usual tile; and the first one's tilt."""
    rim = frames.size * frames.margins // frames.counts
    for axis, (size, count) in enumerate(zip(frames.size, frames.counts, strict=True)):
        place = (np.arange(-rim[axis], size + rim[axis]) + 0.5) * count / size - 0.5
        knots = np.arange(maps.shape[axis + 1]) - frames.margins[axis]
        maps = make_interp_spline(knots, maps, min(3, len(knots) - 1), axis=axis + 1)(place)
    usual = maps[:, *map(slice, rim, rim + frames.size)]
    tilt = [(usual[0].take(-1, a) - usual[0].take(0, a)).mean() for a in range(2)] / frames.size
    return np.ascontiguousarray(maps - usual.mean((1, 2), keepdims=True), np.float32), tilt
