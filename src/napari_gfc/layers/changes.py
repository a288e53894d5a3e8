"""What an edit does to a viewer. Each change is its own inverse: `swap` makes it, or undoes it."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.components import LayerList
from napari.layers import Layer

from napari_gfc.arrays.indexing import Box
from napari_gfc.layers.pyramids import update_level
from napari_gfc.messages import Found
from napari_gfc.recipes.findings import FOUND
from napari_gfc.recipes.format import KEY, Recipe


@dataclass(eq=False)
class LayerChange:
    """Add or remove a layer, and hide or show the layers that it replaces."""

    layers: LayerList
    layer: Layer
    index: int
    replaced: Sequence[Layer] = ()

    def swap(self) -> None:
        if is_added := self.layer not in self.layers:
            insert(self.layers, self.layer, self.index)
        else:
            self.index = self.layers.index(self.layer)
            self.layers.remove(self.layer)
        for other in self.replaced:
            other.visible = not is_added

    @property
    def nbytes(self) -> int:
        """The memory that only this change keeps in use."""
        return 0 if self.layer in self.layers else _memory_of(levels_of(self.layer))


@dataclass(eq=False)
class DataChange:
    """Replace a layer's data, its recipe, and what its last step found."""

    layer: Layer
    data: Any
    recipe: Recipe
    found: Found | None = None

    def swap(self) -> None:
        layer = self.layer
        found, self.found = self.found, layer.metadata.pop(FOUND, None)
        if found:
            layer.metadata[FOUND] = found
        layer.metadata[KEY], self.recipe = self.recipe, layer.metadata.get(KEY)
        layer.data, self.data = self.data, levels_of(layer) if layer.multiscale else layer.data

    @property
    def nbytes(self) -> int:
        return _memory_of(self.data if self.layer.multiscale else [self.data])


@dataclass(eq=False)
class PatchChange:
    """Replace one box of a layer in memory, and its recipe. Only that box is copied."""

    layer: Layer
    box: Box
    pixels: Any
    recipe: Recipe

    def swap(self) -> None:
        layer, (finest, *coarser) = self.layer, levels_of(self.layer)
        layer.metadata[KEY], self.recipe = self.recipe, layer.metadata.get(KEY)
        if isinstance(finest, np.ma.MaskedArray):
            finest.unshare_mask()
        finest[self.box], self.pixels = self.pixels, finest[self.box].copy()
        for level in coarser:
            update_level(level, finest, self.box)
        layer.refresh(extent=False, thumbnail=False)

    @property
    def nbytes(self) -> int:
        return self.pixels.nbytes


Change = LayerChange | DataChange | PatchChange


def levels_of(layer: Layer) -> list[Any]:
    """A layer's data, and its coarser levels if it has any."""
    return list(layer.data) if getattr(layer, "multiscale", False) else [layer.data]


def insert(layers: LayerList, layer: Layer, index: int) -> None:
    """Put a layer at an index, whether or not it is in the list already."""
    if layer not in layers:
        layers.append(layer)  # Inserting lower down makes napari's list warn.
    index, now = min(index, len(layers) - 1), layers.index(layer)
    if index != now:
        layers.move(now, index + 1 if index > now else index)


@contextlib.contextmanager
def selection_kept(layers: LayerList) -> Iterator[None]:
    """Restore the selected layers and their modes after layers are added or removed."""
    modes = {layer: layer.mode for layer in layers.selection}
    try:
        yield
    finally:
        kept = [layer for layer in modes if layer in layers]
        if kept and set(layers.selection) != set(kept):
            layers.selection.clear()
            layers.selection.update(kept)
        for layer in kept:
            if layer.mode != modes[layer]:
                layer.mode = modes[layer]


def _memory_of(arrays: Sequence[Any]) -> int:
    return sum(array.nbytes for array in arrays if isinstance(array, np.ndarray))
