"""The pages that have no tool: opening an image, choosing a tool, and the list of keys."""

from typing import Any

from npe2 import PluginManager
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QFormLayout, QLabel, QPushButton, QVBoxLayout, QWidget

from napari_gfc.widgets import keys
from napari_gfc.widgets.editor.style import box, styled, text


def samples() -> dict[str, str]:
    """The key of each sample, by its title."""
    offered = PluginManager.instance().get_manifest("napari-gfc").contributions.sample_data
    return {each.display_name: each.key for each in offered or ()}


class Welcome(QWidget):
    """What shows while no image is open."""

    sample_chosen = Signal(str)

    def __init__(self) -> None:
        super().__init__()
        self.open = styled(QPushButton("Open an image…"), "main")
        self.samples = {title: styled(QPushButton(title), "link") for title in samples()}
        for button in self.samples.values():
            button.clicked.connect(self._clicked)
        column = QVBoxLayout(self)
        column.setContentsMargins(16, 16, 16, 8)
        column.addWidget(text("Nothing to edit yet", "heading"))
        column.addWidget(text("Open a photograph or a stack, or drop one on the window.", "hint"))
        column.addWidget(box(self.open, None, across=True, rim=2))
        column.addSpacing(8)
        column.addWidget(text("Or try a sample", "hint"))
        column.addWidget(box(*self.samples.values(), gap=0))
        column.addStretch()

    def _clicked(self) -> None:
        button: Any = self.sender()
        self.sample_chosen.emit(samples()[button.text()])


def first_steps() -> QWidget:
    """What shows until a tool is chosen."""
    words = (
        "Choose a tool on the left. Point at one to see what it does.",
        "Edits go into a copy, so your original stays as it is.",
        "History lists every step, and can change any of them later.",
    )
    lines = (text(each, "hint") for each in words)
    return box(text("Choose a tool", "heading"), *lines, None, gap=8, rim=8)


def key_list() -> QWidget:
    """The keys, as this system writes them."""
    form = QFormLayout(whole := QWidget())
    form.setContentsMargins(12, 12, 12, 12)
    form.setLabelAlignment(Qt.AlignmentFlag.AlignRight)
    form.setHorizontalSpacing(12)
    for key, effect in keys.listed():
        form.addRow(styled(QLabel(key), "key"), QLabel(effect))
    return whole
