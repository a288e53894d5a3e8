"""Output that appears whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import FileError, describe

ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")


def is_zarr_store(path: Path) -> bool:
    """Tell whether `path` is a folder with Zarr metadata, of format 2 or 3."""
    return any((path / marker).is_file() for marker in ZARR_MARKERS)


def check_destination(path: Path, *, overwrite: bool) -> None:
    """Refuse a path that cannot be written, or must not be replaced."""
    with _writing(path):
        if path.is_dir() and not is_zarr_store(path):
            raise FileError(f"{path}: is a folder but not a Zarr store, so it is never replaced")
        if os.path.lexists(path) and not overwrite:
            raise FileError(f"{path}: exists; pass --overwrite to replace it")
        if not path.parent.is_dir():
            raise FileError(f"{path}: the folder {path.parent} does not exist")
        if not os.access(path.parent, os.W_OK | os.X_OK):
            raise FileError(f"{path}: no permission to write in {path.parent}")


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
        If `path` may not be written, or the block raises an `OSError`, as on a full disk.
    """
    path = Path(path)
    check_destination(path, overwrite=overwrite)
    with _writing(path):
        # The name is cut so that a long one still fits. Absolute, for workers that start elsewhere.
        prefix = f".{path.name[:40]}."
        staging = Path(tempfile.mkdtemp(".partial", prefix, path.parent)).absolute()
        try:
            yield staging / "new"
            _flush(staging / "new")
            # Writing can take hours, in which someone else may have taken the name.
            check_destination(path, overwrite=overwrite)
            _rename(staging / "new", path, aside=staging / "old")
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def _flush(path: Path) -> None:
    """Force a file to disk: network file systems report a full disk no sooner."""
    if path.is_file():
        with path.open("rb+") as file:
            os.fsync(file.fileno())


def _rename(new: Path, path: Path, *, aside: Path) -> None:
    """Rename `new` to `path`. Only a file replaces a file in one step; else the old steps aside."""
    if not os.path.lexists(path) or not (new.is_dir() or path.is_dir()):
        new.replace(path)
        return
    try:
        path.rename(aside)
        new.rename(path)
    finally:
        if not os.path.lexists(path):
            aside.rename(path)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FileError(f"{path}: cannot be written: {describe(error)}") from error
