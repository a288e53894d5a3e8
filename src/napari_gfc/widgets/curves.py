"""The widget "Diffusion curves"."""

from collections.abc import Sequence
from typing import Any

from magicgui.widgets import SpinBox

from napari_gfc.layers.placing import new_curves
from napari_gfc.widgets.base import EditWidget


class CurvesWidget(EditWidget):
    """Paints a smooth picture from the shapes of a layer."""

    operation = "diffuse_curves"

    def common(self) -> Sequence[Any]:
        tooltip = (
            "A path has its edge colour on the left and its face colour on the right. "
            "A closed shape has its face colour inside."
        )
        return [
            self.layer("curves", "Curves", tooltip),
            self.button("new_curves", "New curves", tooltip, self.new_curves),
            self.layer(
                "shape", "Canvas", "The picture lies on this layer's grid.", "Of the size below"
            ),
            SpinBox(name="rows", label="Height", tooltip="In pixels.", value=512, min=2, max=16384),
            SpinBox(
                name="columns", label="Width", tooltip="In pixels.", value=512, min=2, max=16384
            ),
        ]

    def arguments(self) -> dict[str, Any]:
        arguments = super().arguments()
        size = arguments.pop("rows"), arguments.pop("columns")
        return arguments | {"shape": arguments["shape"] or size}

    def new_curves(self) -> str:
        curves = self.viewer.add_layer(new_curves(self.controls["shape"].value))
        curves.mode = "add_path"
        self.controls["curves"].value = curves
        return "Draw paths. The edge colour spreads to the left, and the face colour to the right."
