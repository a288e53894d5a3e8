"""The widget "Deflicker"."""

from collections.abc import Sequence
from typing import Any

from magicgui.widgets import SpinBox

from napari_gfc.widgets import controls
from napari_gfc.widgets.base import EditWidget


class DeflickerWidget(EditWidget):
    """Steadies the brightness of a stack."""

    operation = "deflicker"

    def common(self) -> Sequence[Any]:
        tooltip = "Over about this many planes, brightness is evened out."
        return [
            self.layer("stack", "Stack", "The planes that flicker."),
            SpinBox(
                name="axis",
                label="Along axis",
                tooltip="Time or depth. The first axis is 0.",
                max=9,
            ),
            controls.slider("smoothing", "Smoothing", tooltip, 5, 0.5, 30),
            controls.model(),
        ]

    def rare(self) -> Sequence[Any]:
        tooltip = "Detail finer than this many pixels is each plane's own."
        return [controls.dark(), controls.Automatic("reach", "Reach", tooltip)]

    def arguments(self) -> dict[str, Any]:
        arguments = super().arguments()
        if (stack := arguments["stack"]).ndim < 3:
            raise ValueError(f"{stack.name!r} is a single plane; choose a stack.")
        return arguments | {"axes": None}  # Its planes lie across that axis, whatever is on screen.
