"""From the repair of a plane to the gain and the offset of its pixels."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from napari_gfc.arrays.indexing import Box
from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.cells import Cells
from napari_gfc.repairs.correction import Factors
from napari_gfc.repairs.mosaics.frames import Frames
from napari_gfc.repairs.mosaics.sharing import Channel, Part, Repair
from napari_gfc.repairs.mosaics.sharp import SharpRepair
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.green import convolve

_HALO = 6  # In reaches: a step farther away has faded to nothing.


@dataclass(frozen=True)
class Renderer:
    """A repair, and the geometry that it refers to."""

    repair: Repair
    frames: Frames
    cells: Cells

    @property
    def solves(self) -> int:
        """For how many channels steps remain to be solved away: 0, 1 for all, or all."""
        stepped = {self._stepped(channel) for channel in self.repair.channels}
        return len(self.repair.channels) if len(stepped) > 1 else int(bool(stepped.pop()))

    def laplacian(self, box: Box, channels: int, spacing: tuple[float, ...]) -> Values:
        """The divergence, in a box, of the field that takes the remaining steps out."""
        out = np.zeros((channels, *(side.stop - side.start for side in box)), np.float32)
        for own, channel in zip(out, self.repair.channels, strict=False):
            for part in self._stepped(channel):
                part.add_laplacian(own, box, spacing)
        return out

    def solved(self, box: Box, channels: int, spacing: tuple[float, ...], reach: float) -> Values:
        """In a box, the solve for that `laplacian`, from the steps that are within reach."""
        halo = math.ceil(_HALO * reach) if self.solves else 0
        sides = zip(box, self.cells.shape, strict=True)
        wide = tuple(slice(max(s.start - halo, 0), min(s.stop + halo, n)) for s, n in sides)
        values = self.laplacian(wide, channels, spacing)
        if values.any():
            equation = Equation(values.shape[1:], spacing, reach=reach)
            values = convolve(torch.from_numpy(values), equation, overwrite=True).numpy()
        inner = zip(box, wide, strict=True)
        return values[:, *(slice(s.start - w.start, s.stop - w.start) for s, w in inner)]

    def factors(self, box: Box, labels: Values, solved: Values | None = None) -> Factors:
        """Those of a piece, given what the solve found for the remaining steps."""
        tile, channels = self.frames.tile(labels), self.repair.channels
        parts = {part for channel in channels for part in channel.parts}
        places = [] if self.repair.kind == "blended" else self.frames.within(tile, np.ogrid[box])
        effects = {part: self._effect(part, box, tile, places) for part in parts}
        gains, offsets = np.empty((2, len(channels), *labels.shape), np.float32)
        for number, channel in enumerate(channels):
            steps = [] if solved is None else [(solved[number % len(solved)], None)]
            own = [*(effects[part] for part in channel.parts), *steps]
            gains[number], offsets[number] = factors_of(channel, own)
        if (empty := self.frames.labels.take(tile) != labels).any():
            gains[:, empty], offsets[:, empty] = 1, 0
        return gains, offsets

    def _effect(
        self, part: Part, box: Box, tile: Values, places: list[Values]
    ) -> tuple[Values, Values | None]:
        if isinstance(part, SharpRepair):
            return part.at(tile, places)
        glow = None if part.glow is None else self.cells.enlarged(box, part.glow[None])[0]
        return self.cells.enlarged(box, part.change[None])[0], glow

    @staticmethod
    def _stepped(channel: Channel) -> tuple[SharpRepair, ...]:
        return tuple(p for p in channel.parts if isinstance(p, SharpRepair) and p.steps.any())


def factors_of(channel: Channel, effects: list[tuple[Values, Values | None]]) -> Factors:
    """The gain and the offset of some changes and glows that act one after another."""
    total: Values | float = 0.0
    removed: Values | float = 0.0  # In the units of the input.
    for change, glow in effects:
        if glow is not None:
            removed = removed + glow * np.exp(-total)
        total = total + change
    gain, offset = channel.lighting.factors(np.asarray(total))
    return gain, offset - removed * gain if np.ndim(removed) else offset
