"""Catching what a decoder logs, which is how tifffile reports damage that it works around."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_caught: ContextVar[list[logging.LogRecord] | None] = ContextVar("caught", default=None)
_installing = threading.Lock()


@contextmanager
def complaints(library: str) -> Iterator[list[logging.LogRecord]]:
    """Collect the warnings that `library` logs in this thread, and keep them off the terminal."""
    with _installing:
        logging.getLogger(library).addFilter(_divert)  # Adding it again changes nothing.
    records: list[logging.LogRecord] = []
    token = _caught.set(records)
    try:
        yield records
    finally:
        _caught.reset(token)


def _divert(record: logging.LogRecord) -> bool:
    records = _caught.get()
    if records is None or record.levelno < logging.WARNING:
        return True
    records.append(record)
    return False
