"""The middle of the Editor: the tools, the history and the keys. One page is open at a time."""

from typing import Any

from napari.layers import Image, Layer
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QStackedWidget, QTabWidget

from napari_gfc.catalogue.tools import Tool
from napari_gfc.layers.placing import TEMPORARY
from napari_gfc.layers.workspace import Workspace
from napari_gfc.widgets.activity import Activity
from napari_gfc.widgets.editor.pages import Page
from napari_gfc.widgets.editor.style import box
from napari_gfc.widgets.editor.toolbox import Toolbox
from napari_gfc.widgets.editor.welcome import Welcome, first_steps, key_list
from napari_gfc.widgets.status import Status

HISTORY = Tool("History", widget="history:HistoryWidget", quick_up_to=0)
_TOOLS_TAB, _HISTORY_TAB = 0, 1


class Tabs(QTabWidget):
    """A tool's page is made when it is first chosen, and is then kept with its settings."""

    image_chosen = Signal(object)
    """A tool with several images has chosen which of them is edited."""
    leaving = Signal()
    left = Signal()
    """These come before and after a tool is put down."""

    def __init__(self, viewer: Any, status: Status, activity: Activity) -> None:
        super().__init__()
        self._viewer, self._status, self._activity = viewer, status, activity
        self._workspace = Workspace.of(viewer)
        self.pages: dict[str, Page] = {}
        self.page: Page | None = None
        self._image: Image | None = None
        self._chosen, self._all_channels = "", True
        self.toolbox, self.welcome = Toolbox(), Welcome()
        self._tools, self._history, self._first_tab = (QStackedWidget() for _ in range(3))
        self._tools.addWidget(first_steps())
        self._first_tab.addWidget(self.welcome)
        self._first_tab.addWidget(box(self.toolbox, self._tools, across=True, gap=0))
        self.addTab(self._first_tab, "Tools")
        self.addTab(self._history, "History")
        self.addTab(key_list(), "Keys")
        self.toolbox.chosen.connect(self.choose)
        self.currentChanged.connect(self.open_page)

    def choose(self, title: str) -> None:
        """Show the tool of this title, or the history."""
        if title != HISTORY.title:
            self._chosen = self.toolbox.tools[title].title
        index = _HISTORY_TAB if title == HISTORY.title else _TOOLS_TAB
        if index == self.currentIndex():
            self.open_page()
        self.setCurrentIndex(index)

    def set_image(self, image: Image | None, *, all_channels: bool) -> None:
        """Give the tools their image. Without any layer, offer to open one."""
        is_new = (image, all_channels) != (self._image, self._all_channels)
        was_empty = self._first_tab.currentWidget() is self.welcome
        self._image, self._all_channels = image, all_channels
        has_layers = any(TEMPORARY not in each.metadata for each in self._viewer.layers)
        self._first_tab.setCurrentIndex(int(has_layers))
        if self.page is not None and (is_new or was_empty):
            self.page.set_image(image, all_channels=all_channels)

    def is_input(self, layer: Layer) -> bool:
        """Whether the open tool reads this layer, besides its image."""
        return self.page is not None and self.page.uses(layer)

    def open_page(self, _: Any = None) -> None:
        """Take up the tool that is to show. It stays in hand while the keys are read."""
        self.toolbox.show_chosen(self._chosen)
        if self.currentIndex() > _HISTORY_TAB:
            return
        is_history = self.currentIndex() == _HISTORY_TAB
        tool = HISTORY if is_history else self.toolbox.tools.get(self._chosen)
        if self.page is not None and self.page.tool is not tool:
            self.leave_page()
            self._status.say("")
        if tool is not None:
            stack = self._history if is_history else self._tools
            self.page = self.pages.get(tool.title) or self._new_page(tool, stack)
            stack.setCurrentWidget(self.page)
            self.page.open(self._image, all_channels=self._all_channels)

    def leave_page(self) -> None:
        """Put the open tool down."""
        self.leaving.emit()
        page, self.page = self.page, None
        if page is not None:
            page.leave()
            self.left.emit()

    def remember(self) -> None:
        """Keep the settings for the viewer's next Editor."""
        self._workspace.tool = self._chosen
        self._workspace.settings |= {title: page.values() for title, page in self.pages.items()}

    def restore(self) -> None:
        """Choose the tool that the last Editor had. It is taken up when this one shows."""
        self._chosen = self._workspace.tool

    def _new_page(self, tool: Tool, stack: QStackedWidget) -> Page:
        page = self.pages[tool.title] = Page(tool, self._viewer, self._status)
        page.set_image(self._image, all_channels=self._all_channels)
        page.set_values(self._workspace.settings.get(tool.title, {}))
        page.image_chosen.connect(self.image_chosen)
        stack.addWidget(page)
        self._activity.watch(page)
        return page
