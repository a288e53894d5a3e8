"""The Editor's icons: line drawings on a grid of 24, in the colour of the theme."""

from qtpy.QtCore import QByteArray, Qt
from qtpy.QtGui import QIcon, QPainter, QPixmap
from qtpy.QtSvg import QSvgRenderer

_SIDE = 72  # Pixels, which is sharp on a screen of three times the usual density.

# Each is an SVG path to draw, and one to fill.
DRAWINGS = {
    "edit": ("M4 7h16M4 17h16M9 4v6M15 14v6", ""),
    "brush": (
        "M3.5 15.5l12-12a2.5 2.5 0 0 1 3.5 0l1.5 1.5a2.5 2.5 0 0 1 0 3.5l-12 12"
        "a2.5 2.5 0 0 1-3.5 0L3.5 19a2.5 2.5 0 0 1 0-3.5zM7.5 11.5l5 5M11.5 7.5l5 5",
        "M12 10.8a1.2 1.2 0 1 0 .01 0z",
    ),
    "patch": ("M6 6h12v12H6zM9.5 3.5v5M14.5 3.5v5M9.5 15.5v5M14.5 15.5v5"
              "M3.5 9.5h5M3.5 14.5h5M15.5 9.5h5M15.5 14.5h5", ""),
    "heal": ("M9 20l-5-5L14 5l7 7-8 8zM9 20h11M8.5 10.5l7 7", "M9 20l-5-5 4.5-4.5 7 7L13 20z"),
    "scissors": (
        "M6.5 15a2.8 2.8 0 1 0 .01 0zM17.5 15a2.8 2.8 0 1 0 .01 0z"
        "M8.2 15.6L17 3.5M15.8 15.6L7 3.5",
        "",
    ),
    "blend": (
        "M9 6a6 6 0 1 0 .01 0zM15 6a6 6 0 1 0 .01 0z",
        "M12 6.8a6 6 0 0 1 0 10.4a6 6 0 0 1 0-10.4z",
    ),
    "curves": ("M4 18C9 18 7 7 12 12s3-6 8-6", "M4 16a2 2 0 1 0 .01 0zM20 4a2 2 0 1 0 .01 0z"),
    "tone": (
        "M12 8a4 4 0 1 0 .01 0zM12 3v2M12 19v2M3 12h2M19 12h2M5.6 5.6L7 7M17 17l1.4 1.4"
        "M5.6 18.4L7 17M17 7l1.4-1.4",
        "",
    ),
    "light": ("M3 16h18M7 20h10M7.5 16a4.5 4.5 0 0 1 9 0M12 5v3M4.5 9l2 2M19.5 9l-2 2", ""),
    "contrast": ("M12 4a8 8 0 1 0 .01 0z", "M12 4a8 8 0 0 1 0 16z"),
    "sharpen": ("M12 3.5L19 20H5z", "M12 3.5L19 20h-7z"),
    "threshold": ("M3 9l2-3 2 4 2-4 1.5 2.5M3 18h9V8h9", ""),
    "merge": ("M3 19l6-11 4 6 2.5-3.5L21 19zM17 4.5a1.5 1.5 0 1 0 .01 0z", ""),
    "palette": (
        "M12 3.5a8.5 8.5 0 1 0 0 17c2.5 0 1-2.5 1.5-3.8s2-1.2 3.5-1.2"
        "s3.5-1 3.5-3.5A8.5 8.5 0 0 0 12 3.5z",
        "M7.5 11a1.4 1.4 0 1 0 .01 0zM10 6.8a1.4 1.4 0 1 0 .01 0z"
        "M15 7.3a1.4 1.4 0 1 0 .01 0z",
    ),
    "flatten": ("M4 4h16v16H4zM4 14l8-3 2-7M12 11l4 9", "M4 14l8-3 4 9H4z"),
    "seams": ("M4 4h16v16H4zM12 4v3M12 10v4M12 17v3M4 12h3M10 12h4M17 12h3", ""),
    "stripes": ("M5 4v16M9.7 4v12M14.3 4v8M19 4v4", ""),
    "flicker": ("M13.5 3L5.5 13.5h6L10.5 21l8-10.5h-6z", ""),
    "correction": ("M4 4h16v16H4zM20 4L4 20M6.5 9h5M9 6.5v5M13 16h4.5", ""),
    "surface": ("M3 13c3 0 4-8 8-8s4 8 10 8M3 19c3 0 5-7 8-7s5 7 10 7", ""),
    "undo": ("M8 5L4 9l4 4M4 9h10.5a5 5 0 0 1 0 10H9", ""),
    "redo": ("M16 5l4 4-4 4M20 9H9.5a5 5 0 0 0 0 10H15", ""),
    "before": ("M4 6h16v12H4zM12 3v18", "M4 6h8v12H4z"),
    "save": ("M12 4v10M8 10.5l4 4 4-4M4.5 15v4.5h15V15", ""),
    "open": ("M3.5 19V5.5H9l2 2.5h7.5v3M3.5 19l3-8h15l-3 8z", ""),
    "menu": ("M5 7h14M5 12h14M5 17h14", ""),
}  # fmt: skip


def icon(name: str, colour: str) -> QIcon:
    """A drawing in a colour, which fades while its button is disabled."""
    result = QIcon(_pixmap(name, colour, 1))
    result.addPixmap(_pixmap(name, colour, 0.35), QIcon.Mode.Disabled)
    return result


def _pixmap(name: str, colour: str, opacity: float) -> QPixmap:
    lines, areas = DRAWINGS[name]
    filled = f'<path d="{areas}" fill="{colour}"/>' if areas else ""
    svg = (
        f'<svg viewBox="0 0 24 24"><path d="{lines}" fill="none" stroke="{colour}" '
        f'stroke-width="1.6" stroke-linecap="round" stroke-linejoin="round"/>{filled}</svg>'
    )
    pixmap = QPixmap(_SIDE, _SIDE)
    pixmap.fill(Qt.GlobalColor.transparent)
    painter = QPainter(pixmap)
    painter.setOpacity(opacity)
    QSvgRenderer(QByteArray(svg.encode())).render(painter)
    painter.end()
    return pixmap
