"""Layers that help to say where: an empty mask, and a cut-out to drag."""

from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer, Shapes

from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.layers.geometry import between, placement_of, to_world, unit_factors
from napari_gfc.layers.reading import as_input
from napari_gfc.requests.inputs import Matrix, mapped
from napari_gfc.requests.masks import tightened
from napari_gfc.requests.request import Request

TEMPORARY = "napari_gfc_temporary"
"""The metadata key of layers that a widget will remove again, and that are no one's input."""


def new_mask(image: Image) -> Labels:
    """An empty Labels layer on the image's finest grid, with a brush that suits its size."""
    shape = tuple(image.level_shapes[0][: image.ndim].tolist())
    if isinstance(image.data, np.ndarray):
        data: Any = np.zeros(shape, np.uint8)
    else:  # Only the chunks that are painted take memory.
        import zarr

        data = zarr.zeros(shape, chunks=(*[1] * (len(shape) - 2), 1024, 1024), dtype="uint8")
    mask = Labels(data, name=f"{image.name} mask", opacity=0.4, **placement_of(image))
    mask.brush_size = int(np.clip(max(shape[-2:]) / 25, 3, 200))
    return mask


class CutOut:
    """A floating copy of what a mask selects. It is a handle: the blend reads the real source."""

    def __init__(self, source: Image, mask: Layer | None, target: Image, **selection: Any) -> None:
        layers = {"image": source} if mask is None else {"image": source, "mask": mask}
        inputs = {role: as_input(layer, between(source, layer)) for role, layer in layers.items()}
        request = Request(OPERATIONS["heal"], inputs, selection)
        inside = np.ones((1,) * source.ndim) if mask is None else request.mask_on(request.whole)
        box, inside = tightened(request.whole, inside, range(source.ndim))
        if not inside.any():
            raise ValueError(f"the mask selects nothing of {source.name!r}; paint or draw first")
        self.layer = Image(
            _see_through(request.main.data[box], np.asarray(inside) != 0, source),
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
        to_own = between(target, self.layer)[:, -self.layer.ndim - 1 :]
        size, own_size = (
            np.array(each.level_shapes[0][: each.ndim]) for each in (target, self.layer)
        )
        size, centre = size[-self.layer.ndim :], (own_size - 1) / 2
        now = mapped(np.linalg.inv(to_own), centre[None])[0]
        wanted = np.where((now < -0.5) | (now > size - 0.5), size // 2, now)
        step = mapped(to_own, wanted[None])[0] - centre
        self.layer.translate = placement_of(self.layer, step.round())["translate"]


def _see_through(values: Any, inside: Any, source: Image) -> Any:
    if not source.rgb:
        return np.where(inside, values.astype(np.float32), np.float32("nan"))
    values = np.asarray(values)
    opaque = 255 if values.dtype == np.uint8 else source.contrast_limits[1]
    alpha = np.broadcast_to(inside * opaque, values.shape[:-1]).astype(values.dtype)
    return np.concatenate([values[..., :3], alpha[..., None]], -1)


def new_curves(canvas: Layer | None) -> Shapes:
    """An empty Shapes layer with two colours ready, on a layer's last two axes."""
    placement = {} if canvas is None else placement_of(canvas, ndim=2)
    return Shapes(
        ndim=2, name="curves", edge_color="gold", face_color="navy", edge_width=2, **placement
    )
