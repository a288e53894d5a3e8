"""The widget "Remove seams"."""

from collections.abc import Sequence
from typing import Any

from napari_gfc.layers.calls import Call
from napari_gfc.widgets import controls
from napari_gfc.widgets.base import EditWidget


class SeamsWidget(EditWidget):
    """Repairs a stitched mosaic."""

    operation = "remove_seams"

    def common(self) -> Sequence[Any]:
        return [
            self.layer("image", "Mosaic", "The stitched image."),
            self.layer("tiles", "Tiles", "One label for each tile.", "Find them"),
            self.button(
                "find_tiles",
                "Find tiles",
                "Add the tiles as labels, to check and correct.",
                self.find_tiles,
            ),
            controls.switch(
                "shading", "Remove shading too", "The vignetting that all tiles share.", True
            ),
            controls.model(),
        ]

    def rare(self) -> Sequence[Any]:
        tooltip = "The pixels from one tile to the next, if you know them."
        spread = "Spread each step over this many pixels, instead of levelling whole tiles."
        return [
            controls.Automatic("pitch", "Tile pitch", tooltip, decimals=1),
            controls.dark(),
            controls.Automatic("reach", "Reach", spread, "whole tiles"),
        ]

    def arguments(self) -> dict[str, Any]:
        arguments = super().arguments()
        pitch = arguments.pop("pitch")
        return arguments | {"tiles": arguments["tiles"] or pitch}

    def find_tiles(self) -> None:
        arguments = self.arguments()
        pitch = self.controls["pitch"].argument
        call = Call(
            "find_tiles", {"image": arguments["image"], "axes": arguments["axes"], "pitch": pitch}
        )
        self.applier.start(call, self.controls["tiles"].prefer)
