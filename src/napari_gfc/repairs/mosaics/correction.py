"""What is done to one plane of a mosaic: the choice of a repair, and of the dark level."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from napari_gfc.arrays.indexing import Box
from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.cells import Cells
from napari_gfc.repairs.dark import Background
from napari_gfc.repairs.model import Lighting
from napari_gfc.repairs.mosaics.frames import Frames
from napari_gfc.repairs.mosaics.harmonics import Places, periodic_shading
from napari_gfc.repairs.mosaics.links import links, smoothed
from napari_gfc.repairs.mosaics.ramps import ramped_levels
from napari_gfc.repairs.mosaics.repair import Repair
from napari_gfc.repairs.mosaics.seams import Borders, are_separate, are_sharp
from napari_gfc.repairs.robust import median
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.green import convolve

_HALO = 6  # In reaches.
_WORDS = {
    "sharp": "with sharp seams",
    "blended": "with blended seams",
    "separate": "that only abut",
}


@dataclass(frozen=True)
class Settings:
    """The arguments of `remove_seams`, and the cells of its planes."""

    lighting: Lighting
    estimates_dark: bool
    seams: str
    shading: bool
    whole: bool
    """Whether each tile gets a level."""
    cells: Cells

    def survey(self, box: Box, values: Values, labels: Values, frames: Frames) -> Any:
        """What `Correction.of` needs to know of a piece."""
        if not len(frames.labels):
            return None
        tiled = frames.labels[frames.tile(labels[0])] == labels[0]
        return (
            frames.sums(box, values, labels) if self.shading else None,
            self.cells.sums(box, np.where(tiled, values, np.nan)),
            self.cells.samples(box, np.where(tiled, labels[0], 0)),
        )


@dataclass(frozen=True)
class _Channel:
    """The repair of a channel. Without a sharp one, its change on the cells is all of it."""

    lighting: Lighting
    coarse: Values
    sharp: Repair | None = None
    glow: Values | None = None
    """On the cells, the light that the empty background still has in the tiles' period."""


@dataclass(frozen=True)
class Correction:
    """The repairs of a plane's channels."""

    settings: Settings
    frames: Frames
    kind: str
    channels: list[_Channel]
    summary: str

    @classmethod
    def of(
        cls, settings: Settings, borders: Borders, frames: Frames, surveys: list[Any]
    ) -> "Correction | None":
        """Estimate it from the `Settings.survey` of all pieces, if there are any seams."""
        seams, cells, kind = (
            borders[np.logical_and(*borders.labels)],
            settings.cells,
            settings.seams,
        )
        if not len(seams.axis):
            return None
        in_frames, in_cells, samples = zip(*surveys, strict=True)
        means, labels = cells.means(in_cells), np.zeros(cells.counts)
        for where, part in samples:
            labels[where] = part
        places = Places.of(frames, cells, labels)
        if kind == "auto":
            levels = settings.lighting.level(settings.lighting.light(seams.profile))
            kind = "separate" if are_separate(seams, levels) else "sharp"
            if kind == "sharp" and frames.repeats.any() and not are_sharp(seams, levels):
                kind = "blended"
        if kind == "blended":
            channels = [_blended(settings, places, each) for each in means]
        else:
            tiles = frames.means(list(in_frames)) if settings.shading else [None] * len(means)
            channels = [
                _sharp(
                    settings, places, each, seams.channel(number), tiles[number], kind == "sharp"
                )
                for number, each in enumerate(means)
            ]
        summary = (
            _layout(frames, seams, kind) + " " + _amounts(settings, channels, ~np.isnan(means))
        )
        return cls(settings, frames, kind, channels, summary)

    def laplacian(self, box: Box, spacing: tuple[float, ...]) -> Values:
        """The divergence, in a box, of the field that takes the remaining steps out."""
        nothing = np.zeros([side.stop - side.start for side in box])
        return np.array(
            [c.sharp.laplacian(box, spacing) if c.sharp else nothing for c in self.channels]
        )

    def rest(self, box: Box, spacing: tuple[float, ...], reach: float) -> Values:
        """In a box, the solve for that `laplacian`, from the steps that are within reach."""
        halo = math.ceil(_HALO * reach) * (self.kind == "sharp")
        sides = zip(box, self.settings.cells.shape, strict=True)
        wide = tuple(slice(max(s.start - halo, 0), min(s.stop + halo, n)) for s, n in sides)
        values = self.laplacian(wide, spacing).astype(np.float32)
        if values.any():
            equation = Equation(values.shape[1:], spacing, reach=reach)
            values = convolve(torch.from_numpy(values), equation, overwrite=True).numpy()
        inner = zip(box, wide, strict=True)
        return values[:, *(slice(s.start - w.start, s.stop - w.start) for s, w in inner)]

    def change(self, box: Box, values: Values, labels: Values, rest: Values) -> Values:
        """What to add to the levels of a piece, given the `rest` that the solve found."""
        tile, changes = self.frames.tile(labels[0]), []
        enlarged = functools.partial(self.settings.cells.enlarged, box)
        for channel, own, more in zip(self.channels, values, rest, strict=True):
            if channel.sharp:
                light = channel.lighting.light(own)
                change = channel.sharp.change(light, tile, tuple(np.ogrid[box])) + more
            else:
                change = enlarged(channel.coarse[None])[0]
            if (dark := channel.lighting.dark) != self.settings.lighting.dark:
                # An estimated dark level acts as the gain that has the same effect.
                own = np.where(own > 0, own, np.inf)
                glow = 0 if channel.glow is None else enlarged(channel.glow[None])[0]
                change = np.log1p((np.expm1(change) * (1 - dark / own) - glow / own).clip(-0.9))
            changes.append(change)
        return np.array(changes) * (self.frames.labels[tile] == labels)


def _background(settings: Settings, means: Values) -> Background | None:
    return Background.of(means) if settings.estimates_dark and settings.lighting.gain else None


def _sharp(
    settings: Settings,
    places: Places,
    means: Values,
    seams: Borders,
    tiles: Values | None,
    joined: bool,
) -> _Channel:
    """The repair of a channel that has steps, from its `means` in the plane and in its `tiles`."""
    centres = tuple(np.rint(each).astype(int) for each in places.cells.centres)

    def repaired(lighting: Lighting) -> _Channel:
        sure = settings.seams == "sharp"
        repair = Repair.of(lighting, places.frames, seams, tiles, settings.whole, joined, sure)
        return _Channel(
            lighting, repair.change(lighting.light(means), places.tile, centres), repair
        )

    if not (background := _background(settings, means)):
        return repaired(settings.lighting)
    if background.is_flat:
        return repaired(background.lighting(background.level))
    options = [repaired(settings.lighting)]
    if tiles is not None and (dark := background.dark(-repaired(background.lighting(0)).coarse)):
        options.append(repaired(background.lighting(dark)))
    # The shading's own glow may explain the background better than one dark level does.
    return min(
        options,
        key=lambda each: background.roughness(
            each.lighting.scaled(each.lighting.light(means), each.coarse)
        ),
    )


def _blended(settings: Settings, places: Places, means: Values) -> _Channel:
    """The repair of a channel that has no steps, from its `means` in the cells."""

    def gradient(levels: Values) -> Values:
        return links(smoothed(levels, min(places.sides.min() / 30, 1)))

    def fitted(lighting: Lighting) -> tuple[Values, Values]:
        slopes = gradient(lighting.level(lighting.light(means)))
        return slopes, periodic_shading(slopes, places)

    lighting, glow = settings.lighting, None
    if background := _background(settings, means):
        flat = background.is_flat
        if dark := background.level if flat else background.dark(fitted(background.lighting(0))[1]):
            lighting = background.lighting(dark)
    slopes, shading = fitted(lighting)
    change = -shading * settings.shading - ramped_levels(slopes - links(shading), places)
    if background and lighting.dark and settings.shading and not flat:
        left = np.where(background.empty, lighting.scaled(lighting.light(means), change), np.nan)
        glow = periodic_shading(gradient(left), places)
    return _Channel(lighting, change.astype(np.float32), glow=glow)


def _layout(frames: Frames, seams: Borders, kind: str) -> str:
    """The kind, the pitch and the angle, in words."""
    crossed = [axis for axis in range(2) if axis != frames.unbroken]
    pitch = " × ".join(str(frames.size[axis]) for axis in crossed)
    axis = crossed[-1]
    slope = frames.slopes[axis]
    if not slope and len(crossed) == 2:
        pairs = frames.tile(seams.labels[:, seams.axis == 1])
        slope = -median(np.diff(frames.origins[0, pairs], axis=0)) / frames.size[1]
    angle = round(math.degrees(math.atan(slope)) * (1 if axis else -1), 1)
    turned = f", turned by {angle}°" if 0.3 < abs(angle) < 15 else ""
    return (
        f"Found {len(frames.labels)} {'strips' if frames.are_strips else 'tiles'} {_WORDS[kind]}, "
        f"{pitch} pixels apart{turned}."
    )


def _amounts(settings: Settings, channels: list[_Channel], known: Values) -> str:
    """The range of the correction, and the dark level if it was estimated."""
    changes = np.array([each.coarse for each in channels])[known]
    low, high = np.percentile(changes, [0.5, 99.5]) if len(changes) else (0, 0)
    if not settings.lighting.gain:
        return f"Offsets run from {low:.3g} to {high:.3g}."
    darks = [each.lighting.dark for each in channels]
    dark = f", above a dark level of {', '.join(f'{each:.4g}' for each in darks)}"
    return f"Gains run from {math.exp(low):.2f} to {math.exp(high):.2f}{dark * any(darks)}."
