"""Writing a TIFF's pixels in compressed strips, or as a pyramid of tiles.

A compressed plane's place in the file depends on all before it, but dask finishes blocks in any
order, on any worker. So lazy data is first stored raw beside the output, and compressed from
there. Each level of a pyramid is stored in the same way while the one before it is compressed.
"""

import math
import os
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import imagecodecs
import numpy as np
from numpy.typing import NDArray
from tifffile import TiffWriter

from ..picture import Pixels
from ..pyramid import halved
from ..streaming import Writing
from .raw import RawPixels

TILE = 512  # The side of a pyramid's tiles.
STRIP_BYTES = 2**17
STRIPS_AT_ONCE = 64
DEFLATE_LEVEL = 4  # Level 1 is hardly faster, and misses rows that repeat.
MAX_THREADS = 8


@dataclass(frozen=True)
class Pyramid:
    """Writes an image's levels to the TIFF at `path`: in tiles, or in strips if there is one."""

    path: Path
    y_axis: int
    levels: int
    average: bool
    writing: Writing

    def write(
        self, tiff: TiffWriter, data: Pixels, layout: dict[str, Any], options: dict[str, Any]
    ) -> None:
        """Write all levels. Of tifffile's options, `layout` is for each, the rest for the first."""
        y, dtype, shape = self.y_axis, layout["dtype"], tuple(map(int, data.shape))
        self.writing.own_steps_left = math.prod(shape[:y]) * self.levels
        source: NDArray[Any] | RawPixels
        if isinstance(data, da.Array):
            (source := self._scratch(0, shape, dtype)).fill(data, self.writing)
        else:
            source = data

        rows = max(STRIP_BYTES // dtype.itemsize // math.prod(shape[y + 1 :]), 1)
        if self.levels > 1:
            layout["tile"], options["subifds"] = (TILE, TILE), self.levels - 1
        else:
            layout["rowsperstrip"] = rows
        if self.writing.compress:  # With no predictor: ImageJ 1.53 ignores it, and shows noise.
            layout["compression"] = "adobe_deflate"
        for level in range(1, self.levels + 1):
            shape = (*shape[:y], *((n + 1) // 2 for n in shape[y : y + 2]), *shape[y + 2 :])
            coarser = self._scratch(level, shape, dtype) if level < self.levels else None
            # If the write fails, the generator must stop its threads now. Left to the garbage
            # collector, it may join them from inside `threading`'s own lock, and deadlock.
            with closing(self._segments(source, dtype, rows, coarser)) as segments:
                tiff.write(segments, shape=source.shape, **layout | options)
            source, options = coarser or source, {"subfiletype": 1, "metadata": None}

    def _scratch(self, level: int, shape: tuple[int, ...], dtype: np.dtype[Any]) -> RawPixels:
        """Make a raw file in the output's staging folder, with which it is removed."""
        (file := self.path.with_name(f"level-{level}.raw")).touch()
        return RawPixels(file, 0, shape, dtype, self.y_axis)

    def _segments(
        self,
        source: NDArray[Any] | RawPixels,
        dtype: np.dtype[Any],
        rows: int,
        coarser: RawPixels | None,
    ) -> Generator[bytes, None, None]:
        """Yield tiles, or strips of `rows` rows, and fill the `coarser` level on the way."""
        y, tiled = self.y_axis, self.levels > 1
        height, axis, step = (TILE, 1, TILE) if tiled else (rows * STRIPS_AT_ONCE, 0, rows)
        with ThreadPoolExecutor(min(os.cpu_count() or 1, MAX_THREADS)) as threads:
            for plane in np.ndindex(source.shape[:y]):
                self.writing.advance()
                for top in range(0, source.shape[y], height):
                    band = np.ascontiguousarray(source[(*plane, slice(top, top + height))], dtype)
                    if coarser:
                        corner = tuple(slice(start, None) for start in (*plane, top // 2))
                        coarser[corner] = halved(band, 0, average=self.average)[(None,) * y]
                    segments = np.split(band, range(step, band.shape[axis], step), axis)
                    yield from threads.map(self._encoded, segments)

    def _encoded(self, segment: NDArray[Any]) -> bytes:
        if self.levels > 1:
            padding = [(0, TILE - n) for n in segment.shape[:2]] + [(0, 0)] * (segment.ndim - 2)
            segment = np.pad(segment, padding)
        if not self.writing.compress:
            return segment.tobytes()
        return bytes(imagecodecs.deflate_encode(segment.tobytes(), level=DEFLATE_LEVEL))
