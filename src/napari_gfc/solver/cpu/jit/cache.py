"""Compiled loops on disk.

A file's name says which loop it holds, for which processor and which installation. Its content is a
checksum, and then the machine code. The checksum covers that code, the name, and every source file
that a loop can import. So a file that is damaged, misplaced or out of date fails the same test,
and is replaced. Files appear by renaming, so any number of processes may share a folder.
"""

import contextlib
import functools
import hashlib
import os
import time
import uuid
from collections.abc import Callable
from pathlib import Path

import platformdirs

from napari_gfc.solver import IMPORT_TIME

_PACKAGE = Path(__file__).parents[3]
_TRACED_FOLDERS = "solver", "runtime"  # The import contracts let a loop reach no others.
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _source_digest() -> str | None:
    """A hash of the source; `None` if the files may not be the code that is running."""
    digest = hashlib.sha256()
    files = sorted(file for name in _TRACED_FOLDERS for file in (_PACKAGE / name).rglob("*.py"))
    try:
        for file in files:
            digest.update(hashlib.sha256(file.read_bytes()).digest())
            if IMPORT_TIME < file.stat().st_mtime <= time.time():  # Upgraded while running.
                return None
    except OSError:
        return None
    return digest.hexdigest() if files else None  # A frozen application has no source files.


_SOURCE = _source_digest()


def cached(name: str, key: object, build: Callable[[], bytes]) -> bytes:
    """The code stored for a loop's `name` and ``repr(key)``; or else ``build()``, which is stored.

    A cache that cannot be read or written costs time, and is no error.
    """
    if _SOURCE is None:
        return build()
    identity = hashlib.sha256(repr((name, key, _PACKAGE)).encode()).hexdigest()
    checksum = functools.partial(_checksum, identity + _SOURCE)
    files = [folder / f"{name}-{identity[:16]}.bin" for folder in _folders()]
    for file in files:
        with contextlib.suppress(OSError):
            content = file.read_bytes()
            if content[:_CHECKSUM_BYTES] == checksum(code := content[_CHECKSUM_BYTES:]):
                return code
    code = build()
    for file in files:
        with contextlib.suppress(OSError):
            _write(file, checksum(code) + code)
            break
    return code


def _checksum(version: str, code: bytes) -> bytes:
    return hashlib.sha256(version.encode() + code).digest()


def _folders() -> list[Path]:
    """Where loops are kept, in order of preference."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "napari-gfc")]
    folders = [Path(__file__).with_name("__pycache__")]
    with contextlib.suppress(OSError, RuntimeError, ValueError):  # There may be no home folder.
        folders.append(platformdirs.user_cache_path("napari-gfc", appauthor=False))
    return folders


def _write(file: Path, content: bytes) -> None:
    # Not with `tempfile`: on Windows before Python 3.13, that retries a read-only folder for hours.
    temporary = file.with_suffix(f".{uuid.uuid4().hex[:12]}.tmp")
    file.parent.mkdir(parents=True, exist_ok=True)
    try:
        temporary.write_bytes(content)
        temporary.replace(file)
    finally:
        temporary.unlink(missing_ok=True)
