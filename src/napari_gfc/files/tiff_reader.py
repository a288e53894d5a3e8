"""Reading TIFF, OME-TIFF and ImageJ files: finding the image, and refusing a damaged one."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from operator import add
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from tifffile import PHOTOMETRIC, TiffFile

from .complaints import complaints
from .errors import FileError
from .memory import READ_LAZILY, require_memory
from .notes import apply_notes
from .orientation import upright
from .picture import Picture
from .series import choose_series
from .tiff_colour import as_shown
from .tiff_metadata import calibrated
from .tiff_planes import lazy_planes

# tifffile only warns of these, and carries on with zeros or with fewer planes.
LOST_PIXELS = re.compile("is missing|failed to (read|reshape)|corrupted file|to first page")
HARMLESS = re.compile("invalid data type|read_(micromanager_metadata|uic_tag)")


def is_tiff(path: Path) -> bool:
    """Tell a TIFF or BigTIFF, of either byte order, by its first bytes."""
    with path.open("rb") as file:
        return file.read(4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_tiff(path: Path, *, lazy: bool, series: int | None) -> Picture:
    """Read one series of a TIFF at full resolution."""
    with complaints("tifffile") as logged, _open(path) as tiff:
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
        picture, notes = calibrated(as_shown(path, data, chosen), tiff, found.index(chosen))
        return apply_notes(upright(picture, chosen.keyframe.tags.valueof("Orientation", 1)), notes)


def ome_members(path: Path) -> set[str]:
    """Name the files over which the OME-TIFF that `path` belongs to is spread."""
    with complaints("tifffile"), _open(path) as tiff:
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


def _copies(page: Any) -> int:
    """Count how many times its stored size an image takes while its colours are worked out."""
    plain = page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
    return 1 if plain and page.bitspersample in (8, 16, 32, 64) else 4
