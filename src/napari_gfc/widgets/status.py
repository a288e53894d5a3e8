"""What a widget tells the user: progress, messages and the device in use."""

import html
import re
from typing import Any

from magicgui import widgets
from napari.utils.notifications import show_warning
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QSizePolicy

PLAIN_ERRORS = (TypeError, ValueError, ImportError, OSError)
"""Those whose message is meant for the user."""


class Status:
    """A bar, a line about the last action, a line about the preview, and the device."""

    def __init__(self) -> None:
        self._progress = widgets.ProgressBar(name="progress", visible=False)
        self._message, self._note = _text("status"), _text("note")
        self._device = _text("device")
        self.members = [self._progress, self._message, self._note, self._device]
        _write(self._device, "Starting…")

    def say(self, message: str | BaseException) -> None:
        _write(self._message, message)

    def note(self, message: str | BaseException) -> None:
        _write(self._note, message)

    def warn(self, error: BaseException) -> None:
        """Say it, and in a notification too."""
        self.say(error)
        text = self._message.value
        show_warning(html.escape(text, quote=False) if "<" in text else text)  # Qt guesses markup.

    def show_device(self, name: str) -> None:
        _write(self._device, f"Runs on the {name}")

    def show_busy(self, busy: bool) -> None:
        self._progress.visible = busy
        self.show_progress(0, 0)

    def show_progress(self, done: int, total: int) -> None:
        self._progress.native.setRange(0, total if total > 1 else 0)  # 0 is Qt's "under way".
        self._progress.native.setValue(done)


def _text(name: str) -> Any:
    label = widgets.Label(name=name, visible=False)
    label.native.setTextFormat(Qt.TextFormat.PlainText)
    label.native.setWordWrap(True)
    label.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    return label


def _write(label: Any, message: str | BaseException) -> None:
    if isinstance(message, (str, *PLAIN_ERRORS)):
        text = re.sub(r"^[a-z]+ ", lambda word: word[0].capitalize(), str(message))
    else:
        text = f"{type(message).__name__}: {message}"
    if text != label.value:
        label.value, label.visible = text, bool(text)
