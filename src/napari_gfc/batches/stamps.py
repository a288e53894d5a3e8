"""Telling quickly whether a file or a store is still what it was."""

import functools
import os
from pathlib import Path
from typing import NamedTuple

import imagecodecs

_MAX_CHECKED_BYTES = 2**26  # A larger file is known by its size and its time alone.


class Stamp(NamedTuple):
    """A file's place, size and time of change, and a checksum by which a copy is known."""

    name: str
    size: int
    changed: int
    checksum: int | None = None
    touched: int | None = None
    """Its ``st_ctime``, which also tells of a change that kept the size and the time."""


def stamp_of(path: Path, name: str, *, read: bool = True, will_move: bool = False) -> Stamp:
    """Stamp a file or a store, whose place in the batch is `name`."""
    size, changed, touched = status = _status(path)
    checksum = _checksum(path, *status) if read else None
    return Stamp(name, size, changed, checksum, None if will_move else touched)


def has_stamp(path: Path, name: str, stamp: Stamp) -> bool:
    """Whether a file is the one that was stamped, or a copy of it. Mostly it is not even read."""
    try:
        size, changed, touched = status = _status(path)
        looks_same = (name, size, changed) == stamp[:3]
        if stamp.checksum is None or (looks_same and stamp.touched in (None, touched)):
            return looks_same
        return size == stamp.size and _checksum(path, *status) == stamp.checksum
    except OSError:
        return False


def name_from(folder: Path, path: Path) -> str:
    """A path as seen from the output folder, so that the two can be moved together."""
    same_drive = path.drive.casefold() == folder.drive.casefold()
    return os.path.relpath(path, folder) if same_drive else str(path)


def _status(path: Path) -> tuple[int, int, int]:
    """The size and both times. For a store, their sums over its files."""
    statuses = [file.stat() for file in _files(path)]
    size = sum(each.st_size for each in statuses)
    return size, sum(e.st_mtime_ns for e in statuses), sum(e.st_ctime_ns for e in statuses)


@functools.lru_cache(64)  # Many images may share a file, such as a flat frame.
def _checksum(path: Path, size: int, *times: int) -> int | None:
    if size > _MAX_CHECKED_BYTES:
        return None
    checksum = 0
    for file in filter(Path.is_file, _files(path)):  # Reading a pipe would wait for ever.
        checksum = imagecodecs.deflate_crc32(file.read_bytes(), checksum)
    return checksum


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    return sorted(Path(folder, name) for folder, _, names in os.walk(path) for name in names)
