"""What is read from a plane of a mosaic: its seams, and its means in tiles and in coarse cells."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_gfc.arrays.indexing import Box
from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.cells import Cells
from napari_gfc.repairs.dark import Background
from napari_gfc.repairs.mosaics.frames import Frames
from napari_gfc.repairs.mosaics.harmonics import Places
from napari_gfc.repairs.mosaics.seams import Borders


@dataclass(frozen=True)
class Survey:
    """All that the estimates need of a plane. Its size hardly grows with the plane's."""

    kind: str
    """How the tiles were joined."""
    places: Places
    seams: Borders
    means: Values
    """``(channels, *cells)``; NaN outside the tiles."""
    tiles: Values | None
    """``(channels, tiles, *cells of a frame)``, if shading is to be found from them."""

    @staticmethod
    def piece(
        box: Box, values: Values, labels: Values, frames: Frames, cells: Cells, *, in_frames: bool
    ) -> Any:
        """What `joined` needs of one piece."""
        if not len(frames.labels):
            return None
        tile = frames.tile(labels[0])
        tiled = frames.labels.take(tile) == labels[0]
        values = values if tiled.all() else np.where(tiled, values, np.nan)
        return (
            frames.sums(box, values, tile) if in_frames else None,
            cells.sums(box, values),
            cells.samples(box, labels[0] if tiled.all() else np.where(tiled, labels[0], 0)),
        )

    @classmethod
    def joined(
        cls, kind: str, borders: Borders, frames: Frames, cells: Cells, pieces: list[Any]
    ) -> "Survey | None":
        """That of the whole plane, if it has any seams."""
        seams = borders[np.logical_and(*borders.labels)]
        if not len(seams.axis):
            return None
        in_frames, in_cells, samples = zip(*pieces, strict=True)
        labels = np.zeros(cells.counts)
        for where, part in samples:
            labels[where] = part
        tiles = None if in_frames[0] is None else frames.means(list(in_frames))
        return cls(kind, Places.of(frames, cells, labels), seams, cells.means(in_cells), tiles)

    @property
    def frames(self) -> Frames:
        """Where the camera's frame lay for each tile."""
        return self.places.frames

    @functools.cached_property
    def backgrounds(self) -> list[Background | None]:
        """That of each channel, if it has one."""
        return [Background.of(each) for each in self.means]

    @functools.cached_property
    def in_seams(self) -> tuple[Values, list[Values]]:
        """For each pixel of the seams' profiles, its tile and its place in that tile's frame."""
        tile = self.frames.tile(self.seams.labels).repeat(len(self.seams.profile[0]) // 2, 0)
        return tile, self.frames.within(tile, list(self.seams.pixels))
