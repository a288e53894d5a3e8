"""Uncompressed pixels at a known place in a file, written and read in blocks of whole rows."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from ..picture import Pixels
from ..streaming import Writing, store


@dataclass(frozen=True)
class RawPixels:
    """An array in a file, for any thread or process. The file must exist.

    A memory map would do the same, but crashes with a bus error if the disk is full.
    """

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    y_axis: int

    def fill(self, data: Pixels, writing: Writing) -> None:
        """Store all of `data`, computing it if it is lazy."""
        y = self.y_axis
        if not isinstance(data, da.Array):
            self[(slice(0, None),) * data.ndim] = data
            return
        if max(data.numblocks[y + 1 :]) > 1:
            data = da.rechunk(data, {y: "auto"} | dict.fromkeys(range(y + 1, data.ndim), -1))
        # One store, not a compute for each plane, which would repeat the work that planes share.
        store(da.asarray(data), self, writing)

    def __setitem__(self, region: tuple[slice, ...], block: NDArray[Any]) -> None:
        corner = np.array([each.start for each in region[: self.y_axis]], int)
        top = region[self.y_axis].start
        with self.path.open("rb+") as file:
            for plane in np.ndindex(block.shape[: self.y_axis]):
                file.seek(self._byte_offset((*(corner + np.array(plane, int)), top)))
                file.write(np.ascontiguousarray(block[plane], self.dtype).data)

    def __getitem__(self, region: tuple[Any, ...]) -> NDArray[Any]:
        """Read a slice of rows of the plane that the leading integers choose."""
        *plane, rows = region
        top, bottom, _ = rows.indices(self.shape[self.y_axis])
        shape = (bottom - top, *self.shape[self.y_axis + 1 :])
        offset = self._byte_offset((*plane, top))
        return np.fromfile(self.path, self.dtype, math.prod(shape), offset=offset).reshape(shape)

    def _byte_offset(self, row: tuple[int, ...]) -> int:
        rows_before = int(np.ravel_multi_index(row, self.shape[: self.y_axis + 1]))
        row_bytes = math.prod(self.shape[self.y_axis + 1 :]) * self.dtype.itemsize
        return self.offset + rows_before * row_bytes
