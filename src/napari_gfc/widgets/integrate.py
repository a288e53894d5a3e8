"""The widget "Integrate"."""

from collections.abc import Sequence
from typing import Any

from napari_gfc.widgets import controls
from napari_gfc.widgets.base import EditWidget


class IntegrateWidget(EditWidget):
    """Turns two slope images into a height or a phase."""

    operation = "integrate_slopes"
    suggested = ("slope_y", "slope_x")

    def common(self) -> Sequence[Any]:
        return [
            self.layer(
                "slope_y", "Slope down", "The rise per unit of the layer's scale, down the rows."
            ),
            self.layer("slope_x", "Slope across", "The same along the columns."),
            controls.row(
                controls.switch("flip_y", "Flip down", "Change the sign of the slope down."),
                controls.switch("flip_x", "Flip across", "Change the sign of the slope across."),
                controls.switch("swap", "Swap", "Exchange the two slopes."),
            ),
            controls.slider(
                "rotation", "Rotation", "Turn the slopes anticlockwise, in degrees.", 0, -180, 180
            ),
        ]

    def rare(self) -> Sequence[Any]:
        tooltip = "Forget tilt and drift broader than this, in the units of the layer's scale."
        return [controls.Automatic("reach", "Reach", tooltip, "unlimited", decimals=3)]

    def arguments(self) -> dict[str, Any]:
        arguments = super().arguments()
        if arguments["slope_y"] is arguments["slope_x"]:
            raise ValueError("The two slopes are one layer; choose another for “Slope across”.")
        return arguments
