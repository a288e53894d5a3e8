"""The widget "Tone"."""

from collections.abc import Sequence
from typing import Any

from napari_gfc.catalogue.parameters import Number
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.layers.calls import Call
from napari_gfc.widgets import controls
from napari_gfc.widgets.base import EditWidget

_EFFECTS = {
    "Shadows and highlights": "adjust_tone",
    "Even out the light": "compress_gradient",
    "Scale contrast or colour": "scale_gradient",
    "Sharpen edges": "sharpen_edges",
}
_TONES = OPERATIONS["adjust_tone"].options
_COLOURS = ("red", "green", "blue")
# These sliders together make the gain of the one effect that may have a gain for each colour.
_FACTORS = [
    Number("Contrast", "Multiplies every gradient.", name="contrast", default=1.5, slider=(0, 3)),
    *(
        Number(
            name.title(), f"Multiplies the {name} gradient.", name=name, default=1, slider=(0, 3)
        )
        for name in _COLOURS
    ),
]


class ToneWidget(EditWidget):
    """The edits of tone and contrast. It shows the controls of the chosen one."""

    operation = OPERATIONS["sharpen_edges"]  # It has every input that the others have.

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        for name in ("effect", "image"):
            self.controls[name].changed.connect(self._show_own_controls)
        self._show_own_controls()

    def common(self) -> Sequence[Any]:
        image, *others = super().common()
        effect = controls.options("effect", "Effect", "What happens to the gradient.", _EFFECTS)
        strength = OPERATIONS["compress_gradient"].options["strength"]
        tones = (_TONES[name] for name in ("exposure", "shadows", "highlights"))
        return [image, effect, *map(controls.for_option, [*tones, strength, *_FACTORS]), *others]

    def rare(self) -> Sequence[Any]:
        return [controls.for_option(_TONES["linear"]), *super().rare()]

    def call(self) -> Call:
        arguments = self.arguments()
        names = self._own_controls()
        own = {name: value for name, value in arguments.items() if name in names}
        if (contrast := own.pop("contrast", None)) is not None:
            own["gain"] = [contrast * own.pop(name) for name in _COLOURS if name in own] or contrast
        return Call(arguments["effect"], own)

    def _own_controls(self) -> set[str]:
        """The names of the arguments, and so of the controls, that the chosen effect uses."""
        effect, image = OPERATIONS[self.controls["effect"].value], self.controls["image"].value
        names = {*effect.roles, *effect.options}
        names |= {role.finder.button for role in effect.roles.values() if role.finder}
        if effect.main_mask:
            names.add("new_mask")
        if effect.volumes:
            names.add("volume")
        if image is not None and image.dtype.kind != "f":
            names.discard("linear")
        if getattr(effect.options.get("gain"), "several", ""):
            names ^= {"gain", "contrast", *(_COLOURS if image is not None and image.rgb else ())}
        return names

    def _show_own_controls(self) -> None:
        own = self._own_controls()
        for control in self._settings:
            if control.name != "effect":
                self.panel.show_row(control, control.name in own)
        if "volume" not in own:
            self.controls["volume"].value = False
