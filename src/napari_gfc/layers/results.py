"""What a result inherits from its input, and the layer that it becomes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer

from napari_gfc.layers.geometry import placement_of
from napari_gfc.recipes.request import Request

_DISPLAY = (
    "attenuation",
    "blending",
    "colormap",
    "contrast_limits",
    "depiction",
    "gamma",
    "interpolation2d",
    "interpolation3d",
    "iso_threshold",
    "opacity",
    "projection_mode",
    "rendering",
)


@dataclass(frozen=True)
class Inheritance:
    """Taken from the main layer when an edit starts, as that may change or go before it ends."""

    request: Request
    keywords: dict[str, Any]
    limits_range: Sequence[float] | None
    level_shapes: Sequence[Sequence[int]]

    @classmethod
    def of(
        cls, layer: Layer, request: Request, corner: Sequence[int] | None = None
    ) -> "Inheritance":
        operation, limits_range = request.operation, None
        curves = operation.name == "diffuse_curves"
        keywords = placement_of(layer, corner, 2 if curves else None)
        if operation.yields == "intensities":
            keywords |= {name: getattr(layer, name) for name in _DISPLAY} | {"rgb": layer.rgb}
            limits_range = list(layer.contrast_limits_range)
        elif operation.yields == "edges" or curves:
            keywords |= {"contrast_limits": (0, 1), "rgb": curves}
        elif operation.yields == "new":
            keywords |= {"rgb": False, "colormap": "viridis"}
        levels = layer.level_shapes[1:].tolist() if getattr(layer, "multiscale", False) else []
        return cls(request, keywords, limits_range, [] if curves or corner is not None else levels)

    def on_grid(self, data: Any) -> Any:
        """A result with all the main layer's axes, and its pyramid if that has one."""
        if self.request.operation.yields in ("edges", "labels"):
            main = self.request.main
            if data.ndim < main.ndim:
                kept = self.request.solved if data.ndim == len(self.request.solved) else None
                lost = (
                    [a for a in range(main.ndim) if a not in kept]
                    if kept
                    else [self.request.channel]
                )
                data = np.broadcast_to(np.expand_dims(data, lost), main.shape)
                data = data.copy() if isinstance(data, np.ndarray) else data
        return (
            [data, *(_level(data, shape) for shape in self.level_shapes)]
            if self.level_shapes
            else data
        )

    def layer(self, data: Any, name: str, metadata: dict[str, Any]) -> Layer:
        """The new layer, for data that `on_grid` gave."""
        kind = Labels if self.request.operation.yields == "labels" else Image
        layer = kind(
            data, name=name, metadata=metadata, multiscale=bool(self.level_shapes), **self.keywords
        )
        if self.limits_range is not None:
            layer.contrast_limits_range = self.limits_range
        return layer


def _level(data: Any, shape: Sequence[int]) -> Any:
    """A coarser level, by picking samples: a lazy one then needs no more planes than it shows."""
    for axis, (length, wanted) in enumerate(zip(data.shape, shape, strict=False)):
        step = max(round(length / wanted), 1)
        even = (wanted - 1) * step < length <= (wanted + 1) * step
        picks = slice(0, wanted * step, step) if even else np.arange(wanted) * length // wanted
        data = data[(*[slice(None)] * axis, picks)]
    return data
