"""The widget "Diffusion curves"."""

from collections.abc import Sequence
from typing import Any

from magicgui.widgets import SpinBox

from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.layers.placing import new_curves
from napari_gfc.widgets.base import EditWidget


class CurvesWidget(EditWidget):
    """Paints a smooth picture from the shapes of a layer."""

    operation = OPERATIONS["diffuse_curves"]

    def common(self) -> Sequence[Any]:
        curves, canvas = super().common()
        sides = [
            SpinBox(name=name, label=label, tooltip="In pixels.", value=512, min=2, max=16384)
            for name, label in (("rows", "Height"), ("columns", "Width"))
        ]
        new = self.button("new_curves", "New curves", curves.tooltip, self.new_curves)
        return [curves, new, canvas, *sides]

    def arguments(self) -> dict[str, Any]:
        arguments = super().arguments()
        size = arguments.pop("rows"), arguments.pop("columns")
        return arguments | {"shape": arguments["shape"] or size}

    def new_curves(self) -> str:
        curves = self.viewer.add_layer(new_curves(self.controls["shape"].value))
        curves.mode = "add_path"
        self.controls["curves"].value = curves
        return "Draw paths. The edge colour spreads to the left, and the face colour to the right."
