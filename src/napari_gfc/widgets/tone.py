"""The widget "Tone"."""

from collections.abc import Sequence
from typing import Any

from napari_gfc.layers.calls import Call
from napari_gfc.widgets import controls
from napari_gfc.widgets.base import EditWidget

_EFFECTS = {
    "Even out the light": "compress_gradient",
    "Scale contrast or colour": "scale_gradient",
    "Sharpen edges": "sharpen_edges",
}
_COLOURS = ("red", "green", "blue")
_OWN_CONTROLS = {
    "compress_gradient": ("strength",),
    "scale_gradient": ("contrast", *_COLOURS),
    "sharpen_edges": ("gain", "edges", "detector", "reach"),
}


class ToneWidget(EditWidget):
    """Three edits that change the gradient's length."""

    operation = "compress_gradient"

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        for name in ("effect", "image"):
            self.controls[name].changed.connect(self._show_own_controls)
        self._show_own_controls()

    def common(self) -> Sequence[Any]:
        return [
            self.layer("image", "Image", "The layer to edit."),
            self.mask(),
            controls.options("effect", "Effect", "What happens to the gradient.", _EFFECTS),
            controls.slider("strength", "Strength", "Lifts shadows and tames highlights.", 0.4),
            controls.slider("contrast", "Contrast", "Multiplies every gradient.", 1.5, high=3),
            *(
                controls.slider(c, c.title(), f"Multiplies the {c} gradient.", 1, high=3)
                for c in _COLOURS
            ),
            controls.slider("gain", "Amount", "How much the gradients on edges grow.", 1, -1, 4),
            self.layer("edges", "Edges", "An edge map, or labels for their boundaries.", "Detect"),
            controls.solve(),
        ]

    def rare(self) -> Sequence[Any]:
        return [controls.detector(), controls.reach(), *controls.selection()]

    def call(self) -> Call:
        arguments = self.arguments()
        effect = arguments.pop("effect")
        own = {
            e: {name: arguments.pop(name) for name in names} for e, names in _OWN_CONTROLS.items()
        }[effect]
        if effect == "scale_gradient":
            contrast = own.pop("contrast")
            own = {
                "gain": [contrast * each for each in own.values()]
                if arguments["image"].rgb
                else contrast
            }
        return Call(effect, arguments | own)

    def _show_own_controls(self) -> None:
        image = self.controls["image"].value
        for effect, names in _OWN_CONTROLS.items():
            for name in names:
                suits = name not in _COLOURS or (image is not None and image.rgb)
                chosen = effect == self.controls["effect"].value
                self.panel.show_row(self.controls[name], suits and chosen)
