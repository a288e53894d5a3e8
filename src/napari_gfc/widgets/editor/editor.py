"""The Editor itself, which joins the image, the tools and the history."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from napari.layers import Image, Layer
from qtpy.QtCore import QSize
from qtpy.QtWidgets import QSizePolicy, QVBoxLayout, QWidget

from napari_gfc.layers.placing import TEMPORARY
from napari_gfc.layers.workspace import Workspace
from napari_gfc.widgets import keys
from napari_gfc.widgets.activity import Activity
from napari_gfc.widgets.editor import style
from napari_gfc.widgets.editor.commands import FileMenu
from napari_gfc.widgets.editor.comparing import Comparison
from napari_gfc.widgets.editor.footer import Footer
from napari_gfc.widgets.editor.header import Header
from napari_gfc.widgets.editor.subject import Subject
from napari_gfc.widgets.editor.tabs import Tabs
from napari_gfc.widgets.lifetime import CloseWatcher, TabJoiner
from napari_gfc.widgets.originals import OriginalFinder
from napari_gfc.widgets.saving import Saver
from napari_gfc.widgets.status import Status
from napari_gfc.widgets.warmup import start_up
from napari_gfc.widgets.workarounds import work_around_faults

if TYPE_CHECKING:  # It is imported with the first tool, so that the Editor opens sooner.
    from napari_gfc.widgets.dock import Dock

_WIDTH = 31  # In heights of a line of text. Every tool fits, so the dock never jumps.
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
        self._finder = OriginalFinder(self, self.workspace, self.status)
        self._comparison = Comparison(self.workspace)
        self.tabs = Tabs(self.viewer, self.status, self.activity)
        self._subject = Subject(self, self.viewer, self.tabs.is_input)
        self.header, self.footer = Header(self._subject.choice), Footer(self.status)
        self.menu = FileMenu(self)
        work_around_faults(self.viewer)
        self._lay_out()
        self._connect()
        self._show_state()
        self.tabs.restore()
        self.activity.watch(self)
        start_up(self, self.status, lambda _: None)

    @property
    def image(self) -> Image | None:
        """The image that is being edited."""
        return self._subject.choice.value

    @property
    def tool(self) -> "Dock | None":
        """The widget of the tool in use, or of the history while that shows."""
        return None if self.tabs.page is None else self.tabs.page.widget

    @property
    def settled(self) -> bool:
        """Whether all work has ended, and what shows is up to date."""
        tools = (page.settled for page in self.tabs.pages.values())
        return self._subject.settled and not self.activity.busy and all(tools)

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
        self.tabs.choose(title)

    def save(self, *, ask: bool = False) -> None:
        """Save the image with all its channels. The first time, and if told to, ask where."""
        previewing = self.tool is not None and bool(self.tool.live.layers)
        self.end_before()
        self.saver.save(self.channels(), ask=ask, remark=_NOT_APPLIED if previewing else "")

    def cancel(self) -> str:
        """Stop all work that is running."""
        self.workspace.drop_waiting()
        for page in self.tabs.pages.values():
            if page.widget.activity.busy:
                page.widget.cancel()
        for worker in self.activity.busy:
            worker.cancel()
        return "Cancelled. Nothing was changed."

    def follow_theme(self, _: Any = None) -> None:
        style.apply_theme(self, self.viewer.theme)

    def show_message(self, event: Any) -> None:
        self.status.say(event.text)

    def end_before(self, _: Any = None) -> None:
        self.header.before.setChecked(False)

    def sizeHint(self) -> QSize:  # noqa: N802
        return QSize(_WIDTH * self.fontMetrics().height(), super().sizeHint().height())

    def showEvent(self, event: Any) -> None:  # noqa: N802
        if not event.spontaneous():
            self.tabs.open_page()

    def _lay_out(self) -> None:
        self.header.file.setMenu(self.menu)
        column = QVBoxLayout(self)
        column.setContentsMargins(2, 0, 4, 0)
        column.setSpacing(0)
        column.addWidget(self.header)
        column.addWidget(self.tabs, 1)
        column.addWidget(self.footer)
        self.setSizePolicy(QSizePolicy.Policy.Minimum, QSizePolicy.Policy.Expanding)
        self.follow_theme()

    def _connect(self) -> None:
        header, shared = self.header, self.workspace.events
        self._subject.changed.connect(self._show_state)
        self._subject.choice.changed.connect(self.end_before)
        header.all_channels.changed.connect(self._subject.tell)
        header.undo.clicked.connect(self._undo)
        header.redo.clicked.connect(self._redo)
        header.before.toggled.connect(self._show_before)
        header.save.clicked.connect(self._save)
        self.footer.cancel.clicked.connect(self._cancel)
        self.activity.changed.connect(self.footer.working.setVisible)
        self.tabs.image_chosen.connect(self._subject.choice.prefer)
        self.tabs.leaving.connect(self.end_before)
        self.tabs.left.connect(self._select_image)
        self.tabs.welcome.open.clicked.connect(self.menu.open_files)
        self.tabs.welcome.sample_chosen.connect(self.menu.open_sample)
        shared.changing.connect(self.end_before)
        shared.previewing.connect(self.end_before)
        shared.message.connect(self.show_message)
        self.viewer.events.theme.connect(self.follow_theme)
        self.viewer.mouse_move_callbacks.append(self._mouse_moved)
        actions = {keys.APPLY_KEY: self._apply, keys.BEFORE_KEY: header.before.click}
        self._keys = keys.BoundKeys(self.viewer, actions)
        self._save_key = keys.SaveKey(self, self._saves, self._save)
        self._close_watcher = CloseWatcher(self, self._hidden, self._closed)
        self._tab_joiner = TabJoiner(self)

    def _show_state(self) -> None:
        self.header.show_state(self.workspace)
        self.tabs.set_image(self.image, all_channels=self.header.all_channels.value)

    def _select_image(self) -> None:
        """The last tool's mask must not keep the mouse."""
        if (active := self.viewer.layers.selection.active) is None or not active.visible:
            self._subject.select()

    def _mouse_moved(self, _: Any, event: Any) -> None:
        """Selecting the image puts a brush down. Back over the picture, it is in hand again."""
        image = self.image
        at_rest = image is not None and image.mode == "pan_zoom" and not event.is_dragging
        if at_rest and self.tool is not None and self.viewer.layers.selection.active is image:
            self.tool.activate()

    def _show_before(self, before: bool) -> None:
        """Hide the preview or, if there is none, all the edits."""
        self._comparison.end()
        if self.tool is not None and self.tool.live.layers:
            self.tool.live.show_before(before)
        elif before:
            self.attempt(lambda: self._finder.fetch(self.channels(), self._show_original))

    def _show_original(self) -> None:
        """Adding a found original ends the comparison, as any change does; so start it anew."""
        shown = self.image is not None and self._comparison.start(self.channels())
        self.header.before.blockSignals(True)
        self.header.before.setChecked(shown)
        self.header.before.blockSignals(False)
        if not (shown or self.status.message.value):
            self.status.say("This image has not been edited yet.")

    def _undo(self) -> None:
        self.workspace.undo()

    def _redo(self) -> None:
        self.workspace.redo()

    def _apply(self) -> None:
        if self.tool is not None and "apply" in self.tool.controls:
            self.tool.controls["apply"].native.click()

    def _cancel(self) -> None:
        self.attempt(self.cancel)

    def _save(self) -> None:
        self.attempt(self.save)

    def _saves(self) -> bool:
        """Whether the key for saving is ours. With other layers selected, it is napari's."""
        if self.image is None:
            return False
        versions = {e for channel in self.channels() for e in self.workspace.family(channel)}
        pages = self.tabs.pages.values()
        return all(
            each in versions or TEMPORARY in each.metadata or any(p.uses(each) for p in pages)
            for each in self.viewer.layers.selection
        )

    def _hidden(self) -> None:
        self.tabs.leave_page()

    def _closed(self) -> None:
        """Let go of the viewer. An edit or a save that is running still ends as it would have."""
        if self.parent() is not None or self._mouse_moved not in self.viewer.mouse_move_callbacks:
            return  # The window was only asked to close, or this has been done.
        self.tabs.leave_page()
        self.tabs.remember()
        self._keys.release()
        self.viewer.mouse_move_callbacks.remove(self._mouse_moved)
        self.workspace.when_idle(lambda: self)  # That holds the Editor until then.
