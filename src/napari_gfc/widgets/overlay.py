"""The layers in which a preview shows, and hiding the layers that would obscure it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from napari.components import LayerList
from napari.layers import Image, Layer

from napari_gfc.layers.changes import insert, selection_kept
from napari_gfc.layers.placing import TEMPORARY, UNLISTED


class Overlay:
    """The preview of one layer. It never takes the selection."""

    def __init__(self, layers: LayerList) -> None:
        self._layers = layers
        self.layer: Image | None = None
        self._keywords: dict[str, Any] = {}
        self._hidden: list[Layer] = []

    def show(
        self,
        data: Any,
        keywords: dict[str, Any],
        *,
        instead_of: Sequence[Layer] = (),
        under: Layer | None = None,
    ) -> None:
        """Show `data`, placed and coloured by these keywords of an Image layer.

        It covers every picture, unless it is to lie `under` one, or to take the place of the
        versions of a channel, `instead_of`.
        """
        self._hidden += [layer for layer in instead_of if layer.visible]
        if not instead_of:  # Opaque, or the input would add to it from underneath.
            keywords = keywords | {"blending": "translucent", "opacity": 1.0}
        elif not self._hidden and under is None:
            keywords = keywords | {"visible": keywords["visible"] and not self._others_show()}
        self._fill(data, dict(keywords))
        for layer in self._hidden:
            if layer.visible:
                layer.visible = False
        assert self.layer is not None
        if not instead_of:  # A channel's preview is listed, as its eye is the channel's.
            self.layer.metadata[UNLISTED] = True
        others = [each for each in self._layers if each is not self.layer]
        pictures = [e for e in others if isinstance(e, Image) and TEMPORARY not in e.metadata]
        below = instead_of or pictures
        index = others.index(below[-1]) + 1 if below else 0
        if under is not None and not instead_of:
            index = others.index(under)
        if self.layer not in self._layers or self._layers.index(self.layer) != index:
            with selection_kept(self._layers):
                insert(self._layers, self.layer, index)

    def show_inputs(self) -> None:
        """Show the layers themselves again, until the next `show`."""
        if self._hidden and self.layer is not None:
            self.layer.visible = self._keywords["visible"] = False
        while self._hidden:
            self._hidden.pop().visible = True

    def remove(self) -> None:
        self.show_inputs()
        self._remove_layer()

    def _others_show(self) -> bool:
        """Whether any other image is visible. If so, the user hid this channel on purpose."""
        return any(
            e.visible and TEMPORARY not in e.metadata for e in self._layers if isinstance(e, Image)
        )

    def _remove_layer(self) -> None:
        layer, self.layer = self.layer, None
        if layer is not None and layer in self._layers:
            self._layers.remove(layer)

    def _fill(self, data: Any, keywords: dict[str, Any]) -> None:
        # The layer has pixels of its own, as refilling them is far quicker than replacing them.
        layer, rgb = self.layer, keywords.pop("rgb")
        if layer is None or (layer.data.ndim, layer.rgb) != (data.ndim, rgb):
            self._remove_layer()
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


class MaskFader:
    """Makes a mask transparent while a preview shows, except while the user is drawing on it."""

    def __init__(self) -> None:
        self._mask: Layer | None = None
        self._opacity, self._pressed, self._unfinished = 1.0, False, False

    def fade(self, mask: Layer | None) -> None:
        """Fade this mask, and give any earlier one its opacity back."""
        if mask is self._mask:
            return
        if (old := self._mask) is not None:
            old.mouse_drag_callbacks.remove(self._drag)
            old.events.data.disconnect(self.shapes_changed)
            old.opacity = old.opacity or self._opacity
        self._mask, self._pressed, self._unfinished = mask, False, False
        if mask is not None:
            mask.mouse_drag_callbacks.append(self._drag)
            mask.events.data.connect(self.shapes_changed)
            self._update()

    def shapes_changed(self, event: Any) -> None:
        """A polygon takes many clicks, and must show between them."""
        self._unfinished = str(getattr(event, "action", "")) == "adding"
        self._update()

    def _drag(self, layer: Layer, event: Any) -> Iterator[None]:
        self._pressed = layer.mode != "pan_zoom"
        self._update()
        yield
        while event.type == "mouse_move":
            yield
        self._pressed = False
        self._update()

    def _update(self) -> None:
        if (mask := self._mask) is not None:
            self._opacity = mask.opacity or self._opacity
            mask.opacity = self._opacity if self._pressed or self._unfinished else 0.0


def _same(old: Any, new: Any) -> bool:
    return old is new or (np.array_equal(old, new) if isinstance(new, np.ndarray) else old == new)
