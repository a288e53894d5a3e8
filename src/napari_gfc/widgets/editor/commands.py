"""The entries of the Editor's menu."""

import pkgutil
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from qtpy.QtWidgets import QFileDialog, QMenu

from napari_gfc.widgets.editor.welcome import samples

if TYPE_CHECKING:
    from napari_gfc.widgets.editor.editor import Editor


class Command(NamedTuple):
    """An entry. Its function takes the Editor, and may return a message for the user."""

    title: str
    tooltip: str
    function: str
    """As ``module:function`` within `widgets`. It is imported when the entry is chosen."""
    needs_image: bool = True
    needs_channels: bool = False
    """Whether it is listed only for an image of several channels."""


COMMANDS = [
    Command("Save as…", "Save to another file.", "editor.commands:save_as"),
    Command("Export…", "Write a copy to hand over: smaller, or in sRGB, say.", "export:export"),
    Command(
        "Save one channel…",
        "Save only the chosen channel.",
        "editor.commands:save_channel",
        needs_channels=True,
    ),
    Command("Apply to folder…", "Do this image's steps to others.", "batch:apply_to_folder"),
]


class FileMenu(QMenu):
    """Opening images and samples, and then the `COMMANDS`."""

    def __init__(self, editor: "Editor") -> None:
        super().__init__(editor)
        self.setToolTipsVisible(True)
        self._editor = editor
        _entry(self, "Open…", self.open_files)
        submenu: Any = self.addMenu("Open a sample")
        for title, key in samples().items():
            _entry(submenu, title, self._sample_chosen).setData(key)
        self.addSeparator()
        self.entries: dict[str, Any] = {e.title: _entry(self, e.title, self._run) for e in COMMANDS}
        self.aboutToShow.connect(self._show_what_applies)

    def open_files(self) -> None:
        """Ask for files, and open them with our reader."""
        editor = self._editor

        def open_each() -> None:
            for path in QFileDialog.getOpenFileNames(editor, "Open")[0]:
                editor.viewer.open(path, plugin="napari-gfc")

        editor.attempt(open_each)

    def open_sample(self, key: str) -> None:
        self._editor.viewer.open_sample("napari-gfc", key)

    def _sample_chosen(self) -> None:
        entry: Any = self.sender()
        self.open_sample(entry.data())

    def _run(self) -> None:
        command = next(each for each in COMMANDS if self.entries[each.title] is self.sender())
        function = pkgutil.resolve_name(f"napari_gfc.widgets.{command.function}")
        self._editor.attempt(lambda: function(self._editor))

    def _show_what_applies(self) -> None:
        editor = self._editor
        channels = 0 if editor.image is None else len(editor.channels())
        for command in COMMANDS:
            entry = self.entries[command.title]
            entry.setToolTip(command.tooltip)
            entry.setEnabled(bool(channels) or not command.needs_image)
            entry.setVisible(channels > 1 or not command.needs_channels)


def _entry(menu: QMenu, title: str, chosen: Callable[[], None]) -> Any:
    entry: Any = menu.addAction(title)
    entry.triggered.connect(chosen)
    return entry


def save_as(editor: "Editor") -> None:
    """Save all channels to a file that the user names."""
    editor.save(ask=True)


def save_channel(editor: "Editor") -> None:
    """Save the chosen layer alone."""
    editor.saver.save([editor.main_image()])
