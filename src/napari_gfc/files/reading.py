"""Reading any image: telling its format, and handing it to that format's reader."""

import os
from functools import partial
from pathlib import Path

from .atomic import is_zarr_store
from .errors import FileError, reading
from .folder import read_folder
from .jpeg import read_jpeg
from .ome_zarr.reading import read_zarr
from .picture import Picture
from .png import read_png
from .series import choose_series
from .tiff.reading import is_tiff, read_tiff

SIGNATURES = {b"\x89PNG": read_png, b"\xff\xd8\xff": read_jpeg}


def read_image(
    path: str | os.PathLike[str], *, lazy: bool = False, series: int | None = None
) -> Picture:
    """Read an image as its viewer would show it.

    Parameters
    ----------
    path : path-like
        A PNG, JPEG or TIFF file, whatever its suffix; a Zarr store; or a folder of planes.
    lazy : bool
        Give a TIFF or a folder as a dask array, a plane a chunk. Zarr is always lazy, and PNG
        and JPEG never.
    series : int, optional
        Which image to read, from 0, where the file holds several.

    Returns
    -------
    Picture
        Upright, in native byte order, with palettes and CMYK turned into RGB.

    Raises
    ------
    FileError
        If the file is absent, damaged, ambiguous or too large for memory. Lazy data raises it
        too, when a damaged plane is computed.
    """
    path = Path(path)
    with reading(path):
        if is_zarr_store(path):
            return read_zarr(path, series=series)
        if path.is_dir():
            return read_folder(path, partial(_read_file, series=series), lazy=lazy)
    return _read_file(path, lazy=lazy, series=series)


def _read_file(path: Path, *, lazy: bool, series: int | None) -> Picture:
    with reading(path):
        if path.exists() and not path.is_file():  # Opening a pipe would wait for ever.
            raise FileError(f"{path}: is not a regular file")
        if is_tiff(path):
            return read_tiff(path, lazy=lazy, series=series)
        with path.open("rb") as file:
            start = file.read(4)
        for signature, read in SIGNATURES.items():
            if start.startswith(signature):
                choose_series(path, ["the image"], series)
                return read(path)
    raise FileError(f"{path}: is not a PNG, JPEG or TIFF image" if start else f"{path}: is empty")
