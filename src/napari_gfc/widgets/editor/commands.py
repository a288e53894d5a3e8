"""The entries of the Editor's menu."""

import functools
import pkgutil
from typing import TYPE_CHECKING, NamedTuple

from qtpy.QtWidgets import QFileDialog

if TYPE_CHECKING:
    from napari_gfc.widgets.editor.editor import Editor


class Command(NamedTuple):
    """An entry. Its function takes the Editor, and may return a message for the user."""

    title: str
    tooltip: str
    function: str
    """As ``module:function`` within `widgets`. It is imported when the entry is chosen."""
    needs_image: bool = True

    def run(self, editor: "Editor") -> None:
        function = pkgutil.resolve_name(f"napari_gfc.widgets.{self.function}")
        editor.attempt(functools.partial(function, editor))


OPEN = Command("Open…", "Open images to edit.", "editor.commands:open_files", needs_image=False)
COMMANDS = [
    OPEN,
    Command("Save as…", "Save to another file.", "editor.commands:save_as"),
    Command("Export…", "Write a copy to hand over: smaller, or in sRGB, say.", "export:export"),
    Command("Save one channel…", "Save only the chosen channel.", "editor.commands:save_channel"),
]


def open_files(editor: "Editor") -> None:
    """Ask for files, and open them with our reader."""
    paths, _ = QFileDialog.getOpenFileNames(editor, "Open")
    for path in paths:
        editor.viewer.open(path, plugin="napari-gfc")


def save_as(editor: "Editor") -> None:
    """Save all channels to a file that the user names."""
    editor.save(ask=True)


def save_channel(editor: "Editor") -> None:
    """Save the chosen layer alone."""
    editor.saver.save([editor.main_image()])
