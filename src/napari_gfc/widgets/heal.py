"""The widget "Heal"."""

from collections.abc import Sequence
from typing import Any

from napari_gfc.widgets import controls
from napari_gfc.widgets.base import EditWidget


class HealWidget(EditWidget):
    """Fills a mask from its surroundings."""

    operation = "heal"
    suggested = ("image", "mask")

    def common(self) -> Sequence[Any]:
        return [
            self.layer("image", "Image", "The layer to repair."),
            self.mask("What lies under it is filled from around it.", "None yet"),
            controls.solve(),
        ]

    def rare(self) -> Sequence[Any]:
        return controls.selection()

    def arguments(self) -> dict[str, Any]:
        arguments = super().arguments()
        if arguments["mask"] is None:
            raise ValueError("Choose a mask, or press “New mask” and paint over the flaws.")
        return arguments
