"""Refusing an output that would change an input, or any file of one."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from napari_gfc.files import FileError, Picture, read_image
from napari_gfc.files.atomic import is_zarr_store


def check_output_path(path: Path, output: Path) -> None:
    """Refuse an output that is an input, lies in it or contains it. Either may be a folder."""
    ours, theirs = output.resolve(), path.resolve()
    if ours == theirs:
        relation = "is"
    elif ours.parent == theirs or (is_zarr_store(theirs) and ours.is_relative_to(theirs)):
        relation = "lies in"
    elif theirs.is_relative_to(ours):
        relation = "holds"
    else:
        return
    raise ValueError(f"{output}: {relation} an input, which is never changed; write elsewhere")


def check_source_files(path: Path, picture: Picture, outputs: Sequence[Path]) -> None:
    """Refuse outputs that are among a picture's source files, or lie in its source folders."""
    if not (existing := [output for output in outputs if output.exists()]):
        return
    sources = {_identity(source) for source in picture.sources if source.exists()}
    for output in existing:
        if _identity(output) in sources:
            raise ValueError(f"{output}: is part of the input {path}, which is never changed")
        if sources & set(map(_identity, output.resolve().parents)):
            raise ValueError(f"{output}: may be part of the input {path}; write elsewhere")


def check_inputs_not_overwritten(inputs: Sequence[Path], outputs: Sequence[Path]) -> None:
    """Check every input against every output. An unreadable input is reported later."""
    if not any(output.exists() for output in outputs):
        return
    for path in inputs:
        # PNG and JPEG have no other parts, and would be read whole.
        if path.suffix.lower() not in (".png", ".jpg", ".jpeg"):
            with suppress(FileError), warnings.catch_warnings(action="ignore"):
                check_source_files(path, read_image(path, lazy=True, series=0), outputs)


def _identity(file: Path) -> tuple[int, int | Path]:
    """Tell files apart as the system does, which may ignore case, and follows links."""
    status = file.stat()
    return status.st_dev, status.st_ino or file.resolve()  # Some network drives give no inode.
