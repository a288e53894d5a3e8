"""Finding the tiles of a stitched mosaic from its seams."""

from collections.abc import Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
from scipy import ndimage

from napari_gfc.arrays import checks
from napari_gfc.arrays.indexing import Box, whole_box
from napari_gfc.arrays.kinds import Array, is_lazy
from napari_gfc.chunked.pieces import Values, surveyed
from napari_gfc.chunked.tasks import map_tasks
from napari_gfc.repairs.cells import Cells
from napari_gfc.repairs.mosaics.evidence import Evidence
from napari_gfc.repairs.mosaics.lattice import find_lattice
from napari_gfc.repairs.mosaics.lines import FEW, LabelledLines, find_lines
from napari_gfc.repairs.mosaics.links import cells_for, weighted_links
from napari_gfc.repairs.mosaics.snapping import (
    are_kinks,
    keep_their_steps,
    plain_shares,
    run_through,
    snapped_corners,
    snapped_strips,
    uneven_strips,
)
from napari_gfc.repairs.mosaics.tiling import Tiling, corners_on

_LEAST_GIVEN_PITCH = 8
# The share of a lattice's sides on plain steps with which it has no rival, and only sharp ones.
_COMPLETE, _LIKELY = 0.75, 0.5
_SNAPPING_GAIN = 0.17  # Sides that may move find more steps by chance alone.
_WIDEST_CAMERA = 1.8  # The long side of a frame over its short one: 16 to 9.


def tiles_of(plane: Array, pitch: Any, name: str) -> Tiling | LabelledLines:
    """The tiles of a `summed` plane. `name` is the argument that gave the pitch."""
    shape, pair = tuple(plane.shape[1:]), _pitch(name, pitch)
    if (tiling := _tiling(plane, pair)) is None:
        hint = f" with a pitch of {pitch}" if pair else ""
        advice = (
            "give another pitch" if pair else "give the pitch: the pixels from one tile to the next"
        )
        raise ValueError(
            f"no grid of tiles{hint} was found in image, whose planes have shape {shape}; "
            f"{advice}, or a label image of the tiles"
        )
    return tiling


def labels_of(plane: Array, pitch: Any, name: str) -> Array:
    """The same tiles as a label image, which is lazy if the plane is."""
    tiling, shape = tiles_of(plane, pitch, name), plane.shape[1:]
    if not is_lazy(plane):
        return tiling.labels(whole_box(shape))
    blank = da.empty(shape, dtype=np.int32, chunks=da.asarray(plane).chunks[1:])
    return map_tasks("tiles", lambda _, window: tiling.labels(window), blank, dtype=np.int32)


def _tiling(plane: Array, pitch: Sequence[float] | None) -> Tiling | LabelledLines | None:
    """Steps place a seam best, so they are tried first."""
    evidence, cells, exact = Evidence.of(plane), cells_for(plane.shape[1:]), None
    shares, few, kinks = np.zeros(2), np.zeros(2, bool), False
    if lattice := find_lattice(evidence, pitch):
        exact = corners_on(lattice, evidence), lattice.pitch
        shares, kinks = plain_shares(*exact, evidence), are_kinks(*exact, evidence)
        few = plane.shape[1:] < FEW * lattice.pitch
        # A few long tiles may be strips that a horizon crosses.
        long = few[0] != few[1] and lattice.pitch.max() > _WIDEST_CAMERA * lattice.pitch.min()
        if not kinks and (pitch or (shares.min() > _COMPLETE and not long)):
            return Tiling.of(*exact, evidence, plane)
    shaded = find_lines(*weighted_links(_means(plane, cells)), cells, pitch)
    # Across strips, two straight outlines of the specimen may pass for seams.
    crossed = shaded and not shaded.are_cut and few[1 - shaded.axis] and not few[shaded.axis]
    exact = None if shaded and (kinks or crossed) else exact
    lines = shaded or find_lines(*_steps_on(cells, evidence), cells, pitch)
    cut = (lines.corners(), lines.pitch) if lines and lines.are_cut else None
    for _, steps in filter(None, [] if shaded or pitch else [cut, exact]):
        # Without shading to go by, a horizon across strips would make tiles of them.
        for axis in np.flatnonzero((plane.shape[1:] < FEW * steps)[::-1]).tolist():
            strips = uneven_strips(evidence[axis], axis)
            if strips and keep_their_steps(strips, evidence[axis]):
                return LabelledLines.of(strips, evidence)
    if not (shaded or pitch) and few[0] != few[1] and shares[few.argmax()] < _LIKELY:
        exact = None  # The outlines of one object in front of boards would pass for rows of tiles.
    for corners, steps in filter(None, [cut, exact]):
        snapped = snapped_corners(corners, steps, evidence)
        if snapped is not None and not are_kinks(snapped, steps, evidence):
            # Among tiles that wander or are staggered, a lattice may have twice or half the pitch.
            gain = (plain_shares(snapped, steps, evidence) - shares).max()
            if exact and np.allclose(exact[1], steps, 0.2) and gain < _SNAPPING_GAIN:
                return Tiling.of(*exact, evidence, plane)
            return Tiling.of(snapped, steps, evidence, plane, ragged=True)
    if exact and (shares.mean() > _LIKELY or (cut and np.allclose(exact[1], cut[1], 0.2))):
        return Tiling.of(*exact, evidence, plane)
    if not cut:
        strips = lines and snapped_strips(lines, evidence[lines.axis])
        if strips and not (shaded or pitch or run_through(strips, evidence[strips.axis])):
            strips = None
        if not (strips or pitch):
            strips = uneven_strips(evidence[0], 0) or uneven_strips(evidence[1], 1)
            if strips and not (shaded or run_through(strips, evidence[strips.axis])):
                strips = None
        if strips:
            return LabelledLines.of(strips, evidence)
    if shaded:
        return LabelledLines.of(shaded.without_rims([each.hull for each in evidence]), evidence)
    if pitch and not np.mod(plane.shape[1:], pitch).any():
        return Tiling.regular(pitch, evidence)
    return exact and Tiling.of(*exact, evidence, plane)


def _means(plane: Array, cells: Cells) -> Values:
    """The means of the cells; NaN where the plane is empty."""

    def sums(box: Box, piece: Values) -> tuple[Box, Values]:
        return cells.sums(box, np.where(piece != 0, piece, np.nan))

    return cells.means(dask.compute(surveyed(sums, plane))[0])[0]


def _steps_on(cells: Cells, evidence: Sequence[Evidence]) -> tuple[Values, Values]:
    """The evidence of steps in place of a gradient, and its weights: for tiles without shading."""
    maps = []
    for axis, each in enumerate(evidence):
        across, along = (np.rint(cells.centres[a].ravel()).astype(int) for a in (axis, 1 - axis))
        sizes = np.abs(ndimage.uniform_filter1d(each.signed.scores, 3, 1))
        sizes = ndimage.maximum_filter1d(sizes, int(cells.steps[axis]) + 1, 0) ** 2
        sizes = (sizes - sizes.mean()) * each.filled
        maps.append(np.moveaxis(sizes[np.ix_(across, along // each.band)], 0, axis))
    return np.array(maps), np.array(maps) != 0


def _pitch(name: str, pitch: Any) -> list[float] | None:
    if pitch is None:
        return None
    many = isinstance(pitch, list | tuple) or np.ndim(pitch)
    entries = checks.several(name, pitch, 2, "each axis") if many else [pitch] * 2
    return [checks.number(name, entry, _LEAST_GIVEN_PITCH) for entry in entries]
