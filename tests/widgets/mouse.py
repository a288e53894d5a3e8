"""Working a viewer with the events that a mouse and a keyboard would send."""

import numpy as np
from qtpy.QtCore import QEvent, QPoint, QPointF, Qt
from qtpy.QtGui import QKeySequence, QMouseEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication

LEFT, NONE = Qt.MouseButton.LeftButton, Qt.MouseButton.NoButton


def camera_of(viewer):
    return getattr(viewer, "scene", viewer).camera


def on_canvas(viewer, point):
    """The pixel, as (x, y), at which a point of the world shows."""
    canvas, camera = viewer.window._qt_viewer.canvas.native, camera_of(viewer)
    y, x = np.subtract(point[-2:], camera.center[-2:]) * camera.zoom
    return round(x + canvas.width() / 2), round(y + canvas.height() / 2)


def send(viewer, kind, point, modifier=Qt.KeyboardModifier.NoModifier):
    """Send a "Press", "Move" or "Release" at a point of the world."""
    canvas, at = viewer.window._qt_viewer.canvas.native, QPointF(*on_canvas(viewer, point))
    event = QMouseEvent(
        QEvent.Type.MouseMove if kind == "Move" else getattr(QEvent.Type, f"MouseButton{kind}"),
        at,
        canvas.mapToGlobal(at),
        NONE if kind == "Move" else LEFT,
        NONE if kind == "Release" else LEFT,
        modifier,
    )
    QApplication.sendEvent(canvas, event)


def drag(viewer, points):
    send(viewer, "Press", points[0])
    for point in points[1:]:
        send(viewer, "Move", point)
        QTest.qWait(30)  # napari drops moves that come too fast.
    send(viewer, "Release", points[-1])


def click(widget, at=None):
    """Click on a Qt widget. A check box is hit only near its left end."""
    QTest.mouseClick(widget, LEFT, pos=at or QPoint(8, widget.height() // 2))


def type_keys(viewer, keys, focus=None):
    """Press keys such as "Ctrl+Z", with the focus on the canvas or on another widget."""
    combination = QKeySequence(keys)[0]
    target = focus or viewer.window._qt_viewer.canvas.native
    QTest.keyClick(target, combination.key(), combination.keyboardModifiers())


def circle(centre, radius):
    """The points of a lasso."""
    angles = np.linspace(0, 2 * np.pi, 13)
    return centre + radius * np.stack([np.sin(angles), np.cos(angles)], 1)


def hover(viewer, point):
    """Move the mouse over a point of the world, with no button down."""
    canvas, at = viewer.window._qt_viewer.canvas.native, QPointF(*on_canvas(viewer, point))
    keys = Qt.KeyboardModifier.NoModifier
    event = QMouseEvent(QEvent.Type.MouseMove, at, canvas.mapToGlobal(at), NONE, NONE, keys)
    QApplication.sendEvent(canvas, event)
    QTest.qWait(30)
