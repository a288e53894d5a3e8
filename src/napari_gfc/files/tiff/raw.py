"""Uncompressed pixels at a known place in a file, written and read in blocks of whole rows."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class RawPixels:
    """An array in a file, for any thread or process. The file must exist.

    A memory map would do the same, but meets a full disk with a bus error.
    """

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    y_axis: int

    def __setitem__(self, region: tuple[slice, ...], block: NDArray[Any]) -> None:
        corner = np.array([each.start for each in region[: self.y_axis]], int)
        with self.path.open("rb+") as file:
            for plane in np.ndindex(block.shape[: self.y_axis]):
                file.seek(
                    self._place((*(corner + np.array(plane, int)), region[self.y_axis].start))
                )
                file.write(np.ascontiguousarray(block[plane], self.dtype).data)

    def __getitem__(self, region: tuple[Any, ...]) -> NDArray[Any]:
        """Read a slice of rows of the plane that the leading integers choose."""
        *plane, rows = region
        top, bottom, _ = rows.indices(self.shape[self.y_axis])
        shape = (bottom - top, *self.shape[self.y_axis + 1 :])
        place = self._place((*plane, top))
        return np.fromfile(self.path, self.dtype, math.prod(shape), offset=place).reshape(shape)

    def _place(self, row: tuple[int, ...]) -> int:
        rows_before = int(np.ravel_multi_index(row, self.shape[: self.y_axis + 1]))
        row_bytes = math.prod(self.shape[self.y_axis + 1 :]) * self.dtype.itemsize
        return self.offset + rows_before * row_bytes
