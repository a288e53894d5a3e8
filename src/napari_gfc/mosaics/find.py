"""Finding the tiles of a stitched mosaic from its seams."""

from typing import Any

import dask.array as da
import numpy as np
import torch
from torch import Tensor

from napari_gfc.arrays import checks
from napari_gfc.arrays.boxes import whole_box
from napari_gfc.arrays.kinds import Array, as_array, is_lazy, to_numpy
from napari_gfc.arrays.layout import Axes, ChannelAxis, Layout
from napari_gfc.chunked.tasks import chunk_limit, map_tasks
from napari_gfc.mosaics.evidence import Evidence
from napari_gfc.mosaics.lattice import find_lattice
from napari_gfc.mosaics.tiling import Tiling

_LEAST_GIVEN_PITCH = 8


def find_tiles(
    image: Array,
    *,
    pitch: float | tuple[float, float] | None = None,
    axes: Axes = None,
    channel_axis: ChannelAxis = "auto",
) -> Array:
    """Label the tiles of a stitched mosaic, from the steps in brightness between them.

    Parameters
    ----------
    image : array
        A mosaic. All planes and channels of a stack share one grid, and are read once.
    pitch : float or pair of float, optional
        The pixels from one tile to the next, to within 2 %. It is needed where fewer than
        three tiles span a side.
    axes, channel_axis
        As for every edit. There must be two solved axes.

    Returns
    -------
    array
        int32 labels with the shape of one plane: 1, 2, … row by row, and 0 for the empty
        background round the mosaic.

    Raises
    ------
    ValueError
        If the image shows no grid.

    Examples
    --------
    >>> gains = np.random.default_rng(0).uniform(1, 2, (3, 4))
    >>> find_tiles(np.kron(gains, np.ones((40, 40))))[::40, ::40]
    array([[ 1,  2,  3,  4],
           [ 5,  6,  7,  8],
           [ 9, 10, 11, 12]], dtype=int32)
    """
    image = as_array("image", image)
    layout = Layout.of("image", image.shape, axes, channel_axis)
    require_planes(layout)
    labels = labels_of(layout.arrange(image)[layout.colours], pitch, "pitch")
    labels = labels.T if layout.solved[0] > layout.solved[1] else labels
    return torch.from_numpy(labels).to(image.device) if isinstance(image, Tensor) else labels


def require_planes(layout: Layout) -> None:
    """Refuse lines and volumes."""
    if len(layout.solved) != 2:
        raise ValueError(
            f"image has shape {layout.shape} and axes gives {layout.solved}; "
            "tiles lie in a plane, so there must be two axes"
        )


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
    blank = da.empty(shape, dtype=np.int32, chunks=plane.chunks[1:])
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
