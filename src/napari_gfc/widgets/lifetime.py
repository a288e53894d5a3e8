"""A widget's arrival in the window and its leaving, of which napari tells it nothing."""

from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QEvent, QObject, QTimer
from qtpy.QtWidgets import QDockWidget, QMainWindow

_OURS = "napari_gfc_dock"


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


class TabJoiner(QObject):
    """Once napari has docked the widget, makes it a tab beside our other docks, and raises it."""

    def __init__(self, widget: Any) -> None:
        super().__init__(widget)
        timer = QTimer(self)
        timer.setSingleShot(True)
        timer.timeout.connect(self._join)
        timer.start(0)

    def _join(self) -> None:
        widget: Any = self.parent()
        dock = widget.parentWidget()
        window: Any = None if dock is None else dock.parent()
        if not (isinstance(dock, QDockWidget) and isinstance(window, QMainWindow)):
            return
        area = window.dockWidgetArea(dock)
        others = [
            each
            for each in window.findChildren(QDockWidget)
            if each.property(_OURS) and not (each.isHidden() or each.isFloating())
            if window.dockWidgetArea(each) == area
        ]
        dock.setProperty(_OURS, True)
        if others and not (dock.isFloating() or window.tabifiedDockWidgets(dock)):
            window.tabifyDockWidget(others[0], dock)
            dock.show()
            dock.raise_()
