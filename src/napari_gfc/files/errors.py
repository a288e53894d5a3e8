"""The one error of the file layer, and the translation of everything else into it."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class FileError(ValueError):
    """A file cannot be read or written. The message is one line: the file, then the cause."""


def describe(error: BaseException) -> str:
    """Put a library's or the system's error in one line."""
    if isinstance(error, OSError) and error.errno == errno.ENOSPC:
        return "the disk is full"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror.lower()
    return " ".join(str(error).split()) or type(error).__name__


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Blame `path` for whatever a decoder raises: on damaged bytes they raise nearly anything."""
    try:
        yield
    except FileError:
        raise
    except MemoryError as error:
        raise FileError(f"{path}: ran out of memory while reading it") from error
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise FileError(f"{path}: cannot be read: {describe(error)}") from error
        raise FileError(f"{path}: is truncated or damaged ({describe(error)})") from error
