"""Noticing that a widget has left the screen. napari closes a dock without telling its content."""

from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QEvent, QObject


class CloseWatcher(QObject):
    """Calls `hidden` when the widget is hidden, and `closed` when it or its window closes."""

    def __init__(self, widget: Any, hidden: Callable[[], None], closed: Callable[[], None]) -> None:
        super().__init__(widget)
        self._hidden, self._closed = hidden, closed
        widget.installEventFilter(self)

    def eventFilter(self, watched: Any, event: Any) -> bool:  # noqa: N802
        kind = event.type()
        if kind == QEvent.Type.Close:
            self._closed()
        elif kind == QEvent.Type.Hide and not event.spontaneous() and watched is self.parent():
            self._hidden()
        elif kind == QEvent.Type.ParentChange:
            if watched.parent() is not None:
                watched.window().installEventFilter(self)  # The dock, and in turn the main window.
            elif watched is self.parent():
                self._closed()
        return False
