"""The Editor's look, in the colours of napari's theme. A widget's ``role`` picks its rule."""

from typing import TypeVar

from napari.utils.theme import get_theme, template
from qtpy.QtCore import QSize, Qt
from qtpy.QtWidgets import QAbstractButton, QBoxLayout, QLabel, QSizePolicy, QToolButton, QWidget

from napari_gfc.widgets.editor.icons import icon

_Widget = TypeVar("_Widget", bound=QWidget)

_SHEET = """
QToolButton { background: transparent; border-radius: 4px; padding: 3px; }
QToolButton:hover { background: {{ foreground }}; }
QToolButton:pressed, QToolButton:checked { background: {{ current }}; }
QToolButton::menu-indicator { image: none; }
QTabWidget::pane { border: 0; border-top: 1px solid {{ foreground }}; border-radius: 0; }
QTabBar { background: transparent; border: 0; }
QTabBar::tab {
    background: transparent; border: 0; border-radius: 0; padding: 4px 12px;
    border-bottom: 2px solid transparent; color: {{ opacity(text, 170) }};
}
QTabBar::tab:selected { border-bottom-color: {{ current }}; color: {{ text }}; }
QProgressBar { border: 0; border-radius: 3px; background: {{ foreground }}; }
QProgressBar::chunk { background: {{ current }}; border-radius: 3px; }
[role="toolbox"] { border-right: 1px solid {{ foreground }}; }
[role="messages"] { border-top: 1px solid {{ foreground }}; }
[role="heading"] { font-weight: bold; font-size: {{ increase(font_size, 3) }}; }
[role="message"] { font-size: {{ font_size }}; }
[role="hint"] { color: {{ opacity(text, 180) }}; font-size: {{ font_size }}; }
[role="caption"] { color: {{ opacity(text, 170) }}; font-size: {{ decrease(font_size, 1) }}; }
[role="key"] { background: {{ foreground }}; border-radius: 3px; padding: 2px 6px; }
QPushButton { border-radius: 3px; }
QPushButton[role="main"] { background: {{ current }}; font-weight: bold; padding: 6px 20px; }
QPushButton[role="main"]:hover { background: {{ lighten(current, 15) }}; }
QPushButton[role="main"]:disabled { background: {{ foreground }}; border: 0; }
QPushButton[role="beside"] { padding: 6px 10px; }
QPushButton[role="preset"] {
    background: {{ foreground }}; border-radius: 9px; padding: 3px 6px; font-size: {{ font_size }};
}
QPushButton[role="preset"]:hover { background: {{ primary }}; }
QPushButton[role="preset"]:checked { background: {{ current }}; }
QPushButton[role="link"] { background: transparent; text-align: left; padding: 3px 8px; }
QPushButton[role="link"]:hover { background: {{ foreground }}; }
"""


def apply_theme(root: QWidget, name: str) -> None:
    """Give `root` the style, and its buttons their icons."""
    theme = get_theme(name)
    root.setStyleSheet(template(_SHEET, **theme.to_rgb_dict()))
    for button in root.findChildren(QAbstractButton):
        if drawing := button.property("drawing"):
            button.setIcon(icon(drawing, theme.text.as_hex()))


def styled(widget: _Widget, role: str) -> _Widget:
    """The widget, which now follows the rule for `role`."""
    widget.setProperty("role", role)
    return widget


def text(words: str, role: str = "") -> QLabel:
    """Plain text that wraps, and so never widens the dock."""
    label = styled(QLabel(words), role)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(True)
    label.setIndent(0)
    label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    return label


def icon_button(drawing: str, tooltip: str, label: str = "", side: int = 18) -> QToolButton:
    """A flat button. It gets its icon from `apply_theme`, and leaves the focus on the picture."""
    button = QToolButton()
    button.setProperty("drawing", drawing)
    button.setIconSize(QSize(side, side))
    button.setToolTip(tooltip)
    button.setFocusPolicy(Qt.FocusPolicy.TabFocus)
    if label:
        button.setText(label)
        button.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
    return button


def box(*parts: QWidget | None, across: bool = False, gap: int = 4, rim: int = 0) -> QWidget:
    """Widgets in a column or `across`, within a margin `rim`. `None` takes up the spare room."""
    whole, directions = QWidget(), QBoxLayout.Direction
    layout = QBoxLayout(directions.LeftToRight if across else directions.TopToBottom, whole)
    layout.setContentsMargins(rim, rim, rim, rim)
    layout.setSpacing(gap)
    for part in parts:
        if part is None:
            layout.addStretch(1)
        else:
            layout.addWidget(part)
    return whole
