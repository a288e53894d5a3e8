"""A widget as a page of the Editor, without the controls that the Editor has for all of them."""

import contextlib
import math
import pkgutil
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from magicgui import widgets
from napari.layers import Image, Layer
from qtpy.QtCore import QTimer, Signal
from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_gfc.catalogue.tools import Tool
from napari_gfc.recipes.format import KEY
from napari_gfc.widgets.choices import LayerChoice
from napari_gfc.widgets.editor.presets import Presets
from napari_gfc.widgets.editor.style import box, styled, text
from napari_gfc.widgets.status import Status

if TYPE_CHECKING:  # It is imported with the first tool, so that the Editor opens sooner.
    from napari_gfc.widgets.dock import Dock

# The names of the controls that the Editor has once for all pages, and that only its History has.
_EDITORS_OWN = ("all_channels", "in_place", "before", "undo", "redo", "save_image", "cancel")
_HISTORYS_OWN = ("save", "replay", "copy", "methods")
_NO_SETTINGS = ("progress", "plotted")  # These change what is shown, and not the edit.
_SETTINGS = (widgets.bases.RangedWidget, widgets.ComboBox, widgets.CheckBox, widgets.LineEdit)


class Page(QWidget):
    """A tool's name and presets, its widget, and under that its Apply, which never scrolls."""

    image_chosen = Signal(object)
    """The widget has chosen another image to edit."""

    def __init__(self, tool: Tool, viewer: Any, status: Status) -> None:
        super().__init__()
        self.tool, self._is_open = tool, False
        self._wants_preview: bool | None = None  # Until the user says, it is on if it is quick.
        self.widget: Dock = pkgutil.resolve_name(f"napari_gfc.widgets.{tool.widget}")(viewer)
        widget, controls = self.widget, self.widget.controls
        widget.in_editor = True
        widget.status.forward_to(status)
        hidden = self._hide_controls()
        self._previews = bool(tool.quick_up_to) and "apply" in controls
        inputs = [
            control
            for name, control in controls.items()
            if isinstance(control, _SETTINGS) and name not in (*hidden, *_NO_SETTINGS)
            if not (name == "preview" and "apply" in controls)
        ]
        self._settings = [each for each in inputs if not isinstance(each, LayerChoice)]
        self.presets = Presets(tool.presets, controls) if tool.presets else None
        if self.presets and tool.start:
            self.presets.choose(tool.start)
            widget.panel.reset_to_present(*self._settings)
        self._lay_out()
        self._timer = QTimer(self)  # The layer list must not be changed while it is changing.
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._start_preview)
        widget.main_choice.changed.connect(self._main_changed)
        if self._previews:
            controls["preview"].native.clicked.connect(self._preview_clicked)
            for control in inputs:
                control.changed.connect(self._setting_changed)

    @property
    def settled(self) -> bool:
        return self.widget.settled and not self._timer.isActive()

    def open(self, image: Image | None, *, all_channels: bool) -> None:
        """Take the tool up, on this image."""
        self._is_open = True
        self.set_image(image, all_channels=all_channels)
        self._main_changed()
        self._start_preview()
        self.widget.activate()

    def leave(self) -> None:
        """Put the tool down. Its settings stay, and so does work that it has started."""
        self._is_open = False
        self.widget.deactivate()

    def set_image(self, image: Image | None, *, all_channels: bool) -> None:
        """Edit this image, unless the tool has it as another of its inputs, or has made it."""
        widget = self.widget
        if (switch := widget.controls.get("all_channels")) is not None:
            switch.value = all_channels
        if image is not None and not (self.uses(image) or self._has_made(image)):
            widget.edit(image)

    def uses(self, layer: Layer) -> bool:
        """Whether the layer is one of the tool's inputs, other than the main one."""
        main, controls = self.widget.main_choice, self.widget.controls.values()
        choices = (e for e in controls if isinstance(e, LayerChoice) and e is not main)
        return layer is not main.value and any(each.value is layer for each in choices)

    def values(self) -> dict[str, Any]:
        """The settings, by the names of their controls."""
        return {control.name: control.value for control in self._settings}

    def set_values(self, values: Mapping[str, Any]) -> None:
        """Set the controls to earlier `values`, as far as those are still on offer."""
        for control in self._settings:
            if control.name in values:
                with contextlib.suppress(ValueError):
                    control.value = values[control.name]

    def _has_made(self, layer: Layer) -> bool:
        """Whether the layer is the tool's result, and not a new version of its image."""
        operation, recipe = getattr(self.widget, "operation", None), layer.metadata.get(KEY)
        if operation is None or operation.yields == "intensities" or not isinstance(recipe, dict):
            return False
        return bool(recipe.get("operation") == operation.name)

    def _hide_controls(self) -> list[str]:
        widget, fixed = self.widget, self.tool.fixed or {}
        for name, value in fixed.items():
            widget.controls[name].value = value
        hidden = [*_EDITORS_OWN, *fixed, *(_HISTORYS_OWN if self.tool.hint else ())]
        if not widget.chooses_its_images:
            hidden.append(widget.main_choice.name)
        for name in widget.controls.keys() & hidden:
            widget.panel.show_row(widget.controls[name], False, "editor")
        widget.panel.pack()
        return hidden

    def _lay_out(self) -> None:
        tool, controls, take = self.tool, self.widget.controls, self.widget.panel.take
        column = QVBoxLayout(self)
        column.setContentsMargins(4, 4, 0, 4)
        column.setSpacing(2)
        if tool.hint:
            heading = text(tool.title, "heading"), text(tool.hint, "hint")
            column.addWidget(box(*heading, gap=0, rim=3))
        if self.presets:
            column.addWidget(self.presets)
        column.addWidget(self.widget.native, 1)
        column.addWidget(box(styled(take(controls["note"]), "hint"), rim=3))
        if "apply" in controls:
            buttons = [styled(take(controls[e]), "beside") for e in controls.keys() & {"remove"}]
            buttons.append(styled(take(controls["apply"]), "main"))
            column.addWidget(box(take(controls["preview"]), None, *buttons, across=True, rim=3))

    def _main_changed(self, _: Any = None) -> None:
        main = self.widget.main_choice.value
        if self._is_open and self.widget.chooses_its_images and isinstance(main, Image):
            self.image_chosen.emit(main)
        if self._is_open and self.widget.live.on and not self._should_preview():
            self.widget.stop_preview()

    def _preview_clicked(self, on: bool) -> None:
        self._wants_preview = on

    def _setting_changed(self, _: Any = None) -> None:
        """Apply ends the preview, and the next change starts it again."""
        if not self.widget.workspace.is_changing and not self.widget.applier.worker.is_finishing:
            self._timer.start(0)

    def _start_preview(self) -> None:
        if self._is_open and self._previews and self._should_preview():
            self.widget.controls["preview"].value = True

    def _should_preview(self) -> bool:
        main = self.widget.main_choice.value
        if self._wants_preview is not None or not (self._previews and isinstance(main, Image)):
            return self._wants_preview is not False
        shape, operation = (
            main.level_shapes[0][: main.ndim],
            getattr(self.widget, "operation", None),
        )
        pixels = math.prod(map(int, shape if operation and operation.reads_stack else shape[-2:]))
        return pixels * len(self.widget.chosen_channels()) <= self.tool.quick_up_to * 1e6
