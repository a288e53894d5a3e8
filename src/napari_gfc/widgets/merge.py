"""The widget "Merge edges (GDM)"."""

from collections.abc import Sequence
from typing import Any

from napari_gfc.layers.calls import Call
from napari_gfc.widgets import controls
from napari_gfc.widgets.base import EditWidget


class MergeWidget(EditWidget):
    """Raises the contrast between objects, and lowers the texture within them."""

    operation = "merge_edges"

    def common(self) -> Sequence[Any]:
        return [
            self.layer("image", "Image", "The layer to edit."),
            self.layer("edges", "Edges", "An edge map, or labels for their boundaries.", "Detect"),
            self.mask(),
            controls.slider(
                "alpha", "Edge weight α", "0 keeps the image; 1 keeps only edges.", 0.5
            ),
            controls.solve(),
            controls.row(
                controls.switch("paint", "Painting effect", "Thin the edges, for flat colours."),
                self.button(
                    "add_edges",
                    "Add edge map",
                    "Add the detected edges as a layer.",
                    self.add_edges,
                ),
            ),
        ]

    def rare(self) -> Sequence[Any]:
        return [controls.detector(), controls.method(), controls.reach(), *controls.selection()]

    def add_edges(self) -> None:
        """Detect the edges once, for every later Apply to use."""
        arguments = self.arguments()
        call = Call(
            "detect_edges", {name: arguments[name] for name in ("image", "detector", "axes")}
        )
        self.applier.start(call, self.controls["edges"].prefer)
