"""What one plane of a mosaic needs: its shading, its tiles' levels and the steps that remain."""

from dataclasses import dataclass, replace

import numpy as np

from napari_gfc.arrays.kinds import Box
from napari_gfc.mosaics.borders import OFFSETS, Borders
from napari_gfc.mosaics.frames import Frames
from napari_gfc.mosaics.levels import missed_tilt, tile_levels
from napari_gfc.mosaics.lighting import Lighting
from napari_gfc.mosaics.pieces import Values
from napari_gfc.mosaics.shading import Shading
from napari_gfc.mosaics.steps import excess, keen_excess, remaining, typical


@dataclass(frozen=True)
class Repair:
    """The repair of one channel."""

    lighting: Lighting
    frames: Frames
    seams: Borders
    shading: Shading | None
    tilt: Values
    """A slope in every tile, beyond the shading's."""
    levels: Values
    steps: Values

    @classmethod
    def of(
        cls, lighting: Lighting, frames: Frames, seams: Borders, cells: Values | None, whole: bool
    ) -> "Repair":
        """Estimate it from a channel's seams and cells. With `whole`, each tile gets a level."""
        shading = None if cells is None else Shading.of(lighting.light(cells), frames, lighting)
        nothing = np.zeros(2), np.zeros(len(frames.labels)), np.zeros(len(seams.axis))
        repair = cls(lighting, frames, seams, shading, *nothing)
        pairs = frames.tile(seams.labels[:, np.diff(seams.seam, prepend=-1) > 0])

        # Rough levels first: the finer measure of the steps is learned from what they leave.
        rough = tile_levels(frames, pairs, *typical(seams, excess(repair._profile())), wary=False)
        left = keen_excess(seams, replace(repair, levels=rough)._profile())
        steps, variances = typical(seams, left)
        steps += rough[pairs[1]] - rough[pairs[0]]

        levels = tile_levels(frames, pairs, steps, variances, wary=False)
        tilt = missed_tilt(frames, pairs, levels, shading)
        steps += tilt @ (frames.origins[:, pairs[1]] - frames.origins[:, pairs[0]])
        levels = tile_levels(frames, pairs, steps, variances, wary=True)
        repair = replace(repair, levels=levels * whole, tilt=tilt * (cells is not None))
        return replace(repair, steps=remaining(seams, repair._profile()))

    def change(self, light: Values, tile: Values, places: tuple[Values, ...]) -> Values:
        """What to add to the level of some pixels, the remaining steps aside."""
        own = self.frames.within(tile, places)
        shared = self.tilt @ (self.frames.size - 1) / 2
        shared -= self.tilt[0] * own[0] + self.tilt[1] * own[1]
        if self.shading:
            shared += self.shading.change(light, own)
        return shared * self.frames.framed[tile] - self.levels[tile]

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
            for row, offset in zip(light, OFFSETS.tolist(), strict=True)
        ]
        return self.lighting.level(light) + changes
