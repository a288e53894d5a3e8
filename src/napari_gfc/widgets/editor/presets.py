"""Named settings of a tool, as a row of buttons."""

from collections.abc import Mapping
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QGridLayout, QPushButton, QWidget

from napari_gfc.widgets.editor.style import styled

_LETTERS_IN_A_ROW = 30


class Presets(QWidget):
    """A button for each preset. The one that the controls agree with is down."""

    def __init__(self, presets: Mapping[str, Mapping[str, Any]], controls: Mapping[str, Any]):
        super().__init__()
        self._controls = {name: controls[name] for each in presets.values() for name in each}
        starts = {name: control.value for name, control in self._controls.items()}
        self._values = {title: starts | dict(values) for title, values in presets.items()}
        self.buttons = {title: styled(QPushButton(title), "preset") for title in presets}
        grid = QGridLayout(self)
        grid.setContentsMargins(4, 2, 4, 2)
        grid.setSpacing(4)
        columns = len(presets) if len("".join(presets)) <= _LETTERS_IN_A_ROW else 2
        for place, button in enumerate(self.buttons.values()):
            button.setCheckable(True)
            button.setFocusPolicy(Qt.FocusPolicy.TabFocus)
            button.clicked.connect(self._clicked)
            grid.addWidget(button, *divmod(place, columns))
        for control in self._controls.values():
            control.changed.connect(self.show_match)
        self.show_match()

    def show_match(self, _: Any = None) -> None:
        for title, values in self._values.items():
            pairs = ((self._controls[name].value, value) for name, value in values.items())
            self.buttons[title].setChecked(all(_agree(*pair) for pair in pairs))

    def choose(self, title: str) -> None:
        """Set the controls to a preset."""
        for name, value in self._values[title].items():
            self._controls[name].value = value
        self.show_match()

    def _clicked(self) -> None:
        button: Any = self.sender()
        self.choose(button.text())


def _agree(shown: Any, wanted: Any) -> bool:
    """A slider holds a number only to its last digit."""
    return bool(abs(shown - wanted) < 1e-6 if isinstance(shown, float) else shown == wanted)
