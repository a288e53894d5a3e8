"""Removing the seams of a stitched mosaic, and the shading that its tiles share."""

import functools
import math
from typing import Annotated, Any

import dask.array as da
import numpy as np

from napari_gfc.arrays.boxes import Placed
from napari_gfc.arrays.dtypes import numpy_dtype
from napari_gfc.arrays.kinds import Array, as_array, is_lazy, to_numpy
from napari_gfc.catalogue.parameters import Choice, Finder, Number, Role, Switch
from napari_gfc.catalogue.tools import Tool
from napari_gfc.chunked.pieces import Values
from napari_gfc.pipeline import options
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.stacks import require_planes
from napari_gfc.repairs.correction import Estimate
from napari_gfc.repairs.declaring import repair
from napari_gfc.repairs.model import Lighting
from napari_gfc.repairs.mosaics.finder.find import tiles_at, tiles_of
from napari_gfc.repairs.mosaics.options import Positions
from napari_gfc.repairs.mosaics.planes import LARGE, LARGE_REACH, Planes
from napari_gfc.repairs.mosaics.sharing import Settings
from napari_gfc.repairs.mosaics.stacks import common_plane, is_pooled
from napari_gfc.repairs.options import EstimatedDark, Shared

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


@repair(
    title="Remove seams",
    command="seams",
    suffix="seamless",
    ignores_fill=True,
    shows_correction=True,
    volumes=False,
    migrate=_migrate,
    tools=(Tool("Remove seams", "microscopy", "seams", rank=1, quick_up_to=8),),
)
def remove_seams(
    job: Annotated[Job, Role("Mosaic")],
    tiles: Annotated[Array | float | tuple[float, float] | None, _TILES] = None,
    *,
    shading: Annotated[bool, Switch("Remove shading too")] = True,
    model: options.Model = "gain",
    dark: EstimatedDark = None,
    reach: Annotated[float | None, Number("Reach", unset="whole tiles", rare=True)] = None,
    seams: Annotated[str, _SEAMS] = "auto",
    shared: Shared = None,
    positions: Positions = None,
) -> Estimate:
    """Remove the grid from a stitched mosaic, without its raw tiles.

    The vignetting is the gradient that all tiles have in common. A level for each tile comes from
    the steps at the seams, and the steps that remain are solved away. `find_correction` gives the
    same repair as a gain and an offset, to keep.

    Parameters
    ----------
    image : array
        A mosaic, or a stack of them. There must be two solved axes.
    tiles : array, float or pair of float, optional
        A label for each tile, with 0 for empty background, which broadcasts like a mask. Or
        the pixels from one tile to the next. By default `find_tiles` finds the grid.
    shading : bool
        Also remove the vignetting that all tiles share.
    dark : float, optional
        What the camera reads without light. By default it is estimated from how the tiles'
        pattern grows with brightness, and is 0 where that does not show.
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
    lighting, layout = Lighting.of(model, 0 if dark is None else dark), job.layout
    settings = Settings(lighting, dark is None, seams, shading, reach is None, shared)
    # What remains once tiles are level varies along the seams, and so fades by itself.
    large = math.prod(layout.solved_shape) > LARGE
    fading = job.reach(LARGE_REACH if large and reach is None else reach)

    common = functools.cache(lambda: common_plane(job))
    tiles = None if tiles is None else as_array("tiles", tiles)
    if tiles is None and positions is not None:
        labels, labels_in = None, tiles_at(positions).labels
    elif tiles is None or tiles.shape in ((), (1,), (2,)):
        pitch = None if tiles is None else to_numpy(tiles).squeeze().tolist()
        labels, labels_in = None, tiles_of(common(), pitch, "tiles").labels
    else:
        labels, labels_in = layout.align("tiles", _renumbered(tiles)), None
    batch = tuple(job.stored.shape[:-3])
    planes = Planes(
        settings, batch, layout.channels, job.spacing, fading, is_lazy(job.image), labels_in
    )
    alike = labels is None or _same_in_all_planes(labels)
    if alike and (shared is not False or math.prod(batch) == 1):
        first = None if labels is None else labels[(0,) * len(batch)]
        planes.read_common(common(), first, pooled=is_pooled(job))
    companions = () if labels is None else (Placed(labels, (0, 0)),)
    return Estimate(planes.rendering, planes.found, companions, shared=alike and bool(shared))


def _same_in_all_planes(labels: Array) -> bool:
    """Lazy labels are not read for this."""
    first, *others = np.ndindex(tuple(labels.shape[:-3]))
    if is_lazy(labels):
        return not others
    values = to_numpy(labels)
    return all(np.array_equal(values[first], values[index]) for index in others)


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
