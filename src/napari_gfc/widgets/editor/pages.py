"""A widget as a page of the Editor, without the controls that the Editor has for all of them."""

import math
import pkgutil
from typing import Any

from magicgui import widgets
from napari.layers import Image, Layer
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_gfc.catalogue.tools import Tool
from napari_gfc.recipes.format import KEY
from napari_gfc.widgets.choices import LayerChoice
from napari_gfc.widgets.dock import Dock
from napari_gfc.widgets.editor.presets import Presets
from napari_gfc.widgets.editor.style import box, styled, text
from napari_gfc.widgets.status import Status

_EDITORS_OWN = ("all_channels", "in_place", "before", "undo", "redo", "save_image", "cancel")
_SETTINGS = (widgets.bases.RangedWidget, widgets.ComboBox, widgets.CheckBox, widgets.LineEdit)


class Page(QWidget):
    """A tool's name and presets, its widget, and under that its Apply, which never scrolls."""

    image_chosen = Signal(object)
    """The widget has chosen another image to edit."""

    def __init__(self, tool: Tool, viewer: Any, status: Status) -> None:
        super().__init__()
        self.tool, self._wants_preview, self._is_open = tool, None, False
        self.widget: Dock = pkgutil.resolve_name(f"napari_gfc.widgets.{tool.widget}")(viewer)
        widget, controls = self.widget, self.widget.controls
        widget.status.forward_to(status)
        widget.panel.pack()
        for name, value in (tool.fixed or {}).items():
            controls[name].value = value
        hidden = [*_EDITORS_OWN, *(tool.fixed or {})]
        if not widget.chooses_its_images:
            hidden.append(widget.main_choice.name)
        for name in controls.keys() & hidden:
            widget.panel.show_row(controls[name], False, "editor")
        self.settings = {
            name: control
            for name, control in controls.items()
            if isinstance(control, _SETTINGS) and not isinstance(control, LayerChoice)
            if name not in hidden and not (name == "preview" and "apply" in controls)
        }
        self.presets = Presets(tool.presets, controls) if tool.presets else None
        self._lay_out()
        widget.main_choice.changed.connect(self._main_changed)
        if tool.quick_up_to and "apply" in controls:
            controls["preview"].native.clicked.connect(self._preview_clicked)
            for control in controls.values():
                if isinstance(control, LayerChoice) or control.name in self.settings:
                    control.changed.connect(self._setting_changed)

    def open(self, image: Image | None, all_channels: bool) -> None:
        """Take the tool up, on this image."""
        self._is_open = True
        self.set_image(image, all_channels)
        self._main_changed()
        self.widget.activate()
        self._start_preview()

    def leave(self) -> None:
        """Put the tool down. Its settings stay, and so does work that it has started."""
        self._is_open = False
        self.widget.deactivate()

    def set_image(self, image: Image | None, all_channels: bool) -> None:
        """Edit this image, unless the tool has it as another of its inputs, or has made it."""
        widget = self.widget
        if (switch := widget.controls.get("all_channels")) is not None:
            switch.value = all_channels
        if image is not None and not (self.uses(image) or self._has_made(image)):
            was_open, self._is_open = self._is_open, False  # This is no change of a setting.
            widget.edit(image)
            self._is_open = was_open

    def uses(self, layer: Layer) -> bool:
        """Whether the layer is one of the tool's inputs, other than the main one."""
        widget = self.widget
        choices = (each for each in widget.controls.values() if isinstance(each, LayerChoice))
        return any(each.value is layer and each is not widget.main_choice for each in choices)

    def _has_made(self, layer: Layer) -> bool:
        """Whether the layer is the tool's result, and not a new version of its image."""
        operation, recipe = getattr(self.widget, "operation", None), layer.metadata.get(KEY)
        is_own = (
            operation and isinstance(recipe, dict) and recipe.get("operation") == operation.name
        )
        return bool(is_own and operation and operation.yields != "intensities")

    def _lay_out(self) -> None:
        tool, controls = self.tool, self.widget.controls
        column = QVBoxLayout(self)
        column.setContentsMargins(4, 4, 0, 4)
        column.setSpacing(2)
        if tool.hint:
            column.addWidget(
                box(text(tool.title, "heading"), text(tool.hint, "hint"), gap=0, rim=2)
            )
        if self.presets:
            column.addWidget(self.presets)
        column.addWidget(self.widget.native, 1)
        take = self.widget.panel.take
        column.addWidget(styled(take(controls["note"]), "hint"))
        if "apply" in controls:
            others = [styled(take(controls[e]), "beside") for e in controls.keys() & {"remove"}]
            apply = styled(take(controls["apply"]), "main")
            column.addWidget(
                box(take(controls["preview"]), None, *others, apply, across=True, rim=2)
            )

    def _main_changed(self, _: Any = None) -> None:
        main = self.widget.main_choice.value
        if self._is_open and self.widget.chooses_its_images and isinstance(main, Image):
            self.image_chosen.emit(main)

    def _preview_clicked(self, on: bool) -> None:
        self._wants_preview = on

    def _setting_changed(self, _: Any = None) -> None:
        """Apply ends the preview, and the next change starts it again."""
        if self._is_open and not self.widget.workspace.is_changing:
            self._start_preview()

    def _start_preview(self) -> None:
        if self.tool.quick_up_to and "apply" in self.widget.controls:
            wanted = self._is_quick() if self._wants_preview is None else self._wants_preview
            self.widget.controls["preview"].value |= wanted

    def _is_quick(self) -> bool:
        main = self.widget.main_choice.value
        if not isinstance(main, Image):
            return True
        shape = main.level_shapes[0][: main.ndim]
        pixels = math.prod(map(int, shape[-2:])) * len(self.widget.chosen_channels())
        return pixels <= self.tool.quick_up_to * 1e6
