"""Atomic output: a file or a store appears whole or not at all."""

import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import FileError, describe

ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
RETRY_DELAYS = (0.1, 0.2, 0.5, 1, 2) if os.name == "nt" else ()  # Seconds.


class _NotRenamedError(FileError):
    """An output is complete, but could not be renamed to its path."""


def is_zarr_store(path: Path) -> bool:
    """Tell whether `path` is a folder with Zarr metadata, of format 2 or 3."""
    return any((path / marker).is_file() for marker in ZARR_MARKERS)


def check_destination(path: Path, *, overwrite: bool) -> None:
    """Refuse a path that cannot be written, or must not be replaced."""
    with _reporting_os_errors(path):
        if path.is_dir() and not is_zarr_store(path):
            raise FileError(f"{path}: is a folder but not a Zarr store, so it is never replaced")
        if os.path.lexists(path) and not overwrite:
            raise FileError(f"{path}: exists; pass --overwrite to replace it")
        if not path.parent.is_dir():
            raise FileError(f"{path}: the folder {path.parent} does not exist")
        try:  # Try it: os.access ignores the ACLs of Windows and of network shares.
            _make_staging(path).rmdir()
        except PermissionError:
            raise FileError(f"{path}: no permission to write in {path.parent}") from None


@contextmanager
def whole_or_nothing(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path, and rename it to `path` if the block ends well.

    Parameters
    ----------
    path : path-like
        Where the output belongs.
    overwrite : bool
        Replace a file or a Zarr store that is there. Any other folder is never replaced.

    Yields
    ------
    Path
        A name that is not yet taken, for a file or a folder. It has no image suffix and lies in
        a hidden ``.partial`` folder beside `path`, which only a killed process leaves behind.

    Raises
    ------
    FileError
        If `path` may not be written, or the block raises an `OSError`, as on a full disk. If only
        the last rename fails, the finished output is kept, and the message says where.
    """
    path = Path(path)
    check_destination(path, overwrite=overwrite)
    with _reporting_os_errors(path):
        staging = _make_staging(path)
        new, old, keep = staging / "new", staging / "old", False
        try:
            yield new
            _flush(new)
            try:
                # Writing can take hours, in which someone else may have taken the name.
                check_destination(path, overwrite=overwrite)
                with _reporting_os_errors(path):
                    _replace(new, path, aside=old)
            except FileError as error:
                raise _NotRenamedError(error) from error
        except _NotRenamedError as error:  # Also from a nested block, as for a recipe file.
            keep = True
            raise _NotRenamedError(f"{error}; {_rescue(path, new, old)}") from error
        finally:
            if not keep:
                shutil.rmtree(staging, ignore_errors=True)


def _make_staging(path: Path) -> Path:
    """Make a hidden folder beside `path`. It is absolute, for workers that start elsewhere.

    `tempfile.mkdtemp` will not do on Windows: it retries almost for ever where it may not write,
    and its folder gets an owner-only ACL, which the output would keep after the rename.
    """
    staging = path.absolute().with_name(f".{path.name[:40]}.{secrets.token_hex(4)}.partial")
    staging.mkdir()
    return staging


def _rescue(path: Path, new: Path, old: Path) -> str:
    """Give an output that could not be renamed a visible name, if possible. Say where it is."""
    stem, dot, suffixes = path.name.partition(".")
    with suppress(OSError):
        new = new.rename(path.with_name(f"{stem}-{secrets.token_hex(4)}{dot}{suffixes}"))
        old.parent.rmdir()
    former = f", and the former one at {old}" if old.exists() else ""
    return f"the finished output is at {new}{former}"


def _flush(path: Path) -> None:
    """Force a file to disk: only then do network file systems report a full disk."""
    if path.is_file():
        with path.open("rb+") as file:
            os.fsync(file.fileno())


def _replace(new: Path, path: Path, *, aside: Path) -> None:
    """Rename `new` to `path`. Unless both are files, the old one must first move `aside`."""
    if not os.path.lexists(path) or not (new.is_dir() or path.is_dir()):
        _rename(new, path)
        return
    try:
        _rename(path, aside)
        _rename(new, path)
    finally:
        if not os.path.lexists(path):
            _rename(aside, path)


def _rename(source: Path, target: Path) -> None:
    """On Windows this fails while a virus scanner or a sync client has a file open, so retry."""
    for delay in RETRY_DELAYS:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(delay)
    source.replace(target)


@contextmanager
def _reporting_os_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FileError(f"{path}: cannot be written: {describe(error)}") from error
