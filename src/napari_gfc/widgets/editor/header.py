"""The top of the Editor: the image, and the buttons that are always in sight."""

from typing import Any

from qtpy.QtWidgets import QToolButton, QVBoxLayout, QWidget

from napari_gfc.layers.workspace import REDO_KEY, UNDO_KEY, Workspace
from napari_gfc.widgets import controls
from napari_gfc.widgets.choices import LayerChoice
from napari_gfc.widgets.editor.style import box, icon_button
from napari_gfc.widgets.keys import BEFORE_KEY, SAVE_KEY, in_words
from napari_gfc.widgets.mouse import guard_wheel
from napari_gfc.widgets.status import without_markup


class Header(QWidget):
    """It only shows things; the Editor connects them."""

    def __init__(self, image: LayerChoice) -> None:
        super().__init__()
        self.image, self.all_channels = image, controls.all_channels()
        self.all_channels.value = True
        self.image.native.setPlaceholderText("No image")
        self.undo, self.redo = icon_button("undo", "", "Undo"), icon_button("redo", "", "Redo")
        before = (
            f"Show the image without the preview, or else the original ({in_words(BEFORE_KEY)})."
        )
        self.before = icon_button("before", before, "Before")
        self.before.setCheckable(True)
        save = f"Save the image with all its channels and its history ({in_words(SAVE_KEY)})."
        self.save = icon_button("save", save, "Save")
        self.file = icon_button("menu", "Open, save as, export, and more.", "File")
        self.file.setPopupMode(QToolButton.ToolButtonPopupMode.InstantPopup)
        top: Any = box(self.image.native, self.all_channels.native, across=True, gap=8)
        top.layout().setStretch(0, 1)
        buttons = self.undo, self.redo, self.before, None, self.save, self.file
        column = QVBoxLayout(self)
        column.setContentsMargins(2, 2, 2, 0)
        column.setSpacing(2)
        column.addWidget(top)
        column.addWidget(box(*buttons, across=True, gap=2))
        guard_wheel(self)

    def show_state(self, workspace: Workspace) -> None:
        """Enable what can be done, and say what Undo and Redo would do."""
        image = self.image.value
        for part in (self.before, self.save, self.image.native):
            part.setEnabled(image is not None)
        controls.show_channels(
            self.all_channels, [] if image is None else workspace.channels(image)
        )
        self.all_channels.visible = image is not None and len(workspace.channels(image)) > 1
        steps = (self.undo, workspace.undoable, UNDO_KEY), (self.redo, workspace.redoable, REDO_KEY)
        for button, actions, key in steps:
            button.setEnabled(bool(actions))
            what = f": {actions[-1].title}" if actions else ""
            button.setToolTip(without_markup(f"{button.text()}{what} ({in_words(key)})"))
