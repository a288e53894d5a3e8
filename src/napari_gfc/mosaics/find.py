"""Finding the tiles of a stitched mosaic from its seams."""

from typing import Any

import dask.array as da
import numpy as np

from napari_gfc.arrays import checks
from napari_gfc.arrays.boxes import whole_box
from napari_gfc.arrays.kinds import Array, is_lazy, to_numpy
from napari_gfc.chunked.tasks import chunk_limit, map_tasks
from napari_gfc.mosaics.evidence import Evidence
from napari_gfc.mosaics.lattice import find_lattice
from napari_gfc.mosaics.tiling import Tiling

_LEAST_GIVEN_PITCH = 8


def labels_of(colours: Array, pitch: Any, name: str) -> Array:
    """The labels for ``(..., rows, columns)``. `name` is the argument that gave the pitch."""
    shape, pair = tuple(colours.shape[-2:]), _pitch(name, pitch)
    plane = _summed(colours)
    evidence = Evidence.of(plane)
    if lattice := find_lattice(evidence, pair):
        tiling = Tiling.of(lattice, evidence, plane)
    elif pair and not np.mod(shape, pair).any():
        tiling = Tiling.regular(pair, evidence)
    else:
        hint = f" with a pitch of {pitch}" if pair else ""
        way = (
            "give another pitch" if pair else "give the pitch: the pixels from one tile to the next"
        )
        raise ValueError(
            f"no grid of tiles{hint} was found in image, whose planes have shape {shape}; "
            f"{way}, or a label image of the tiles"
        )
    if not is_lazy(colours):
        return tiling.labels(whole_box(shape))
    blank = da.empty(shape, dtype=np.int32, chunks=da.asarray(plane).chunks[1:])
    return map_tasks("tiles", lambda _, window: tiling.labels(window), blank, dtype=np.int32)


def _pitch(name: str, pitch: Any) -> list[float] | None:
    if pitch is None:
        return None
    many = isinstance(pitch, list | tuple) or np.ndim(pitch)
    entries = checks.several(name, pitch, 2, "each axis") if many else [pitch] * 2
    return [checks.number(name, entry, _LEAST_GIVEN_PITCH) for entry in entries]


def _summed(colours: Array) -> Array:
    """The sum of all planes and channels as ``(1, rows, columns)``; missing values count as 0."""
    if is_lazy(colours):
        known = da.where(da.isfinite(colours), colours, 0)
        plane = known.sum(tuple(range(colours.ndim - 2)), dtype=np.float64)[None]
        return plane.rechunk("auto", block_size_limit=chunk_limit() // 4)
    plane = np.zeros((1, *colours.shape[-2:]))
    for index in np.ndindex(colours.shape[:-2]):
        plane += np.nan_to_num(to_numpy(colours[index]), posinf=0, neginf=0)
    return plane
