"""Showing an image as it was before its edits."""

from collections.abc import Sequence

from napari.layers import Layer

from napari_gfc.layers.workspace import Workspace


class Comparison:
    """Shows the first version of some layers in the place of the later ones, until `end`."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._flipped: list[Layer] = []

    def start(self, layers: Sequence[Layer]) -> bool:
        """Show the originals, and return whether there are any."""
        self.end()
        families = [family for e in layers if len(family := self._workspace.family(e)) > 1]
        for original, *later in families:
            shown = [each for each in later if each.visible]
            self._flipped += shown if original.visible or not shown else [original, *shown]
        for layer in self._flipped:
            layer.visible = not layer.visible
        return bool(families)

    def end(self) -> None:
        """Show what showed before."""
        while self._flipped:
            layer = self._flipped.pop()
            layer.visible = not layer.visible
