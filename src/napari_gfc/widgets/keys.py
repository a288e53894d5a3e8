"""The keys. Each is with Ctrl, or on a Mac with ⌘, and none is one that napari has."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

from app_model.types import KeyBinding, KeyCode, KeyMod
from qtpy.QtCore import QEvent, QObject, QTimer
from qtpy.QtGui import QKeySequence

from napari_gfc.layers.workspace import REDO_KEY, UNDO_KEY

SAVE_KEY = KeyMod.CtrlCmd | KeyCode.KeyS
APPLY_KEY = KeyMod.CtrlCmd | KeyCode.Enter
BEFORE_KEY = KeyMod.CtrlCmd | KeyCode.KeyB


def in_words(key: int) -> str:
    """A key as this system writes it, such as Ctrl+Z or ⌘Z."""
    sequence = QKeySequence(_qt_text(key))
    return sequence.toString(QKeySequence.SequenceFormat.NativeText)


def _qt_text(key: int) -> str:
    """On a Mac, Qt calls ⌘ "Ctrl", and napari calls it "Meta"."""
    return str(KeyBinding.from_int(key)).replace("Meta", "Ctrl").replace("Cmd", "Ctrl")


def listed() -> list[tuple[str, str]]:
    """Each key or gesture, and what it does."""
    return [
        (in_words(UNDO_KEY), "Undo"),
        (in_words(REDO_KEY), "Redo"),
        (in_words(SAVE_KEY), "Save the picture"),
        (in_words(APPLY_KEY), "Apply"),
        (in_words(BEFORE_KEY), "Before or after"),
        ("[ and ]", "A smaller or larger brush"),
        ("Shift-click", "Heal a straight line from the last stroke"),
        ("Space", "Hold it to move the picture"),
        ("Esc", "Drop the patch's outline"),
        ("Double-click", "On a label: reset its control"),
    ]


class BoundKeys:
    """Keys of a viewer that are ours until `release`. One that the user has bound is left."""

    def __init__(self, viewer: Any, actions: Mapping[Any, Callable[[], object]]) -> None:
        self._viewer = viewer
        self._bound: list[int] = []
        for key, action in actions.items():
            with contextlib.suppress(ValueError):
                viewer.bind_key(key, lambda _, action=action: action())
                self._bound.append(key)

    def release(self) -> None:
        while self._bound:
            self._viewer.bind_key(self._bound.pop(), None, overwrite=True)


class SaveKey(QObject):
    """Answers the window's key for saving while `wanted()`, and otherwise leaves it to napari.

    napari would save the selected layer, which may be a brush's trace or a preview.
    """

    def __init__(self, widget: Any, wanted: Callable[[], bool], save: Callable[[], None]) -> None:
        super().__init__(widget)
        self._widget, self._wanted = widget, wanted
        self._timer = QTimer(self)  # Qt may ask about one key press several times.
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(save)
        widget.installEventFilter(self)

    def eventFilter(self, watched: Any, event: Any) -> bool:  # noqa: N802
        kind = event.type()
        if kind == QEvent.Type.ParentChange and watched.parent() is not None:
            watched.window().installEventFilter(self)  # The dock, and in turn the main window.
        elif _is_save(event) and self._widget.parent() is not None and self._wanted():
            event.accept()
            self._timer.start(0)
            return True
        return False


def _is_save(event: Any) -> bool:
    """Whether Qt is asking if a widget wants the key for saving, before the menu gets it."""
    is_asking = event.type() == QEvent.Type.ShortcutOverride
    return bool(is_asking and event.matches(QKeySequence.StandardKey.Save))
