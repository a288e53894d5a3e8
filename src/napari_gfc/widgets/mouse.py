"""How controls answer the mouse: the wheel scrolls the dock, and a double click resets."""

from typing import Any

from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QApplication,
    QComboBox,
    QLabel,
    QScrollArea,
    QSlider,
    QWidget,
)

_TURNED_BY_WHEEL = (QSlider, QAbstractSpinBox, QComboBox)


class _WheelGuard(QObject):
    def eventFilter(self, watched: Any, event: Any) -> bool:  # noqa: N802
        if event.type() != QEvent.Type.Wheel or watched.hasFocus():
            return False
        area = watched.parentWidget()
        while area is not None and not isinstance(area, QScrollArea):
            area = area.parentWidget()
        if area is not None:
            QApplication.sendEvent(area.verticalScrollBar(), event)
        event.accept()
        return True


def guard_wheel(root: Any) -> None:
    """Let the wheel change the controls in `root` only while they have the focus."""
    guard: Any = root.findChild(_WheelGuard) or _WheelGuard(root)
    for control in (root, *root.findChildren(QWidget)):
        if isinstance(control, _TURNED_BY_WHEEL):
            control.setFocusPolicy(Qt.FocusPolicy.StrongFocus)  # The wheel would give it too.
            control.installEventFilter(guard)


class ResetLabel(QLabel):
    """A control's label. A double click on it gives the control the value `start` again."""

    def __init__(self, control: Any) -> None:
        super().__init__(control.label)
        self.control, self.start = control, control.value
        self.setToolTip("Double-click to reset.")

    def mouseDoubleClickEvent(self, _: Any) -> None:  # noqa: N802
        self.control.value = self.start
