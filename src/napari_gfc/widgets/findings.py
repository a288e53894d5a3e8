"""What a repair found: plots of the brightness before and after and of the gains, and a table."""

from collections.abc import Sequence
from typing import Any

from magicgui import widgets
from qtpy.QtCore import QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPen, QPolygonF
from qtpy.QtWidgets import QFileDialog, QWidget

from napari_gfc.messages import Found
from napari_gfc.recipes.findings import Chart, channel_count, charts_of, save_findings
from napari_gfc.widgets.dock import Dock

# These show on both themes, and need no telling of red from green.
_COLOURS = {"before": "#e69f00", "after": "#2f8fdd", "gain": "#009e73", "offset": "#009e73"}
_CHART_LINES = 5  # The height of a chart, in lines of text.


class Plots(QWidget):
    """Charts one above the other."""

    def __init__(self) -> None:
        super().__init__()
        self.charts: Sequence[Chart] = ()
        self._numbered = True

    def show_charts(self, charts: Sequence[Chart], *, numbered: bool) -> None:
        """Draw these. Unless they are `numbered`, the horizontal axis gets no numbers."""
        self.charts, self._numbered = charts, numbered
        self.setFixedHeight(self.fontMetrics().height() * (_CHART_LINES * len(charts) + 1))
        self.update()

    def paintEvent(self, _: Any) -> None:  # noqa: N802
        if not self.charts:
            return
        painter, metrics = QPainter(self), self.fontMetrics()
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        line, text = metrics.height(), self.palette().color(self.foregroundRole())
        labels = (f"{height:.4g} " for chart in self.charts for height in chart.heights)
        left = max(map(metrics.horizontalAdvance, labels))
        for number, chart in enumerate(self.charts):
            top = line * (_CHART_LINES * number + 1.3)
            frame = QRectF(left, top, self.width() - left - 1, line * (_CHART_LINES - 1.4))
            self._paint_chart(painter, chart, frame, text)
        below, last = QRectF(frame.left(), frame.bottom(), frame.width(), line), self.charts[-1]
        painter.setPen(text)
        painter.drawText(below, Qt.AlignmentFlag.AlignHCenter, last.along)
        if self._numbered:
            painter.drawText(below, Qt.AlignmentFlag.AlignLeft, f"{last.across[0]:g}")
            painter.drawText(below, Qt.AlignmentFlag.AlignRight, f"{last.across[1]:g}")
        painter.end()

    def _paint_chart(self, painter: QPainter, chart: Chart, frame: QRectF, text: QColor) -> None:
        metrics, align = self.fontMetrics(), Qt.AlignmentFlag
        faint = QColor(text)
        faint.setAlphaF(0.3)
        painter.setPen(faint)
        painter.drawRect(frame)
        painter.setPen(text)
        margin = QRectF(0, frame.top(), frame.left(), frame.height())
        for height, side in zip(chart.heights, (align.AlignBottom, align.AlignTop), strict=True):
            painter.drawText(margin, align.AlignRight | side, f"{height:.4g} ")
        corner = frame.topLeft() - QPointF(0, metrics.descent() + 1)
        painter.drawText(corner, chart.title)
        corner += QPointF(metrics.horizontalAdvance(f"{chart.title}  "), 0)
        for name, points in chart.curves.items():
            painter.setPen(QPen(QColor(_COLOURS[name]), 1.6 if name == "after" else 1))
            if len(chart.curves) > 1:
                painter.drawText(corner, name)
                corner += QPointF(metrics.horizontalAdvance(f"{name}  "), 0)
            width, height = frame.width(), frame.height()
            placed = [frame.bottomLeft() + QPointF(x * width, -y * height) for x, y in points]
            painter.drawPolyline(QPolygonF(placed))


class Findings:
    """The plots, the choice of their channel, and the button that saves the numbers."""

    def __init__(self, dock: Dock) -> None:
        self._dock, self.plots = dock, Plots()
        self._named: Sequence[tuple[str, Found]] = ()
        self._offered: list[tuple[str, tuple[int, int]]] = []
        self._numbered = True
        self._channel = widgets.ComboBox(
            name="plotted",
            label="Plot",
            tooltip="The channel whose brightness and correction are plotted.",
            choices=lambda _: self._offered,
        )
        self._channel.changed.connect(self._draw)
        self._frame: Any = widgets.Container(name="plots", labels=False)
        self._frame.tooltip = "The brightness before and after the repair, and what was applied."
        self._frame.label = ""
        self._frame.margins = (0, 0, 0, 0)
        self._frame.native.layout().addWidget(self.plots)
        words = "Save what was found, and the plotted numbers, for a spreadsheet."
        self._save = dock.button("save_findings", "Save as CSV", words, self.save)
        self.members = [self._channel, self._frame, self._save]

    def show(self, named: Sequence[tuple[str, Found]], *, previewed: bool = False) -> None:
        """Show what was found in each of some layers. A preview sees only a part of a stack."""
        self._named, self._numbered = named, not previewed
        offered = [
            (name if channel_count(found) == 1 else f"{name}, channel {channel}", (number, channel))
            for number, (name, found) in enumerate(named)
            for channel in range(channel_count(found))
        ]
        if offered != self._offered:
            self._offered = offered
            with self._channel.changed.blocked():
                self._channel.native.clear()
                self._channel.reset_choices()
        shown = len(offered) > 1, bool(offered), bool(named) and not previewed
        for control, is_shown in zip(self.members, shown, strict=True):
            self._dock.panel.show_row(control, is_shown, "findings")
        self._draw()

    def save(self) -> str:
        parent, title = self._dock.native, "Save what was found"
        path, _ = QFileDialog.getSaveFileName(parent, title, "found.csv", "Tables (*.csv)")
        if path:
            save_findings(self._named, path, overwrite=True)  # The dialog has asked.
        return path and f"Saved what was found to {path}."

    def _draw(self, _: Any = None) -> None:
        charts = []
        if self._offered:
            number, channel = self._channel.value
            charts = charts_of(self._named[number][1], channel)
        self.plots.show_charts(charts, numbered=self._numbered)
