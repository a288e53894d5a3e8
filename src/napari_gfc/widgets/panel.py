"""The layout of a widget: its settings, the buttons under them, and what is folded away."""

from collections.abc import Sequence
from typing import Any

from qtpy.QtCore import QEvent, QObject, QSize, Qt
from qtpy.QtWidgets import QFrame, QPushButton, QScrollArea, QVBoxLayout, QWidget


class Panel(QScrollArea):
    """It scrolls when short of height, so that open widgets never push the window off screen."""

    def __init__(self, shown: Sequence[Any], folded: Any) -> None:
        super().__init__()
        self._content = QWidget()
        self._folded, self.more = folded, QPushButton()
        self.more.setCheckable(True)
        self.more.setStyleSheet("text-align: left; background: none")
        self.more.toggled.connect(self._unfold)
        column = QVBoxLayout(self._content)
        column.setContentsMargins(4, 4, 4, 4)
        for member in shown:
            column.addWidget(member.native)
        column.addWidget(self.more)
        column.addWidget(folded.native)
        column.addStretch()
        self._unfold(False)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setWidgetResizable(True)
        self.setWidget(self._content)

    def _unfold(self, shown: bool) -> None:
        self.more.setText(f"{'▾' if shown else '▸'} More options and recipes")
        self._folded.visible = shown

    def sizeHint(self) -> QSize:  # noqa: N802
        return QSize(self.minimumSizeHint().width(), self._content.sizeHint().height())

    def minimumSizeHint(self) -> QSize:  # noqa: N802
        own = super().minimumSizeHint()
        bar = self.verticalScrollBar()
        width = self._content.minimumSizeHint().width() + (bar.sizeHint().width() if bar else 0)
        return QSize(width + 2 * self.frameWidth(), own.height())

    def eventFilter(self, watched: QObject | None, event: Any) -> bool:  # noqa: N802
        if event.type() == QEvent.Type.LayoutRequest:  # The content wants another size.
            self.updateGeometry()
        return super().eventFilter(watched, event)
