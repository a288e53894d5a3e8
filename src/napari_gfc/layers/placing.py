"""Helper layers that say where to edit: an empty mask, strokes that correct one, and curves."""

import math
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer, Shapes
from napari.utils.colormaps import DirectLabelColormap

from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.layers.geometry import (
    axes_to_solve,
    axis_name,
    between,
    placement_of,
    plane_in_view,
)
from napari_gfc.layers.reading import as_input
from napari_gfc.requests.masks import crop_to_mask
from napari_gfc.requests.request import Request

TEMPORARY = "napari_gfc_temporary"
"""The metadata key of layers that a widget will remove again. They are never inputs."""
UNLISTED = "napari_gfc_unlisted"
"""The key of those among them that the user has no use for, and that the layer list leaves out."""

KEEP, DROP = 1, 2
"""The labels of a cut-out's strokes. On one layer, the later stroke replaces the earlier."""

_MAX_BYTES_SCANNED = 2**28  # A mask is scanned after each stroke, on the GUI thread.
_BRUSHES_PER_SIDE = 25  # A new mask's brush is this fraction of the image's longer side,
_BRUSH_LIMITS = 3, 200  # within these sizes in pixels.


def new_mask(image: Image, dims: Any = None, *, all_planes: bool = False) -> Labels:
    """An empty Labels layer on the image's finest grid, with a brush that suits its size.

    For `all_planes` it has only the last two axes, which `dims` must have on screen.
    """
    ndim = 2 if all_planes else image.ndim
    if ndim < image.ndim and axes_to_solve(image, dims, volume=False) is not None:
        raise ValueError("A mask for all planes needs the last two axes on screen; roll them back.")
    shape = tuple(image.level_shapes[0][image.ndim - ndim : image.ndim].tolist())
    if isinstance(image.data, np.ndarray):
        data: Any = np.zeros(shape, np.uint8)
    else:  # Only the chunks that are painted take memory.
        import zarr

        data = zarr.zeros(shape, chunks=(*[1] * (len(shape) - 2), 1024, 1024), dtype="uint8")
    mask = Labels(data, name=f"{image.name} mask", opacity=0.4, **placement_of(image, ndim=ndim))
    mask.brush_size = int(np.clip(max(shape[-2:]) / _BRUSHES_PER_SIDE, *_BRUSH_LIMITS))
    return mask


def new_strokes(image: Image, mask: Layer, dims: Any) -> Labels:
    """An empty layer for a cut-out's strokes, `KEEP` in green and `DROP` in red."""
    strokes = new_mask(image, dims, all_planes=mask.ndim < image.ndim)
    strokes.name, strokes.opacity = f"{image.name} strokes", 0.6
    strokes.brush_size = max(strokes.brush_size // 3, _BRUSH_LIMITS[0])
    colours = {KEEP: "#00c060", DROP: "#ff3050", None: "transparent"}
    strokes.colormap = DirectLabelColormap(color_dict=colours)
    return strokes


def convert_mask_planes(
    old: Layer, image: Image, dims: Any, *, all_planes: bool
) -> tuple[Labels, bool]:
    """Project a mask onto one plane, as a new mask for all planes or for the plane on screen.

    Also returns whether the old one is empty.
    """
    mask, request = new_mask(image, dims, all_planes=all_planes), mask_request(image, old)
    inside = (request.mask_on(request.whole) != 0).any(axis=tuple(range(image.ndim - 2)))
    box, inside = crop_to_mask(request.whole[-2:], inside, (0, 1))
    if is_empty := not inside.any():
        return mask, is_empty
    plane = dict.fromkeys(range(image.ndim), 0) | plane_in_view(image, dims)
    mask.data[(*(plane[axis] for axis in range(mask.ndim - 2)), *box)] = np.asarray(inside, "u1")
    mask.name += " (all planes)" if all_planes else " (one plane)"
    mask.brush_size = getattr(old, "brush_size", mask.brush_size)
    return mask, is_empty


def planes_covered(mask: Layer, image: Image, dims: Any) -> str:
    """Say which planes of a stack a mask covers."""
    count = math.prod(image.level_shapes[0][: image.ndim - 2].tolist())
    if mask.ndim == 2:
        return f"The mask covers all {count} planes."
    if mask.ndim != image.ndim:
        return ""
    if isinstance(mask, Shapes):
        planes = {tuple(np.round(shape[0, :-2]).astype(int).tolist()) for shape in mask.data}
    elif isinstance(mask.data, np.ndarray) and mask.data.nbytes <= _MAX_BYTES_SCANNED:
        painted = mask.data.max(axis=tuple(range(mask.ndim - 2, mask.data.ndim)))
        planes = set(map(tuple, np.argwhere(painted).tolist()))
    else:
        return "The mask covers only the planes that it is painted on."
    if not planes:
        return "What you paint covers only the plane on screen."
    if len(planes) > 1:
        return f"The mask covers {len(planes)} of {count} planes."
    where = ", ".join(f"{axis_name(image, a, dims)} = {i}" for a, i in enumerate(planes.pop()))
    return f"The mask covers 1 of {count} planes ({where})."


def mask_request(image: Image, mask: Layer | None, **selection: Any) -> Request:
    """A request that serves only to read a mask on an image's grid."""
    layers = {"image": image} if mask is None else {"image": image, "mask": mask}
    inputs = {role: as_input(layer, between(image, layer)) for role, layer in layers.items()}
    return Request(OPERATIONS["heal"], inputs, selection)


def new_curves(canvas: Layer | None) -> Shapes:
    """An empty Shapes layer with two colours ready, on a layer's last two axes."""
    placement = {} if canvas is None else placement_of(canvas, ndim=2)
    return Shapes(
        ndim=2, name="curves", edge_color="gold", face_color="navy", edge_width=2, **placement
    )
