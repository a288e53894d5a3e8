"""The layout of a widget: its settings, the buttons under them, and what is folded away."""

from collections.abc import Sequence
from typing import Any

from magicgui import widgets
from qtpy.QtCore import QEvent, QObject, QSize, Qt
from qtpy.QtWidgets import (
    QComboBox,
    QFormLayout,
    QFrame,
    QPushButton,
    QScrollArea,
    QVBoxLayout,
    QWidget,
)

from napari_gfc.widgets.mouse import ResetLabel, guard_wheel

CLOSE_SPACING = 3  # Pixels between rows, where room is short.
_UNLABELLED = (
    widgets.CheckBox,
    widgets.PushButton,
    widgets.Label,
    widgets.ProgressBar,
    widgets.Select,
)


class Panel(QScrollArea):
    """A column of controls. It scrolls, so that open widgets never push the window off screen."""

    def __init__(self, shown: Sequence[Any], folded: Sequence[Any]) -> None:
        super().__init__()
        self._rare = [control.native for control in folded]
        self._content, self._folded, self.more = QWidget(), form_of(folded), QPushButton()
        self._reasons_to_hide: dict[QWidget, set[str]] = {}
        rows = (each for each in (*shown, *folded) if isinstance(each, widgets.Container))
        self._rows = {member.native: row for row in rows for member in row}
        self.more.setCheckable(True)
        self.more.setStyleSheet("text-align: left; background: none")
        self.more.toggled.connect(self._unfold)
        column = QVBoxLayout(self._content)
        column.setContentsMargins(4, 4, 4, 4)
        for part in (form_of(shown), self.more, self._folded):
            column.addWidget(part)
        column.addStretch()
        self._unfold(False)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setWidgetResizable(True)
        self.setWidget(self._content)
        guard_wheel(self)

    def show_row(self, control: Any, shown: bool, reason: str = "") -> bool:
        """Show or hide a control and its label. It shows while there is no reason to hide it.

        A row of several controls goes with the last of them. Returns whether this call added or
        removed `reason`.
        """
        reasons = self._reasons_to_hide.setdefault(control.native, set())
        if (reason not in reasons) == shown:
            return False
        reasons ^= {reason}
        form = control.native.parent().layout()
        label = form.labelForField(control.native) if isinstance(form, QFormLayout) else None
        for part in label, control.native:
            if part is not None:
                part.setVisible(not reasons)
        self._hide_if_empty(control)
        self.more.setVisible(any(not self._reasons_to_hide.get(each) for each in self._rare))
        return True

    def take(self, control: Any) -> QWidget:
        """Give up a control, to be laid out elsewhere."""
        self._reasons_to_hide.setdefault(control.native, set()).add("taken")
        self._hide_if_empty(control)
        return control.native

    def reset_to_present(self, *controls: Any) -> None:
        """Let a double click on these controls' labels give them the values that they have now."""
        for label in self.findChildren(ResetLabel):
            if any(label.control is each for each in controls):
                label.start = label.control.value

    def pack(self) -> None:
        """Set the rows closer together, and let long entries of lists be cut short."""
        for choice in self.findChildren(QComboBox):
            choice.setSizeAdjustPolicy(
                QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
            )
            choice.setMinimumContentsLength(5)
        for form in self.findChildren(QFormLayout):
            form.setVerticalSpacing(CLOSE_SPACING)

    def _hide_if_empty(self, control: Any) -> None:
        if (row := self._rows.get(control.native)) is not None:
            shown = any(not self._reasons_to_hide.get(each.native) for each in row)
            self.show_row(row, shown, "empty")

    def _unfold(self, shown: bool) -> None:
        self.more.setText(f"{'▾' if shown else '▸'} More options")
        self._folded.setVisible(shown)

    def sizeHint(self) -> QSize:  # noqa: N802
        return QSize(self.minimumSizeHint().width(), self._content.sizeHint().height())

    def minimumSizeHint(self) -> QSize:  # noqa: N802
        bar = self.verticalScrollBar()
        width = self._content.minimumSizeHint().width() + (bar.sizeHint().width() if bar else 0)
        return QSize(width + 2 * self.frameWidth(), 2 * self.fontMetrics().height())

    def eventFilter(self, watched: QObject | None, event: Any) -> bool:  # noqa: N802
        if event.type() == QEvent.Type.LayoutRequest:  # The content wants another size.
            self.updateGeometry()
        return super().eventFilter(watched, event)


def form_of(controls: Sequence[Any], spacing: int = -1) -> QWidget:
    """Controls one above the other, with their labels in a column."""
    form = QFormLayout(whole := QWidget())
    form.setContentsMargins(0, 0, 0, 0)
    form.setVerticalSpacing(spacing)  # −1 leaves it to the style.
    form.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    for control in controls:
        if isinstance(control, _UNLABELLED) or not control.label:
            form.addRow(control.native)
        elif isinstance(control, widgets.bases.RangedWidget):
            form.addRow(ResetLabel(control), control.native)
        else:
            form.addRow(control.label, control.native)
    return whole
