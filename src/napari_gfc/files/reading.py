"""Reading any image: telling its format, and handing it to that format's reader."""

import os
import warnings
from dataclasses import replace
from pathlib import Path

from .atomic import is_zarr_store
from .errors import FileError, reading
from .folder.reading import read_folder
from .jpeg import read_jpeg
from .ome_zarr.reading import read_zarr
from .picture import Picture, Pixels
from .png import read_png
from .series import Candidate, Selection, choose_series
from .sidecar import with_linked_recipe
from .tiff.reading import is_tiff, read_tiff
from .vendors.reading import read_other

SIGNATURES = {b"\x89PNG": read_png, b"\xff\xd8\xff": read_jpeg}


def read_image(
    path: str | os.PathLike[str],
    *,
    lazy: bool = False,
    series: int | None = None,
    axes: str | None = None,
) -> Picture:
    """Read an image as its viewer would show it.

    Parameters
    ----------
    path : path-like
        A PNG, JPEG or TIFF file, whatever its suffix; a ``.companion.ome``; a Zarr store; a folder
        of planes; with the extra ``formats``, an ND2, CZI, LIF or MRC file; or a file that an
        installed bioio plugin reads.
    lazy : bool
        Give a dask array, a plane a chunk. Zarr is always lazy, and PNG and JPEG never.
    series : int, optional
        Which image to read, from 0, where the file holds several. Each stage position is one.
    axes : str, optional
        The letters of the axes, such as ``"TYX"``, where the file is wrong about them. See
        `Picture.renamed`.

    Returns
    -------
    Picture
        Upright, in native byte order, with palettes and CMYK turned into RGB. A lookup table
        leaves the values as they are stored.

    Raises
    ------
    FileError
        If the file is absent, damaged, ambiguous or too large for memory. Lazy data raises it
        too, when a damaged plane is computed.

    Warns
    -----
    UserWarning
        If the axes had to be guessed, or chunks of a Zarr store are absent.
    """
    path = Path(path)
    picture = with_linked_recipe(path, _read(path, Selection(lazy, series), axes))
    if picture.guess:
        warnings.warn(f"{path}: {picture.guess}", stacklevel=2)
    return picture


def coarser_levels(path: Path, picture: Picture, series: int | None) -> list[Pixels]:
    """Open, lazily, the rest of the pyramid whose finest level `read_image` gave as `picture`."""
    levels = [_read(path, Selection(True, series, i), None) for i in range(1, picture.levels)]
    return [each.data for each in levels if each.axes == picture.axes]


def _read(path: Path, wanted: Selection, axes: str | None) -> Picture:
    with reading(path):
        if is_zarr_store(path):
            picture = read_zarr(path, wanted)
        elif path.is_dir():
            picture = read_folder(path, wanted, _read_file, axes)
        else:
            picture = _read_file(path, wanted)
    try:
        return picture if axes is None else picture.renamed(axes.upper())
    except ValueError as error:
        raise FileError(f"{path}: {error}") from None


def _read_file(path: Path, wanted: Selection) -> Picture:
    with reading(path):
        if path.exists() and not path.is_file():  # Opening a pipe would wait for ever.
            raise FileError(f"{path}: is not a regular file")
        with path.open("rb") as file:
            start = file.read(1024)
        if not start:
            raise FileError(f"{path}: is empty")
        if is_tiff(path) or (b"<OME" in start and start.lstrip(b"\xef\xbb\xbf \r\n")[:1] == b"<"):
            return read_tiff(path, wanted)
        for signature, read in SIGNATURES.items():
            if start.startswith(signature):
                picture = replace(read(path), sources=(path,))
                choose_series(path, [Candidate(picture.axes, picture.data.shape)], wanted.series)
                return picture
        return read_other(path, start, wanted)
