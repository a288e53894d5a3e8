"""The Editor itself: it keeps the image, the tool and the viewer's selection in step."""

import functools
from collections.abc import Callable
from typing import Any

from magicgui import widgets
from napari.layers import Image, Layer
from qtpy.QtCore import QSize, QTimer
from qtpy.QtWidgets import QFrame, QSizePolicy, QStackedWidget, QTabWidget, QVBoxLayout, QWidget

from napari_gfc.catalogue.tools import Tool
from napari_gfc.layers.placing import TEMPORARY
from napari_gfc.layers.workspace import Workspace
from napari_gfc.widgets import keys
from napari_gfc.widgets.activity import Activity
from napari_gfc.widgets.dock import Dock
from napari_gfc.widgets.editor import style
from napari_gfc.widgets.editor.commands import COMMANDS, OPEN
from napari_gfc.widgets.editor.comparing import Comparison
from napari_gfc.widgets.editor.header import Header
from napari_gfc.widgets.editor.pages import Page
from napari_gfc.widgets.editor.toolbox import Toolbox
from napari_gfc.widgets.editor.welcome import Welcome, first_steps, key_list, samples
from napari_gfc.widgets.lifetime import CloseWatcher, join_our_tabs
from napari_gfc.widgets.saving import Saver
from napari_gfc.widgets.status import Status
from napari_gfc.widgets.warmup import start_up
from napari_gfc.widgets.workarounds import work_around_faults

HISTORY = Tool("History", widget="history:HistoryWidget", quick_up_to=0)
_TOOLS_TAB, _HISTORY_TAB = 0, 1
_WIDTH = 27  # In heights of a line of text.
_MESSAGE_LINES = 3  # Room that is kept free, so that a message does not move Apply.
_NOT_APPLIED = "The preview is not in the file; press Apply to keep it."


class Editor(QWidget):
    """Every tool in one dock, round one image.

    ``editor.choose(title)`` takes up a tool, and ``editor.tool`` is then that tool's widget.
    """

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        # napari's proxy is slow, and not safe on other threads.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.workspace, self.status = Workspace.of(self.viewer), Status()
        self.saver = Saver(self, self.workspace, self.status)
        self.activity = Activity(self, self.status)
        self.pages: dict[str, Page] = {}
        self.page: Page | None = None
        self._chosen, self._comparison = "", Comparison(self.workspace)
        self._selects_image = False
        self._timer = QTimer(self)  # The layer list must not be changed while it is changing.
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._settle)
        work_around_faults(self.viewer)
        self._lay_out()
        self._connect()
        self.header.image.prefer(self._first_image())
        self._show_state()
        self.activity.watch(self)
        start_up(self, self.status, lambda _: None)

    @property
    def image(self) -> Image | None:
        """The image that is being edited."""
        return self.header.image.value

    @property
    def tool(self) -> Dock | None:
        """The widget of the tool in use, or of the history while that shows."""
        return self.page and self.page.widget

    @property
    def settled(self) -> bool:
        """Whether all work has ended, and what shows is up to date."""
        idle = not (self.activity.busy or self._timer.isActive())
        return idle and all(page.widget.settled for page in self.pages.values())

    def main_image(self) -> Image:
        """The image, for an action that cannot do without one."""
        if self.image is None:
            raise ValueError("Open an image first.")
        return self.image

    def channels(self) -> list[Layer]:
        """All the image's channels, in their order."""
        return self.workspace.channels(self.main_image())

    def attempt(self, action: Callable[[], str | None]) -> None:
        """Run an action, and say what it returns or what went wrong."""
        self.status.attempt(action)

    def choose(self, title: str) -> None:
        """Take up the tool of this title, or show the "History"."""
        if title != HISTORY.title:
            self._chosen = self.toolbox.tools[title].title
        self.tabs.blockSignals(True)
        self.tabs.setCurrentIndex(_HISTORY_TAB if title == HISTORY.title else _TOOLS_TAB)
        self.tabs.blockSignals(False)
        self._show_page()

    def save(self, *, ask: bool = False) -> None:
        """Save the image with all its channels. The first time, and if told to, ask where."""
        previewing = self.tool is not None and bool(self.tool.live.layers)
        self.header.before.setChecked(False)
        self.saver.save(self.channels(), ask=ask, remark=_NOT_APPLIED if previewing else "")

    def cancel(self) -> str:
        """Stop all work that is running."""
        self.workspace.drop_waiting()
        for page in self.pages.values():
            page.widget.cancel()
        for worker in self.activity.busy:
            worker.cancel()
        return "Cancelled. Nothing was changed."

    def sizeHint(self) -> QSize:  # noqa: N802
        return QSize(_WIDTH * self.fontMetrics().height(), super().sizeHint().height())

    def _lay_out(self) -> None:
        self.header, self.toolbox, self.welcome = Header(self.viewer), Toolbox(), Welcome()
        self._stack, self._history = QStackedWidget(), QStackedWidget()
        self._stack.addWidget(first_steps())
        self._workbench = QStackedWidget()
        self._workbench.addWidget(self.welcome)
        self._workbench.addWidget(style.box(self.toolbox, self._stack, across=True, gap=0))
        self.tabs = QTabWidget()
        self.tabs.addTab(self._workbench, "Tools")
        self.tabs.addTab(self._history, "History")
        self.tabs.addTab(key_list(), "Keys")
        self.stop = widgets.PushButton(text="Cancel", tooltip="Stop, and change nothing.")
        self._working = style.box(self.status.bar.native, self.stop.native, across=True)
        self._working.hide()
        messages = style.styled(QFrame(), "messages")
        messages.setMinimumHeight(_MESSAGE_LINES * self.fontMetrics().height())
        below = QVBoxLayout(messages)
        below.setContentsMargins(2, 2, 2, 0)
        below.addWidget(self._working)
        below.addWidget(style.styled(self.status.message.native, "message"))
        below.addStretch()
        column = QVBoxLayout(self)
        column.setContentsMargins(2, 0, 4, 0)
        column.setSpacing(0)
        for part in (self.header, self.tabs, messages):
            column.addWidget(part, int(part is self.tabs))
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.follow_theme()

    def _connect(self) -> None:
        header, layers, shared = self.header, self.viewer.layers, self.workspace.events
        header.image.changed.connect(self._image_changed)
        header.image.native.activated.connect(self._select_image)
        header.all_channels.changed.connect(self._image_changed)
        header.undo.clicked.connect(self.workspace.undo)
        header.redo.clicked.connect(self.workspace.redo)
        header.before.toggled.connect(self._show_before)
        header.save.clicked.connect(self._save)
        header.menu.aboutToShow.connect(self._fill_menu)
        self.stop.changed.connect(self._cancel)
        self.toolbox.chosen.connect(self.choose)
        self.tabs.currentChanged.connect(self._show_page)
        self.welcome.open.clicked.connect(self._open)
        self.welcome.sample_chosen.connect(self._open_sample)
        self.activity.changed.connect(self._working.setVisible)
        for name in ("inserted", "removed", "reordered", "renamed"):
            layers.events[name].connect(self.layers_changed)
        layers.selection.events.active.connect(self.selection_changed)
        shared.superseded.connect(self.follow_new_version)
        shared.changing.connect(self.end_before)
        shared.previewing.connect(self.end_before)
        shared.changed.connect(self.edited)
        shared.message.connect(self.show_message)
        self.viewer.events.theme.connect(self.follow_theme)
        self.viewer.mouse_move_callbacks.append(self._mouse_moved)
        self._keys = keys.BoundKeys(
            self.viewer, {keys.APPLY_KEY: self._apply, keys.BEFORE_KEY: header.before.click}
        )
        self._save_key = keys.SaveKey(self, self._saves, self._save)
        self._close_watcher = CloseWatcher(self, self.end_before, self._closed)
        join_our_tabs(self)

    # What the viewer and the workspace tell.

    def follow_theme(self, _: Any = None) -> None:
        style.apply_theme(self, self.viewer.theme)

    def show_message(self, event: Any) -> None:
        self.status.say(event.text)

    def layers_changed(self, event: Any) -> None:
        if event.type not in ("inserted", "removed") or TEMPORARY not in event.value.metadata:
            self.header.image.update()
            self._show_state()

    def selection_changed(self, _: Any = None) -> None:
        layer = self.viewer.layers.selection.active
        is_input = self.page is not None and self.page.uses(layer)
        if not (self.workspace.is_changing or is_input):
            self.header.image.prefer(layer)

    def follow_new_version(self, event: Any) -> None:
        image, family = self.image, self.workspace.family(event.new)
        if event.old is None or image is event.old or image in family:
            self.header.image.prefer(event.new)
            self._selects_image = True

    def edited(self, _: Any = None) -> None:
        self._show_state()
        self._timer.start(0)

    def end_before(self, _: Any = None) -> None:
        self.header.before.setChecked(False)

    def _settle(self) -> None:
        """After an undo napari selects any neighbour of the layer that went; select the image."""
        active, selects, self._selects_image = (
            self.viewer.layers.selection.active,
            self._selects_image,
            False,
        )
        if not selects:
            self.selection_changed()
        elif active is None or active in self.header.image.choices:
            self._select_image()

    def _mouse_moved(self, _: Any, event: Any) -> None:
        """Selecting the image puts a brush down. Back over the picture, it is in hand again."""
        image = self.image
        at_rest = image is not None and image.mode == "pan_zoom" and not event.is_dragging
        if at_rest and self.tool is not None and self.viewer.layers.selection.active is image:
            self.tool.activate()

    # What the user does.

    def _first_image(self) -> Layer | None:
        active, offered = self.viewer.layers.selection.active, self.header.image.choices
        return active if active in offered else next(reversed(offered), None)

    def _image_changed(self, _: Any = None) -> None:
        self.end_before()
        self._show_state()
        if self.page is not None:
            self.page.set_image(self.image, self.header.all_channels.value)

    def _select_image(self, _: Any = None) -> None:
        if self.image in self.viewer.layers:
            self.viewer.layers.selection.active = self.image

    def _show_state(self) -> None:
        self.header.show_state(self.workspace)
        has_layers = any(TEMPORARY not in each.metadata for each in self.viewer.layers)
        self._workbench.setCurrentIndex(int(has_layers))

    def _show_page(self, _: Any = None) -> None:
        """Put down the tool in use, and take up the one that is to show."""
        tool = (
            HISTORY
            if self.tabs.currentIndex() == _HISTORY_TAB
            else self.toolbox.tools.get(self._chosen)
        )
        self.toolbox.show_chosen(self._chosen)
        self.end_before()
        if self.page is not None and self.page.tool is not tool:
            self.page.leave()
            self.page = None
            self.status.say("")
        if tool is None or self.tabs.currentIndex() > _HISTORY_TAB:
            return
        self.page = self.pages.get(tool.title) or self._new_page(tool)
        (self._history if tool is HISTORY else self._stack).setCurrentWidget(self.page)
        self.page.open(self.image, self.header.all_channels.value)

    def _new_page(self, tool: Tool) -> Page:
        page = self.pages[tool.title] = Page(tool, self.viewer, self.status)
        page.widget.in_editor = True
        page.image_chosen.connect(self.header.image.prefer)
        (self._history if tool is HISTORY else self._stack).addWidget(page)
        self.activity.watch(page)
        return page

    def _show_before(self, before: bool) -> None:
        live = self.tool.live if self.tool is not None and self.tool.live.on else None
        self._comparison.end()
        if live is not None and (live.layers or not before):
            live.show_before(before)
        elif before and not self._comparison.start(self.channels()):
            self.end_before()
            self.status.say("This image has no earlier version here.")

    def _fill_menu(self) -> None:
        menu = self.header.menu
        menu.clear()
        for command in COMMANDS:
            action = menu.addAction(command.title)
            action.setToolTip(command.tooltip)
            action.setEnabled(self.image is not None or not command.needs_image)
            action.triggered.connect(lambda _=False, command=command: command.run(self))
            if command is OPEN:
                submenu = menu.addMenu("Open a sample")
                for title, key in samples().items():
                    submenu.addAction(title).triggered.connect(
                        lambda _=False, key=key: self._open_sample(key)
                    )
                menu.addSeparator()

    def _open(self) -> None:
        OPEN.run(self)

    def _open_sample(self, key: str) -> None:
        self.viewer.open_sample("napari-gfc", key)

    def _apply(self) -> None:
        if self.tool is not None and "apply" in self.tool.controls:
            self.tool.controls["apply"].native.click()

    def _cancel(self) -> None:
        self.attempt(self.cancel)

    def _saves(self) -> bool:
        """Whether the key for saving is ours. With other layers selected, it is napari's."""
        if self.image is None:
            return False
        ours = {e for channel in self.channels() for e in self.workspace.family(channel)}
        return all(
            each in ours
            or TEMPORARY in each.metadata
            or any(p.uses(each) for p in self.pages.values())
            for each in self.viewer.layers.selection
        )

    def _save(self) -> None:
        self.attempt(self.save)

    def _closed(self) -> None:
        self.end_before()
        if self.page is not None:
            self.page.leave()
            self.page = None
        if self.parent() is None:
            self._keys.release()
            self.viewer.mouse_move_callbacks.remove(self._mouse_moved)
            self.workspace.when_idle(functools.partial(QWidget.deleteLater, self))
