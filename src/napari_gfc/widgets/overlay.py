"""The layer in which a preview shows."""

from typing import Any

import numpy as np
from napari.layers import Image

from napari_gfc.layers.placing import TEMPORARY


class Overlay:
    """It lies over every picture and under what is drawn on them, and never takes the selection."""

    def __init__(self, viewer: Any) -> None:
        self._layers = viewer.layers
        self.layer: Image | None = None
        self._keywords: dict[str, Any] = {}

    def show(self, data: Any, keywords: dict[str, Any]) -> None:
        """Show `data`, placed and coloured by these keywords of an Image layer."""
        # Opaque, or the input would add to it from underneath.
        keywords = keywords | {"blending": "translucent", "opacity": 1.0}
        # The layer has pixels of its own, as refilling them is far quicker than replacing them.
        layer, rgb = self.layer, keywords.pop("rgb")
        if layer is None or (layer.data.ndim, layer.rgb) != (data.ndim, rgb):
            self.remove()
            self.layer = Image(
                data.copy(), name="preview", rgb=rgb, metadata={TEMPORARY: True}, **keywords
            )
        else:
            for name, value in keywords.items():
                if not _same(self._keywords.get(name), value):
                    setattr(layer, name, value)
            if (layer.data.shape, layer.data.dtype) == (data.shape, data.dtype):
                layer.data[...] = data
                layer.refresh(extent=False)
            else:
                layer.data = data.copy()
            if "contrast_limits" not in keywords:
                layer.reset_contrast_limits()
        self._keywords = keywords
        self._take_place()

    def remove(self) -> None:
        layer, self.layer = self.layer, None
        if layer is not None and layer in self._layers:
            self._layers.remove(layer)

    def _take_place(self) -> None:
        layers, selection = self._layers, self._layers.selection
        pictures = [
            i for i, e in enumerate(layers) if isinstance(e, Image) and TEMPORARY not in e.metadata
        ]
        wanted, selected = max(pictures, default=-1) + 1, list(selection)
        if self.layer not in layers:
            modes = [layer.mode for layer in selected]
            layers.append(self.layer)  # Inserting lower down makes napari's list warn.
            selection.clear()
            selection.update(selected)
            for layer, mode in zip(selected, modes, strict=True):
                layer.mode = mode
        if layers.index(self.layer) != wanted:
            layers.move(layers.index(self.layer), wanted)


def _same(old: Any, new: Any) -> bool:
    return old is new or (np.array_equal(old, new) if isinstance(new, np.ndarray) else old == new)
