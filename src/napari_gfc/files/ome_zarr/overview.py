"""A plate's fields side by side, where their wells lie on the plate."""

import functools
import math
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from ..errors import reading
from ..picture import Picture
from ..series import Selection
from .plates import Plate, Well
from .reading import read_zarr

_GAP = 0.15  # Between wells, as a share of a well's side.
_COARSEST_SIDE = 2048  # Pixels, of the whole plate.


@dataclass(frozen=True)
class Layout:
    """The place of each field, in pixels. A well's fields fill a square, row by row."""

    plate: Plate
    field_shape: tuple[int, int]

    @functools.cached_property
    def grid(self) -> tuple[int, int]:
        """The rows and columns of fields in a well."""
        count = max(len(well.images) for well in self.plate.wells)
        columns = math.ceil(math.sqrt(count))
        return math.ceil(count / columns), columns

    @functools.cached_property
    def wells(self) -> tuple[int, int]:
        """The rows and columns of wells, as far as any was imaged."""
        wells = self.plate.wells
        return max(well.row for well in wells) + 1, max(well.column for well in wells) + 1

    @functools.cached_property
    def levels(self) -> int:
        """The number of resolutions that the whole plate needs."""
        longest = max(map(math.prod, zip(self.wells, self.grid, self.field_shape, strict=True)))
        return max(math.ceil(math.log2(longest / _COARSEST_SIDE)), 0) + 1

    def cells(self, axis: int, level: int = 0) -> tuple[int, ...]:
        """The length of each field's cell along Y (0) or X (1). A well's last has the gap too."""
        unit = 2 ** (self.levels - 1)  # So that all levels lie exactly over each other.
        side = math.ceil(self.field_shape[axis] / unit) * unit >> level
        gap = math.ceil(_GAP * self.grid[axis] * self.field_shape[axis] / unit) * unit >> level
        return (*[side] * (self.grid[axis] - 1), side + gap) * self.wells[axis]

    def cell_of(self, well: Well, field: int) -> tuple[int, int]:
        """The row and the column of a field's cell."""
        row, column = divmod(field, self.grid[1])
        return well.row * self.grid[0] + row, well.column * self.grid[1] + column

    def corner(self, well: Well, field: int = 0) -> tuple[int, int]:
        """A field's first pixel."""
        row, column = self.cell_of(well, field)
        return sum(self.cells(0)[:row]), sum(self.cells(1)[:column])


def plate_pyramid(path: Path, layout: Layout, first: Picture) -> list[da.Array]:
    """The whole plate as one lazy image, like its `first` field. Viewing reads what is in sight."""
    stores: dict[tuple[int, ...], Path] = {
        layout.cell_of(well, number): path / field
        for well in layout.plate.wells
        for number, field in enumerate(well.fields)
    }
    y, levels = first.axes.index("Y"), []
    open_level = functools.lru_cache(len(stores))(_open_level)
    for level in range(layout.levels):
        chunks = [(n,) if letter == "S" else (1,) * n for letter, n in first.sizes.items()]
        chunks[y : y + 2] = layout.cells(0, level), layout.cells(1, level)
        read = _Cells(stores, open_level, first.levels, layout.field_shape, y, level)
        meta, name = np.empty((0,) * len(chunks), first.data.dtype), f"plate-{uuid.uuid4().hex}"
        levels.append(da.map_blocks(read, chunks=chunks, dtype=meta.dtype, meta=meta, name=name))
    return levels


def _open_level(store: Path, level: int) -> Any:
    return read_zarr(store, Selection(lazy=True, level=level)).data


@dataclass(frozen=True, eq=False)
class _Cells:
    """Reads the cells of one level. A field that is larger than the first is cut to its size."""

    stores: Mapping[tuple[int, ...], Path]
    open_level: Callable[[Path, int], Any]
    stored_levels: int
    field_shape: tuple[int, int]
    y_axis: int
    level: int

    def __call__(self, block_info: Any = None) -> NDArray[Any]:
        info, y = block_info[None], self.y_axis
        cell, place = np.zeros(info["chunk-shape"], info["dtype"]), info["chunk-location"]
        if (store := self.stores.get(place[y : y + 2])) is None:
            return cell
        with reading(store):
            stored = min(self.level, self.stored_levels - 1)
            data = self.open_level(store, stored)
            if any(index >= length for index, length in zip(place[:y], data.shape, strict=False)):
                return cell
            plane = data[place[:y]].compute(scheduler="synchronous")
            full = self.open_level(store, 0).shape[y : y + 2] if stored else plane.shape
        for axis in (0, 1):  # A stored level may be coarser by any factor.
            pixels = np.arange(0, min(full[axis], self.field_shape[axis]), 2**self.level)
            plane = plane.take(pixels * plane.shape[axis] // full[axis], axis)
        cell[(0,) * y][: plane.shape[0], : plane.shape[1]] = plane
        return cell
