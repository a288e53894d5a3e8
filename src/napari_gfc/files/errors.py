"""`FileError`, and the translation of what libraries raise or log into it."""

import errno
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_captured: ContextVar[list[logging.LogRecord] | None] = ContextVar("captured", default=None)


class FileError(ValueError):
    """A file cannot be read or written. The message is one line: the file, then the cause."""


def describe(error: BaseException) -> str:
    """Put a library's or the system's error in one line."""
    if isinstance(error, OSError) and error.errno == errno.ENOSPC:
        return "the disk is full"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror.lower()
    if isinstance(error, KeyError):
        return f"{error} is missing"
    return " ".join(str(error).split()) or type(error).__name__


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn any exception into a `FileError` about `path`: decoders raise all kinds on bad data."""
    try:
        yield
    except (FileError, Warning):  # A warning is raised where the user has asked for that.
        raise
    except MemoryError as error:
        raise FileError(f"{path}: ran out of memory while reading it") from error
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise FileError(f"{path}: cannot be read: {describe(error)}") from error
        raise FileError(f"{path}: is truncated or damaged ({describe(error)})") from error


@contextmanager
def captured_warnings(library: str) -> Iterator[list[logging.LogRecord]]:
    """Collect the warnings that `library` logs in this thread, instead of printing them.

    tifffile only logs the damage that it works around, so its log has to be checked.
    """
    logging.getLogger(library).addFilter(_capture)  # Adding it again changes nothing.
    records: list[logging.LogRecord] = []
    token = _captured.set(records)
    try:
        yield records
    finally:
        _captured.reset(token)


def _capture(record: logging.LogRecord) -> bool:
    records = _captured.get()
    if records is None or record.levelno < logging.WARNING:
        return True
    records.append(record)
    return False
