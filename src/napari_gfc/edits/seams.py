"""Removing the seams of a stitched mosaic, and the shading that its tiles share."""

import math
from typing import Annotated, Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from napari_gfc.arrays.boxes import Placed
from napari_gfc.arrays.dtypes import numpy_dtype
from napari_gfc.arrays.indexing import Box
from napari_gfc.arrays.kinds import Array, Work, as_array, is_lazy, to_numpy
from napari_gfc.catalogue.parameters import Choice, Finder, Number, Role, Switch
from napari_gfc.chunked.pieces import Values, derived, painted, surveyed
from napari_gfc.messages import report
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Plane
from napari_gfc.pipeline.stacks import require_planes, summed
from napari_gfc.repairs.model import Lighting
from napari_gfc.repairs.mosaics.correction import Correction, Settings
from napari_gfc.repairs.mosaics.find import tiles_of
from napari_gfc.repairs.mosaics.frames import Frames
from napari_gfc.repairs.mosaics.links import cells_for
from napari_gfc.repairs.mosaics.seams import DEPTH, Borders

# In a plane of more pixels, the remaining steps fade sooner, so that chunks can be solved apart.
_LARGE, _LARGE_REACH = 2**25, 32.0
_PIECE = 1024  # The side of such a chunk. The work holds many float64 arrays of its size.

_TILES = Role(
    "Tiles",
    "One label for each tile. By default the grid is found.",
    content="labels",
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
_SEAMS = Choice(
    "The seams",
    choices={
        "auto": "Find out",
        "sharp": "Are sharp",
        "blended": "Are blended",
        "separate": "Part separate fields",
    },
    rare=True,
)


def _migrate(parameters: dict[str, Any], _: set[str]) -> dict[str, Any]:
    return {"dark": 0, **parameters, "seams": "sharp"}


@edit(
    title="Remove seams",
    command="seams",
    suffix="seamless",
    ignores_fill=True,
    shows_correction=True,
    volumes=False,
    migrate=_migrate,
)
def remove_seams(
    job: Annotated[Job, Role("Mosaic")],
    tiles: Annotated[Array | float | tuple[float, float] | None, _TILES] = None,
    *,
    shading: Annotated[bool, Switch("Remove shading too")] = True,
    model: options.Model = "gain",
    dark: Annotated[float | None, Number("Dark level", unset="automatic", rare=True)] = None,
    reach: Annotated[float | None, Number("Reach", unset="whole tiles", rare=True)] = None,
    seams: Annotated[str, _SEAMS] = "auto",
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
    dark : float, optional
        What the camera reads without light. By default it is estimated where an empty background
        shows it, and is 0 otherwise.
    reach : float, optional
        Spread each sharp step over about this many pixels. By default whole tiles are levelled.
    seams : {"auto", "sharp", "blended", "separate"}
        How the tiles were joined. Separate fields, which merely abut, lose their shading and keep
        their levels.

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
    lighting, shape = Lighting.of(model, 0 if dark is None else dark), job.layout.solved_shape
    settings = Settings(lighting, dark is None, seams, shading, reach is None, cells_for(shape))
    steps, large = job.spacing, math.prod(shape) > _LARGE  # Tasks must not carry the job's image.
    # What remains once tiles are level varies along the seams, and so fades by itself.
    fading = job.reach(_LARGE_REACH if large and reach is None else reach)
    found: list[str] = []

    def laplacian(box: Box, values: Values, correction: Correction | None) -> Values:
        return correction.laplacian(box, steps) if correction else np.zeros_like(values)

    def solved_nearby(box: Box, values: Values, correction: Correction | None) -> Values:
        assert fading is not None
        return correction.rest(box, steps, fading) if correction else np.zeros_like(values)

    def change(box: Box, values: Values, labels: Values, rest: Values, correction: Any) -> Values:
        return correction.change(box, values, labels, rest) if correction else rest

    def estimate(*surveys: Any) -> Correction | None:
        if correction := Correction.of(settings, *surveys):
            found.append(correction.summary)
            if lazy:  # The call is over, so only the log can be told.
                report(correction.summary)
        return correction

    def settled(step: Any) -> Any:
        """A single large plane is read now. In one graph, dask would hold it between readings."""
        if not (isinstance(step, Delayed) and large and single):
            return step
        return dask.delayed(step.compute(), name=f"{step.key}-settled", traverse=False)

    def in_pieces(plane: Work) -> Work:
        return da.rechunk(plane, (-1, _PIECE, _PIECE)) if is_lazy(plane) and large else plane

    def found_labels(box: Box, _: Values) -> Values:
        assert tiling is not None
        return tiling.labels(box)[None]

    def procedure(plane: Plane, labels: Work | None = None) -> Work:
        values = in_pieces(plane.values)
        # Labels that did not wait for their pixels would all be made first, and held.
        labels = painted(found_labels, values[:1]) if labels is None else in_pieces(labels)
        pieces = surveyed(Borders.of, values, labels, halo=DEPTH)
        borders = settled(derived(values, Borders.joined, pieces))
        frames = derived(values, Frames.of, borders)
        surveys = surveyed(settings.survey, values, labels, given=(frames,))
        given = (settled(derived(values, estimate, borders, frames, surveys)),)
        if is_lazy(values) and large and fading and fading <= 3 * _LARGE_REACH:
            rest = painted(solved_nearby, values, given=given)
        else:
            rest = plane.solve(painted(laplacian, values, given=given), fading)
        return lighting.raised(change, values, labels, rest, given=given)

    lazy, single = is_lazy(job.image), math.prod(job.stored.shape[:-3]) == 1
    tiles = None if tiles is None else as_array("tiles", tiles)
    if tiles is None or tiles.shape in ((), (1,), (2,)):
        pitch = None if tiles is None else to_numpy(tiles).squeeze().tolist()
        tiling, companions = tiles_of(summed(job), pitch, "tiles"), []
    else:
        tiling, companions = None, [Placed(job.layout.align("tiles", _renumbered(tiles)), (0, 0))]
    result = job.run(procedure, None, *companions)
    if found:
        report(found[0] if len(found) == 1 else f"In the first plane: {found[0]}")
    return result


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
