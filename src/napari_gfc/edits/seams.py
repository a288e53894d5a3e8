"""Removing the seams of a stitched mosaic, and the shading that its tiles share."""

from typing import Annotated, Any

import dask.array as da
import numpy as np

from napari_gfc.arrays import checks
from napari_gfc.arrays.boxes import Placed
from napari_gfc.arrays.dtypes import numpy_dtype
from napari_gfc.arrays.kinds import Array, Box, Work, as_array, is_lazy, to_numpy
from napari_gfc.catalogue.parameters import Finder, Number, Role, Switch
from napari_gfc.chunked.pieces import Values, derived, painted, surveyed
from napari_gfc.lighting.model import Lighting
from napari_gfc.mosaics.find import labels_of
from napari_gfc.mosaics.frames import Frames
from napari_gfc.mosaics.repair import Repair
from napari_gfc.mosaics.seams import DEPTH, Borders
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane
from napari_gfc.pipeline.stacks import require_planes

_TILES = Role(
    "Tiles",
    "One label for each tile. By default the grid is found.",
    layers=("labels",),
    nothing="Find them",
    numbers=options.PITCH,
    finder=Finder(
        "find_tiles",
        "find_tiles",
        "Find tiles",
        "Add the tiles as labels, to check and correct.",
        per_plane=False,
    ),
)


@edit(title="Remove seams", command="seams", suffix="seamless", ignores_fill=True, volumes=False)
def remove_seams(
    job: Annotated[Job, Role("Mosaic")],
    tiles: Annotated[Array | float | tuple[float, float] | None, _TILES] = None,
    *,
    shading: Annotated[bool, Switch("Remove shading too")] = True,
    model: options.Model = "gain",
    dark: options.Dark = 0,
    reach: Annotated[float | None, Number("Reach", unset="whole tiles", rare=True)] = None,
) -> Array:
    """Remove the grid from a stitched mosaic, without its raw tiles.

    Parameters
    ----------
    image : array
        A mosaic, or a stack of them. Each plane and channel is repaired apart, so there must be
        two solved axes.
    tiles : array, float or pair of float, optional
        A label for each tile, with 0 for empty background, which broadcasts like a mask. Or
        the pixels from one tile to the next. By default `find_tiles` finds the grid.
    shading : bool
        Also remove the vignetting that all tiles share.
    reach : float, optional
        Spread each step over about this many pixels. By default whole tiles are levelled.

    Returns
    -------
    array
        The repaired mosaic. To autograd, the correction is a constant.

    Raises
    ------
    ValueError
        If the grid is to be found and the image shows none.

    Examples
    --------
    >>> remove_seams(np.uint16([[100, 100, 400, 400]]), [[1, 1, 2, 2]])
    array([[200, 200, 200, 200]], dtype=uint16)
    """
    require_planes(job.layout)
    lighting = Lighting.of(model, dark)
    whole, steps = reach is None, job.spacing  # Tasks must not carry the job, and its image.
    # What remains once tiles are level varies along the seams, and so fades by itself.
    reach = job.reach(None) if whole else checks.reach_of(reach)

    def estimate(borders: Borders, frames: Frames, sums: list[Any]) -> list[Repair]:
        seams = borders[np.logical_and(*borders.labels)]
        if not len(seams.axis):
            return []
        cells = frames.means(sums) if shading else [None] * len(seams.profile)
        return [
            Repair.of(lighting, frames, seams.channel(number), each, whole)
            for number, each in enumerate(cells)
        ]

    def laplacian(box: Box, values: Values, repairs: list[Repair]) -> Values:
        return np.array([r.laplacian(box, steps) for r in repairs] or np.zeros_like(values))

    def change(box: Box, values: Values, labels: Values, rest: Values, repairs: Any) -> Values:
        if not repairs:
            return np.zeros_like(values)
        frames, places = repairs[0].frames, tuple(np.ogrid[box])
        tile, light = frames.tile(labels[0]), lighting.light(values)
        changes = [r.change(each, tile, places) for r, each in zip(repairs, light, strict=True)]
        return (rest + changes) * (frames.labels[tile] == labels)

    def cell_sums(box: Box, values: Values, labels: Values, frames: Frames) -> Any:
        return frames.sums(box, values, labels) if len(frames.labels) else None

    def procedure(plane: Plane, labels: Work) -> Work:
        values = plane.values
        borders = derived(values, Borders.joined, surveyed(Borders.of, values, labels, halo=DEPTH))
        frames = derived(values, Frames.of, borders)
        sums = surveyed(cell_sums, values, labels, given=(frames,)) if shading else []
        repairs = (derived(values, estimate, borders, frames, sums),)
        rest = plane.solve(painted(laplacian, values, given=repairs), reach)
        return lighting.raised(change, values, labels, rest, given=repairs)

    return job.run(procedure, None, _labels(job, tiles))


def _labels(job: Job, tiles: Any) -> Placed:
    """Read the argument ``tiles``."""
    if tiles is None or (tiles := as_array("tiles", tiles)).shape in ((), (1,), (2,)):
        pitch = None if tiles is None else to_numpy(tiles).squeeze().tolist()
        found = labels_of(job.colours, pitch, "tiles")
        return Placed(found[(None,) * (len(job.layout.batch) + 1)], (0, 0))
    return Placed(job.layout.align("tiles", _renumbered(tiles)), (0, 0))


def _renumbered(labels: Array) -> Array:
    """Labels travel as float32, so those that it cannot tell apart get small numbers."""
    if np.can_cast(numpy_dtype(labels.dtype), np.float32):
        return labels
    lazy = labels if is_lazy(labels) else da.from_array(to_numpy(labels), name=False)
    if not is_lazy(labels) and lazy.dtype.kind != "f":
        labels = to_numpy(labels)
        if labels.min() >= -(2**24) and labels.max() <= 2**24:
            return labels
    names = da.unique(lazy).compute()

    def numbered(block: Values) -> Values:
        return (np.searchsorted(names, block) + 1) * ((block != 0) & np.isfinite(block))

    return lazy.map_blocks(numbered, dtype=np.intp)
