"""The lists in which the user chooses layers, kept current."""

from collections.abc import Sequence
from typing import Any

from magicgui import widgets
from napari.layers import Image, Layer
from qtpy.QtWidgets import QComboBox

from napari_gfc.catalogue.parameters import Role
from napari_gfc.layers.corrections import is_correction, may_be_correction
from napari_gfc.layers.placing import TEMPORARY
from napari_gfc.layers.reading import layer_types
from napari_gfc.recipes.format import KEY


class LayerChoice(widgets.ComboBox):
    """A list of the viewer's layers that a role accepts."""

    def __init__(self, viewer: Any, role: Role) -> None:
        kinds, nothing = layer_types(role), role.nothing

        def choices(_: Any) -> list[tuple[str, Layer | None]]:
            kept = (layer for layer in viewer.layers if TEMPORARY not in layer.metadata)
            layers = [e for e in kept if isinstance(e, kinds) and _fits(e, role)]
            # magicgui merges entries of one text, so a no-break space sets this one apart.
            none = [(f"{nothing}\xa0", None)] if nothing else []
            return none + [(layer.name, layer) for layer in layers]

        super().__init__(name=role.name, label=role.label, tooltip=role.help, choices=choices)
        self._is_mask = role.content == "mask"
        self.native.setSizeAdjustPolicy(
            QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        self.native.setMinimumContentsLength(10)

    def prefer(self, layer: Layer | None) -> None:
        """Choose this layer, if it is on offer."""
        if layer is not None and layer in self.choices:
            self.value = layer

    def update(self) -> None:
        """Bring the list up to date, keeping the choice if it is still on offer."""
        chosen = self.value
        with self.changed.blocked():
            self.native.clear()  # Or magicgui would keep the old order.
            self.reset_choices()
            self.prefer(chosen)
        if self.value is not chosen:
            self.changed.emit(self.value)

    def suits(self, layer: Layer) -> bool:
        """Whether to choose this layer automatically. Results are not, nor images as masks."""
        picture_for_mask = self._is_mask and isinstance(layer, Image)
        return layer in self.choices and KEY not in layer.metadata and not picture_for_mask


def _fits(layer: Layer, role: Role) -> bool:
    """Corrections are offered as corrections, and as nothing else."""
    return may_be_correction(layer) if role.content == "correction" else not is_correction(layer)


def suggest(choices: Sequence[LayerChoice], layers: Sequence[Layer]) -> None:
    """Start with the topmost layers that suit, a different one for each choice, bottom first."""
    free = list(layers)
    for choice in reversed(choices):
        if suitable := [layer for layer in free if choice.suits(layer)]:
            choice.value = suitable[-1]
            free.remove(suitable[-1])


def offer(choices: Sequence[LayerChoice], layer: Layer) -> None:
    """Give a new layer to the first choice that has none of its own yet."""
    taken: list[Layer | None] = [None]
    if any(choice.value is layer for choice in choices):
        return
    for choice in choices:
        if choice.value in taken and choice.suits(layer):
            choice.value = layer
            return
        taken.append(choice.value)
