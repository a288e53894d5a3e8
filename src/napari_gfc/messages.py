"""How an edit tells the user what it found. Python gets it as a log record of level INFO."""

import contextlib
import logging
from collections.abc import Iterator
from contextvars import ContextVar

_LISTENER: ContextVar[list[str] | None] = ContextVar("listener", default=None)


def report(text: str) -> None:
    """Say a sentence to whoever listens."""
    logging.getLogger("napari_gfc").info("%s", text)
    if (heard := _LISTENER.get()) is not None and text not in heard:
        heard.append(text)


@contextlib.contextmanager
def listening() -> Iterator[list[str]]:
    """Collect what is reported on this thread, each sentence once."""
    heard: list[str] = []
    token = _LISTENER.set(heard)
    try:
        yield heard
    finally:
        _LISTENER.reset(token)
