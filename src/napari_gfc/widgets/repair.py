"""The widget of a repair, which also shows what it found and can keep its correction."""

from collections.abc import Sequence
from typing import Any

from napari.layers import Layer

from napari_gfc.catalogue.operation import AS_CORRECTION
from napari_gfc.layers.calls import Call, Outcome
from napari_gfc.messages import Found
from napari_gfc.recipes.findings import FOUND
from napari_gfc.widgets.base import EditWidget
from napari_gfc.widgets.findings import Findings


class RepairWidget(EditWidget):
    """An `EditWidget` with plots. They follow the preview, or else the selected result."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.viewer.layers.selection.events.changed.connect(self.show_findings)
        self.workspace.events.changed.connect(self.show_findings)
        self.live.found.connect(self._show_previewed)
        self.show_findings()

    def after_actions(self) -> Sequence[Any]:
        self.findings = Findings(self)
        words = "Add the gain and the offset as a layer, to save or to apply to other images."
        add = self.button("add_correction", "Add the correction", words, self.add_correction)
        return [add, *self.findings.members]

    def add_correction(self) -> None:
        """Find the correction of each chosen channel, and add it as a layer."""

        def keep(outcomes: list[Outcome]) -> list[Layer]:
            self.stop_preview()
            return self.workspace.keep("add the correction", outcomes, in_place=False)

        call = Call(self.operation.name, self.arguments() | {AS_CORRECTION.name: True})
        self.applier.start(self.on_channels(call), keep, self.device)

    def show_findings(self, _: Any = None) -> None:
        """Show what this repair found for the selected layer and its other channels."""
        active = self.viewer.layers.selection.active
        if self.live.on:
            return
        layers = [] if active is None else self.workspace.channels(active)
        named = [(layer.name, found) for layer in layers if (found := self._found_in(layer))]
        self.findings.show(named)

    def _found_in(self, layer: Layer) -> Found | None:
        found = layer.metadata.get(FOUND)
        is_ours = isinstance(found, dict) and found.get("repair") == self.operation.repair
        return found if is_ours else None

    def _show_previewed(self, named: list[tuple[str, Found]]) -> None:
        if self.live.on:
            self.findings.show(named, previewed=True)
        else:
            self.show_findings()
