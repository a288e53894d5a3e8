"""The widget "Heal": a mask, where its texture may come from, and another try."""

from collections.abc import Sequence
from typing import Any

from napari.layers import Layer

from napari_gfc.catalogue.parameters import Role
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.layers.placing import new_mask
from napari_gfc.widgets import controls, retrying
from napari_gfc.widgets.base import EditWidget

_SOURCE_LABEL = 2  # Its colour differs from the mask's.
_OF_TEXTURE = "source", "new_source", "seed", "another"


class HealWidget(EditWidget):
    """Fill a mask from its surroundings."""

    operation = OPERATIONS["heal"]

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self._last = retrying.LastFill(self.workspace, self.applier.worker)
        self.controls["fill"].changed.connect(self.show_what_applies)

    def for_role(self, role: Role) -> list[Any]:
        if role.name != "source":
            return super().for_role(role)
        paint = "Add a Labels layer on which to paint where texture may come from."
        button = self.button("new_source", "Paint", paint, self.new_source)
        row = controls.row(*super().for_role(role), button)
        row.label = role.label
        row.native.layout().setStretch(0, 1)
        return [row]

    def after_actions(self) -> Sequence[Any]:
        return [self.button("another", retrying.LABEL, retrying.TOOLTIP, self.try_another)]

    def arguments(self) -> dict[str, Any]:
        values = super().arguments()
        if not self._may_copy:
            return values | {"source": None, "seed": 0}
        if values["source"] is values["mask"]:
            raise ValueError("“Copy from” is the mask itself; choose another layer, or none.")
        return values

    def new_source(self) -> str:
        """Add an empty layer for `source`, and select the brush."""
        image, mask = self.main_image(), self.controls["mask"].value
        source = new_mask(image, self.viewer.dims, all_planes=self.controls["planes"].value)
        source.name = f"{image.name} source"
        self.viewer.layers.append(source)
        source.selected_label, source.mode = _SOURCE_LABEL, "paint"
        source.brush_size *= 2
        self.controls["source"].value = source
        self.controls["mask"].value = mask
        return "Paint over what the fill may copy."

    def try_another(self) -> None:
        """Take the next seed: for the fill that was just applied, or else in the preview."""
        self.controls["seed"].value += 1
        if self._last.is_latest and not self.controls["preview"].value:
            self._last.replace(self.apply)
        else:
            self.controls["preview"].value = True

    def applied(self, result: Layer) -> None:
        self._last.remember()
        if (source := self.controls["source"].value) is not None:
            source.visible = False

    def show_what_applies(self, *_: Any) -> None:
        super().show_what_applies()
        for name in _OF_TEXTURE:
            self.panel.show_row(self.controls[name], self._may_copy, "fill")

    @property
    def _may_copy(self) -> bool:
        return self.controls["fill"].value in ("auto", "texture")
