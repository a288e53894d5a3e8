"""What a widget tells the user: progress, messages and the device in use."""

import html
import re
from collections.abc import Callable, Sequence
from typing import Any

from magicgui import widgets
from napari.layers import Layer
from napari.utils.notifications import show_warning
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QSizePolicy

PLAIN_ERRORS = (TypeError, ValueError, ImportError, OSError)
"""The errors whose message is meant for the user."""

_DTYPE = re.compile(
    r"(?<= )(uint|int|float)(8|16|32|64)(?=[,;:]? |\.?$)(?![^“]*”)"
)  # Not in a name.
_DTYPE_WORDS = {"uint": "{}-bit", "int": "signed {}-bit", "float": "{}-bit float"}


class Status:
    """A bar, a line about the last action, a line about the preview, and the device."""

    def __init__(self) -> None:
        self.bar = widgets.ProgressBar(name="progress", visible=False)
        self.message, self._note = text_line("status"), text_line("note")
        self._device = text_line("device")
        self.members = [self.bar, self.message, self._note, self._device]
        self._outer: Status | None = None
        write(self._device, "Starting…")

    def forward_to(self, outer: "Status") -> None:
        """From now on say things through another status, and show only the preview's line."""
        self._outer = outer
        self.bar.visible = self.message.visible = self._device.visible = False

    def attempt(self, action: Callable[[], str | None]) -> None:
        """Run an action, and say what it returns or what went wrong."""
        try:
            self.say("")
            if outcome := action():
                self.say(outcome)
        except PLAIN_ERRORS as error:
            self.warn(error)

    def say(self, message: str | BaseException) -> None:
        write((self._outer or self).message, message)

    def note(self, message: str | BaseException) -> None:
        write(self._note, message)

    def warn(self, error: BaseException) -> None:
        """Show an error in the status line and in a notification."""
        self.say(error)
        show_warning(without_markup((self._outer or self).message.value))

    def show_device(self, text: str) -> None:
        if self._outer is None:
            write(self._device, f"Runs on the {text}")

    def show_busy(self, busy: bool) -> None:
        self.bar.visible = busy and self._outer is None

    def show_progress(self, doing: str, done: int, total: int, seconds: float) -> None:
        """Show the share that is done or, where that is not known, the time so far."""
        # Qt's moving bar repaints the whole window, which is slow where OpenGL runs in software.
        bar = self.bar.native
        bar.setRange(0, max(total, 1))
        bar.setValue(done)
        elapsed = f" {seconds:.0f} s" if seconds >= 1 else ""
        bar.setFormat(f"{doing}… %p %" if total > 1 else f"{doing}…{elapsed}")


def without_markup(text: str) -> str:
    """Text for a tooltip or a notification, where Qt would take anything like a tag for HTML."""
    looks_like_html = "<" in text or "&lt;" in text
    return f"<qt>{html.escape(text, quote=False)}</qt>" if looks_like_html else text


def quoted(layers: Sequence[Layer]) -> str:
    """The names of some layers, for a sentence."""
    more = f" and {len(layers) - 1} more" if len(layers) > 1 else ""
    return f"“{layers[0].name}”{more}"


def text_line(name: str) -> Any:
    """A line of plain text that wraps, and takes no room while it is empty."""
    label = widgets.Label(name=name, visible=False)
    label.native.setTextFormat(Qt.TextFormat.PlainText)
    label.native.setWordWrap(True)
    label.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    return label


def write(label: Any, message: str | BaseException) -> None:
    """Put a sentence, or an error, in a `text_line`."""
    if isinstance(message, (str, *PLAIN_ERRORS)):
        text = re.sub(r"^[a-z]+ ", lambda word: word[0].capitalize(), str(message))
    else:
        text = f"{type(message).__name__}: {message}"
    text = _DTYPE.sub(lambda found: _DTYPE_WORDS[found[1]].format(found[2]), text)
    if text != label.value:
        label.value, label.visible = text, bool(text)
        # A form that is laid out already would keep the label too low for a long text.
        label.native.setMinimumHeight(0)
        if (form := label.native.parentWidget()) is not None and form.isVisible():
            label.native.setMinimumHeight(max(label.native.heightForWidth(form.width()), 0))
