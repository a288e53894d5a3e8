"""The widget "Threshold gradient"."""

from collections.abc import Sequence
from typing import Any

from napari_gfc.widgets import controls
from napari_gfc.widgets.base import EditWidget


class ThresholdWidget(EditWidget):
    """Flattens texture and keeps outlines."""

    operation = "threshold_gradient"

    def common(self) -> Sequence[Any]:
        tooltip = "Weaker gradients go. It is a fraction of the layer's contrast limits."
        return [
            self.layer("image", "Image", "The layer to flatten."),
            self.mask(),
            controls.slider("threshold", "Threshold", tooltip, 0.1, high=0.5),
            controls.solve(),
        ]

    def rare(self) -> Sequence[Any]:
        return [controls.method(), controls.reach(), *controls.selection()]
