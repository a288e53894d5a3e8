"""Reading TIFF, OME-TIFF and ImageJ files: finding the image, and refusing a damaged one."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from operator import add
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from tifffile import PHOTOMETRIC, RESUNIT, TiffFile, TiffPage

from ..errors import FileError, captured_warnings
from ..memory import READ_LAZILY, require_memory
from ..notes import apply_notes
from ..picture import Picture
from ..series import choose_series
from ..units import steps_from_resolution
from . import imagej, ome
from .colour import as_shown
from .planes import lazy_planes

# tifffile only warns of these, and carries on with zeros or with fewer planes.
LOST_PIXELS = re.compile("is missing|failed to (read|reshape)|corrupted file|to first page")
RESOLUTION_UNITS = {RESUNIT.INCH: "inch", RESUNIT.CENTIMETER: "centimeter"}
HARMLESS = re.compile("invalid data type|read_(micromanager_metadata|uic_tag)")


def is_tiff(path: Path) -> bool:
    """Tell a TIFF or BigTIFF, of either byte order, by its first bytes."""
    with path.open("rb") as file:
        return file.read(4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_tiff(path: Path, *, lazy: bool, series: int | None) -> Picture:
    """Read one series of a TIFF at full resolution."""
    with captured_warnings("tifffile") as logged, _open(path) as tiff:
        found = tiff.series
        _check_log(path, logged)
        full_size = [i for i, each in enumerate(found) if not each.keyframe.is_reduced]
        if series is None and len(full_size) == 1:  # The others are thumbnails.
            series = full_size[0]
        summaries = [f"{each.axes} {each.shape} {each.dtype}" for each in found]
        chosen = found[choose_series(path, summaries, series)]
        _check_complete(path, chosen)

        if not lazy:
            needed = chosen.nbytes * _copies(chosen.keyframe)
            require_memory(needed, f"{path}: reading {chosen.shape} {chosen.dtype}", READ_LAZILY)
        data = lazy_planes(chosen) if lazy else chosen.asarray()
        _check_log(path, logged)
        picture, notes = _with_metadata(as_shown(path, data, chosen), tiff, found.index(chosen))
        return apply_notes(picture.upright(chosen.keyframe.tags.valueof("Orientation", 1)), notes)


def ome_members(path: Path) -> set[str]:
    """Name the files over which the OME-TIFF that `path` belongs to is spread."""
    with captured_warnings("tifffile"), _open(path) as tiff:
        if not tiff.ome_metadata:
            return set()
        links = ElementTree.fromstring(tiff.ome_metadata).iterfind(".//{*}UUID[@FileName]")
        return {link.attrib["FileName"] for link in links}


@contextmanager
def _open(path: Path) -> Iterator[TiffFile]:
    """Open a TIFF, or the file that describes the OME set that it is a part of."""
    # Micro-Manager's own index has no pixel size; its OME-XML has.
    with TiffFile(path, is_mmstack=False) as tiff:
        xml = tiff.ome_metadata or ""
        link = ElementTree.fromstring(xml).find("{*}BinaryOnly") if "BinaryOnly" in xml else None
        if link is None:
            yield tiff
            return
    master = path.with_name(Path(link.attrib["MetadataFile"]).name)
    if not master.is_file():
        raise FileError(f"{path}: is part of an OME-TIFF whose file {master.name} is missing")
    if master.suffix.lower() in (".ome", ".xml"):
        tiff = TiffFile(path, omexml=master.read_text(encoding="utf-8"))
    else:
        tiff = TiffFile(master, is_mmstack=False)
    with tiff:
        yield tiff


def _with_metadata(picture: Picture, tiff: Any, index: int) -> tuple[Picture, dict[str, Any]]:
    """Give the picture of series `index` with what its file says of it, and the file's notes."""
    series = tiff.series[index]
    if series.kind == "ome":
        return ome.with_metadata(picture, ElementTree.fromstring(tiff.ome_metadata), index)
    page = series.keyframe
    x, y = (_ratio(page.tags.valueof(f"{letter}Resolution", (1, 1))) for letter in "XY")
    picture = picture.with_steps(
        steps_from_resolution(x, y, RESOLUTION_UNITS.get(page.resolutionunit))
    )
    if tiff.is_imagej:
        return imagej.with_metadata(picture, tiff.imagej_metadata, x, y), tiff.imagej_metadata
    return picture, tiff.shaped_metadata[index] if series.kind == "shaped" else {}


def _ratio(fraction: tuple[int, int]) -> float:
    return fraction[0] / fraction[1] if fraction[1] else 0.0


def _check_log(path: Path, logged: list[logging.LogRecord]) -> None:
    for record in logged:
        message = record.getMessage()
        if absent := re.search(r"OME series failed to read ('.+?'), raised", message):
            raise FileError(f"{path}: its part {absent[1]} is missing or damaged")
        serious = record.levelno >= logging.ERROR or LOST_PIXELS.search(message)
        if serious and not HARMLESS.search(message):
            cause = " ".join(re.sub("<tifffile[^>]*>", "", message).split())
            raise FileError(f"{path}: is truncated or damaged ({cause})")


def _check_complete(path: Path, series: Any) -> None:
    """Find a cut from the headers, so that lazy work does not fail at its last plane."""
    if series.dataoffset is not None:
        ends = [(series.keyframe.parent.filehandle, series.dataoffset + series.nbytes)]
    elif any(page is None for page in series):
        raise FileError(f"{path}: is incomplete: some of its planes were never written")
    else:
        ends = [
            (page.parent.filehandle, max(map(add, page.dataoffsets, page.databytecounts)))
            for page in series
        ]
    for file, end in ends:
        if end > file.size:
            raise FileError(f"{path}: is truncated: {file.name} has {file.size} bytes of {end}")


def _copies(page: TiffPage) -> int:
    """Count how many times its stored size an image takes while its colours are worked out."""
    plain = page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
    return 1 if plain and page.bitspersample in (8, 16, 32, 64) else 4
