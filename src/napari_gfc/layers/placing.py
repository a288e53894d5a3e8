"""Helper layers that say where to edit: an empty mask, and a cut-out to drag."""

import math
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer, Shapes

from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.layers.geometry import (
    axes_to_solve,
    axis_name,
    between,
    placement_of,
    plane_in_view,
    to_world,
    unit_factors,
)
from napari_gfc.layers.reading import as_input
from napari_gfc.requests.inputs import Matrix, mapped
from napari_gfc.requests.masks import crop_to_mask
from napari_gfc.requests.request import Request

TEMPORARY = "napari_gfc_temporary"
"""The metadata key of layers that a widget will remove again. They are never inputs."""
UNLISTED = "napari_gfc_unlisted"
"""The key of those among them that the user has no use for, and that the layer list leaves out."""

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


def convert_mask_planes(
    old: Layer, image: Image, dims: Any, *, all_planes: bool
) -> tuple[Labels, bool]:
    """Project a mask onto one plane, as a new mask for all planes or for the plane on screen.

    Also returns whether the old one is empty.
    """
    mask, request = new_mask(image, dims, all_planes=all_planes), _mask_request(image, old)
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


def _mask_request(image: Image, mask: Layer | None, **selection: Any) -> Request:
    """A request that serves only to read a mask on an image's grid."""
    layers = {"image": image} if mask is None else {"image": image, "mask": mask}
    inputs = {role: as_input(layer, between(image, layer)) for role, layer in layers.items()}
    return Request(OPERATIONS["heal"], inputs, selection)


class CutOut:
    """A floating copy of what a mask selects. It is a handle: the blend reads the real source."""

    def __init__(self, source: Image, mask: Layer | None, target: Image, **selection: Any) -> None:
        request = _mask_request(source, mask, **selection)
        inside = np.ones((1,) * source.ndim) if mask is None else request.mask_on(request.whole)
        box, inside = crop_to_mask(request.whole, inside, range(source.ndim))
        if not inside.any():
            raise ValueError(f"the mask selects nothing of {source.name!r}; paint or draw first")
        self.layer = Image(
            _with_transparency(request.main.data[box], np.asarray(inside) != 0, source),
            name="cut-out",
            rgb=source.rgb,
            colormap=source.colormap,
            contrast_limits=source.contrast_limits,
            metadata={TEMPORARY: True},
            **placement_of(source, [side.start for side in box]),
        )
        self.source, self._home = source, to_world(self.layer)
        self._bring_over(target)

    def placement(self, target: Image, mask: Layer | None) -> dict[str, Matrix]:
        """Where the source and the mask would stand, had they moved with the cut-out."""
        units = np.diag([*unit_factors(self.layer.units, target.units[-self.layer.ndim :]), 1])
        motion = units @ to_world(self.layer) @ np.linalg.inv(units @ self._home)
        layers = {"source": self.source, "mask": mask}
        return {
            role: between(target, each, motion) for role, each in layers.items() if each is not None
        }

    def _bring_over(self, target: Image) -> None:
        """If it was picked up beside the target, put it in the target's middle."""
        ndim = self.layer.ndim
        to_own = between(target, self.layer)[:, -ndim - 1 :]
        size = np.array(target.level_shapes[0][: target.ndim])[-ndim:]
        centre = (np.array(self.layer.level_shapes[0][:ndim]) - 1) / 2
        now = mapped(np.linalg.inv(to_own), centre[None])[0]
        wanted = np.where((now < -0.5) | (now > size - 0.5), size // 2, now)
        step = mapped(to_own, wanted[None])[0] - centre
        self.layer.translate = placement_of(self.layer, step.round())["translate"]


def _with_transparency(values: Any, inside: Any, source: Image) -> Any:
    if not source.rgb:
        return np.where(inside, values.astype(np.float32), np.float32("nan"))
    values = np.asarray(values)
    opaque = 255 if values.dtype == np.uint8 else source.contrast_limits[1]
    alpha = np.broadcast_to(np.where(inside, opaque, 0), values.shape[:-1]).astype(values.dtype)
    return np.concatenate([values[..., :3], alpha[..., None]], -1)


def new_curves(canvas: Layer | None) -> Shapes:
    """An empty Shapes layer with two colours ready, on a layer's last two axes."""
    placement = {} if canvas is None else placement_of(canvas, ndim=2)
    return Shapes(
        ndim=2, name="curves", edge_color="gold", face_color="navy", edge_width=2, **placement
    )
