"""Finding the tiles of a stitched mosaic from its pixels."""

import reprlib
from typing import Any

import dask.array as da
import numpy as np

from napari_gfc.arrays import checks
from napari_gfc.arrays.indexing import whole_box
from napari_gfc.arrays.kinds import Array, is_lazy
from napari_gfc.chunked.tasks import map_tasks
from napari_gfc.repairs.mosaics.finder.detectors import Scene, Tiles
from napari_gfc.repairs.mosaics.finder.ranking import best_candidate
from napari_gfc.repairs.mosaics.finder.tiling import Tiling

_MIN_GIVEN_PITCH = 8  # In pixels: a seam's profile must fit in a tile.


def tiles_of(plane: Array, pitch: Any, name: str) -> Tiles:
    """The tiles of a `common_plane`. `name` is the argument that gave the pitch."""
    shape, pair = tuple(plane.shape[1:]), _pitch(name, pitch)
    if candidate := best_candidate(scene := Scene(plane, pair)):
        return candidate.tiles()
    if pair and not np.mod(shape, pair).any():
        return Tiling.regular(pair, scene.maps)
    hint = f" with a pitch of {pitch}" if pair else ""
    advice = (
        "give another pitch" if pair else "give the pitch: the pixels from one tile to the next"
    )
    raise ValueError(
        f"no grid of tiles{hint} was found in image, whose planes have shape {shape}; "
        f"{advice}, or a label image of the tiles"
    )


def tiles_at(positions: Any) -> Tiles:
    """Read the argument ``positions``."""
    try:
        boxes = np.asarray(positions, float)
    except (TypeError, ValueError):
        boxes = np.zeros(0)
    shaped = boxes.ndim == 2 and boxes.shape[1] == 4 and (np.abs(boxes) < 2**31).all()
    if not (shaped and len(boxes) and (boxes[:, :2] < boxes[:, 2:]).all()):
        raise ValueError(
            f"positions is {reprlib.repr(positions)}; it must have a row (top, left, bottom, "
            "right) for each tile, in pixels, with top < bottom and left < right"
        )
    return Tiling.of_boxes(np.rint(boxes).astype(int))


def labels_of(tiles: Tiles, plane: Array) -> Array:
    """Tiles as a label image, which is lazy if the plane ``(..., rows, columns)`` is."""
    shape = plane.shape[-2:]
    if not is_lazy(plane):
        return tiles.labels(whole_box(shape))
    blank = da.empty(shape, dtype=np.int32, chunks=da.asarray(plane).chunks[-2:])
    return map_tasks("tiles", lambda _, window: tiles.labels(window), blank, dtype=np.int32)


def _pitch(name: str, pitch: Any) -> list[float] | None:
    if pitch is None:
        return None
    many = isinstance(pitch, list | tuple) or np.ndim(pitch)
    entries = checks.several(name, pitch, 2, "each axis") if many else [pitch] * 2
    return [checks.number(name, entry, _MIN_GIVEN_PITCH) for entry in entries]
