"""Reading any image: detecting its format, and handing it to that format's reader."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from .atomic import is_zarr_store
from .errors import FileError, reading
from .folder.reading import read_folder
from .hdr import EXR_SIGNATURE, RADIANCE_SIGNATURES, read_exr, read_radiance
from .heif import avif_header, is_avif, is_heif, read_avif, read_heif
from .jpeg import jpeg_header, read_jpeg
from .metadata.header import Header
from .picture import Picture, Pixels
from .png import png_header, read_png
from .series import Candidate, Selection, choose_series
from .sidecar import with_linked_recipe
from .tiff.reading import is_tiff, read_tiff
from .tiff.tags import tiff_header
from .vendors.reading import OTHER_SUFFIXES, read_other
from .webp import read_webp, webp_header

READABLE_SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".webp", ".avif", ".heic", ".heif", ".hif", ".exr", ".hdr"),
    *(".tif", ".tiff", ".btf", ".tf8", ".lsm", ".stk", ".svs", ".ndpi", ".qptiff", ".scn"),
    *(".zarr", ".ome", *OTHER_SUFFIXES),
)
"""The usual suffixes of what `read_image` reads, some only with an extra or a plugin."""


class _Flat(NamedTuple):
    """A format of one plane: the test of a file's first bytes, and its readers."""

    matches: Callable[[bytes], bool]
    read: Callable[[Path], Picture]
    header: Callable[[Path], Header] | None = None


_FLAT = (
    _Flat(lambda start: start.startswith(b"\x89PNG"), read_png, png_header),
    _Flat(lambda start: start.startswith(b"\xff\xd8\xff"), read_jpeg, jpeg_header),
    _Flat(lambda start: start[:4] + start[8:12] == b"RIFFWEBP", read_webp, webp_header),
    _Flat(is_avif, read_avif, avif_header),
    _Flat(is_heif, read_heif),
    _Flat(lambda start: start.startswith(EXR_SIGNATURE), read_exr),
    _Flat(lambda start: start.startswith(RADIANCE_SIGNATURES), read_radiance),
)
_START_BYTES = 1024


def read_image(
    path: str | os.PathLike[str],
    *,
    lazy: bool = False,
    series: int | None = None,
    axes: str | None = None,
    indices: bool = False,
) -> Picture:
    """Read an image as its viewer would show it.

    Parameters
    ----------
    path : path-like
        A PNG, JPEG, TIFF, WebP, AVIF, OpenEXR or Radiance file, whatever its suffix; a
        ``.companion.ome``; a Zarr store; a folder of planes; with the extra ``formats``, a HEIF,
        ND2, CZI, LIF or MRC file; or a file that an installed bioio plugin reads.
    lazy : bool
        Give a dask array, a plane a chunk. Zarr is always lazy, and a photograph never.
    series : int, optional
        Which image to read, from 0, where the file holds several. Each stage position is one.
    axes : str, optional
        The letters of the axes, such as ``"TYX"``, where the file is wrong about them. See
        `Picture.renamed`. Without `series`, stage positions are then an axis like any other.
    indices : bool
        Give a palette's indices, not its colours, as suits labels.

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
        If the axes had to be guessed, chunks of a Zarr store are absent, or metadata is damaged.
    """
    path = Path(path)
    picture = with_linked_recipe(path, _read(path, Selection(lazy, series, axes, indices)))
    if picture.guess:
        warnings.warn(f"{path}: {picture.guess}", stacklevel=2)
    return picture


def read_header(path: Path) -> Header | None:
    """Read a photograph's metadata without its pixels; None if the file is of another kind."""
    with reading(path):
        with path.open("rb") as file:
            start = file.read(_START_BYTES)
        read = next((each.header for each in _FLAT if each.matches(start)), None)
        return read(path) if read else tiff_header(path) if is_tiff(path) else None


def coarser_levels(path: Path, picture: Picture, series: int | None) -> list[Pixels]:
    """Open, lazily, the rest of the pyramid whose finest level `read_image` gave as `picture`."""
    levels = [_read(path, Selection(True, series, level=i)) for i in range(1, picture.levels)]
    return [each.data for each in levels if each.axes == picture.axes]


def _read(path: Path, wanted: Selection) -> Picture:
    with reading(path):
        if is_zarr_store(path):
            from .ome_zarr.reading import read_zarr  # zarr is slow to load.

            picture = read_zarr(path, wanted)
        elif path.is_dir():
            picture = read_folder(path, wanted, _read_file)
        else:
            picture = _read_file(path, wanted)
    try:
        return picture if wanted.axes is None else picture.renamed(wanted.axes.upper())
    except ValueError as error:
        raise FileError(f"{path}: {error}") from None


def _read_file(path: Path, wanted: Selection) -> Picture:
    with reading(path):
        if path.exists() and not path.is_file():  # Opening a pipe would wait for ever.
            raise FileError(f"{path}: is not a regular file")
        with path.open("rb") as file:
            start = file.read(_START_BYTES)
        if not start:
            raise FileError(f"{path}: is empty")
        if flat := next((each for each in _FLAT if each.matches(start)), None):
            as_indices = wanted.indices and flat.read is read_png
            picture = read_png(path, indices=True) if as_indices else flat.read(path)
        elif _is_tiff_or_companion(path, start):
            return read_tiff(path, wanted)
        else:
            return read_other(path, start, wanted)
        choose_series(path, [Candidate(picture.axes, picture.data.shape)], wanted)
        return replace(picture, sources=(path,))


def _is_tiff_or_companion(path: Path, start: bytes) -> bool:
    if is_tiff(path):
        return path.suffix.lower() != ".vsi"  # This TIFF holds only the previews of a slide.
    is_xml = start.lstrip(b"\xef\xbb\xbf \r\n").startswith(b"<")
    return is_xml and (b"<OME" in start or path.suffix.lower() == ".ome")
