"""The strip of tools, by group."""

import html
import textwrap
from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QFrame, QGridLayout, QLabel, QToolButton

from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.catalogue.tools import GROUPS, Tool
from napari_gfc.widgets.editor.style import icon_button, styled

_COLUMNS = 2
_ICON_SIDE = 22
_CAPTION_LETTERS = 10  # On a line.


def declared_tools() -> dict[str, Tool]:
    """Every edit's tools by their titles, in the strip's order."""
    tools = [tool for operation in OPERATIONS.values() for tool in operation.all_tools]
    tools.sort(key=lambda tool: (list(GROUPS).index(tool.group), tool.rank))
    return {tool.title: tool for tool in tools}


class Toolbox(QFrame):
    """A button for each tool, of which at most one is down."""

    chosen = Signal(str)

    def __init__(self) -> None:
        super().__init__()
        styled(self, "toolbox")
        self.tools = declared_tools()
        self.buttons: dict[str, QToolButton] = {}
        grid, row = QGridLayout(self), 0
        grid.setContentsMargins(0, 0, 4, 0)
        grid.setSpacing(1)
        for group, title in GROUPS.items():
            caption = styled(QLabel(textwrap.fill(title, _CAPTION_LETTERS)), "caption")
            caption.setAlignment(Qt.AlignmentFlag.AlignHCenter)
            caption.setContentsMargins(0, 5, 0, 0)
            grid.addWidget(caption, row, 0, 1, _COLUMNS, Qt.AlignmentFlag.AlignHCenter)
            for place, tool in enumerate(e for e in self.tools.values() if e.group == group):
                cell = row + 1 + place // _COLUMNS, place % _COLUMNS
                grid.addWidget(self._button(tool), *cell, Qt.AlignmentFlag.AlignHCenter)
            row = grid.rowCount()
        grid.setRowStretch(row, 1)

    def show_chosen(self, title: str) -> None:
        """Put this tool's button down, and the others up."""
        for name, button in self.buttons.items():
            button.setChecked(name == title)

    def _button(self, tool: Tool) -> QToolButton:
        tooltip = f"<b>{html.escape(tool.title)}</b><br>{html.escape(tool.hint)}"
        button = self.buttons[tool.title] = icon_button(tool.icon, tooltip, side=_ICON_SIDE)
        button.setAccessibleName(tool.title)
        button.setCheckable(True)
        button.clicked.connect(self._clicked)
        return button

    def _clicked(self) -> None:
        button: Any = self.sender()
        self.chosen.emit(button.accessibleName())
