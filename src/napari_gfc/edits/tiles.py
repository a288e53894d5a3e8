"""Labelling the tiles of a stitched mosaic."""

from typing import Annotated

import torch
from torch import Tensor

from napari_gfc.arrays.kinds import Array
from napari_gfc.arrays.layout import Axes, ChannelAxis
from napari_gfc.catalogue.parameters import Role
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.missing import NoData
from napari_gfc.pipeline.pixels import Pixels
from napari_gfc.pipeline.stacks import require_planes
from napari_gfc.repairs.mosaics.finder.find import labels_of, tiles_at, tiles_of
from napari_gfc.repairs.mosaics.options import Positions
from napari_gfc.repairs.mosaics.stacks import common_plane


@edit(
    command="tiles",
    suffix="tiles",
    yields="labels",
    ignores_fill=True,
    volumes=False,
    copies=3,
    global_solve=False,
)
def find_tiles(
    image: Annotated[Array, Role("Mosaic")],
    *,
    pitch: Annotated[float | tuple[float, float] | None, options.PITCH] = None,
    axes: Axes = None,
    channel_axis: ChannelAxis = "auto",
    nodata: NoData = "auto",
    positions: Positions = None,
) -> Array:
    """Label the tiles of a stitched mosaic, from the steps or the shading between them.

    Where overlaps were blended, the borders lie in their middles. Strips count as tiles.

    Parameters
    ----------
    image : array
        A mosaic. All planes and channels of a stack share one grid. There must be two solved
        axes.
    pitch : float or pair of float, optional
        The pixels from one tile to the next, to within 2 %. It is needed where fewer than
        three tiles span a side.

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
    pixels = Pixels("image", image, axes, channel_axis, nodata, fills=True)
    layout = pixels.layout
    require_planes(layout)
    if positions is None or pitch is not None:
        labels = labels_of(tiles_of(plane := common_plane(pixels), pitch, "pitch"), plane)
    else:
        labels = labels_of(tiles_at(positions), pixels.stored)
    labels = labels.T if layout.solved[0] > layout.solved[1] else labels
    return torch.from_numpy(labels).to(image.device) if isinstance(image, Tensor) else labels
