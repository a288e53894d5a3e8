"""Reading TIFF, OME-TIFF and ImageJ files: finding the image, and refusing a damaged one."""

import logging
import re
from dataclasses import replace
from operator import add
from pathlib import Path
from xml.etree import ElementTree

from tifffile import PHOTOMETRIC, RESUNIT, TiffFile, TiffPage, TiffPageSeries

from ..blocks import in_memory
from ..errors import FileError, captured_warnings
from ..flat import with_header
from ..memory import READ_LAZILY, require_memory
from ..metadata.header import Header
from ..notes import apply_notes
from ..picture import Picture, Pixels
from ..series import Selection, choose_series
from ..units import steps_from_resolution
from . import imagej, instruments, ome
from .colour import as_shown
from .instruments import NDTIFF_INDEX
from .planes import lazy_planes
from .series import candidate, joined, written_pages
from .tags import header_of
from .writing import plain_steps

# tifffile only warns of these, and carries on with zeros, fewer planes or no description.
LOST_PIXELS = re.compile(
    "is missing|failed to (read|reshape)|corrupted file|to first page|TiffTag 270 .*invalid value"
)
RESOLUTION_UNITS = {int(unit): unit.name.lower() for unit in RESUNIT if unit != RESUNIT.NONE}
HARMLESS = re.compile("invalid data type|read_(micromanager_metadata|uic_tag)")


def is_tiff(path: Path) -> bool:
    """Detect a TIFF or BigTIFF, of either byte order, by its first bytes."""
    with path.open("rb") as file:
        return file.read(4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_tiff(path: Path, wanted: Selection) -> Picture:
    """Read one image of a TIFF, or of the set of TIFFs that a companion file describes."""
    with captured_warnings("tifffile") as logged, _open(path) as tiff:
        found = tiff.series
        _check_log(path, logged)
        if found and wanted.series is None and (stack := joined(found)) is not None:
            found = [stack]
        number, region, axes = choose_series(path, [candidate(s, tiff) for s in found], wanted)
        levels = found[number].levels
        series = levels[wanted.level]
        sources = _sources(path, tiff, series)
        _check_complete(path, series, sources)

        data: Pixels
        if wanted.lazy or axes != series.axes or len(found) != len(tiff.series):
            data = lazy_planes(series)[region]
            data = data if wanted.lazy else in_memory(path, data)
        else:
            needed = series.nbytes * _copies(series.keyframe)
            require_memory(needed, f"{path}: reading {series.shape} {series.dtype}", READ_LAZILY)
            data = series.asarray()
        _check_log(path, logged)
        is_one_plane = all(n == 1 for a, n in zip(axes, data.shape, strict=True) if a not in "YXS")
        header = header_of(path, series.keyframe, is_one_plane=is_one_plane)
        picture = as_shown(header, data, axes, series.keyframe, indices=wanted.indices)
        if any(each.keyframe.is_mask for each in found) and not series.keyframe.is_mask:
            picture = replace(picture, guess="its transparency mask is not applied")
        picture = replace(picture, levels=len(levels), sources=sources)
        return _with_metadata(picture, header, tiff, found[number], number, wanted.level > 0)


def set_members(path: Path) -> set[str]:
    """Name the files of the multi-file OME-TIFF that `path` belongs to."""
    with captured_warnings("tifffile"), _open(path) as tiff:
        xml = tiff.ome_metadata
        return set(ome.members(ElementTree.fromstring(xml))) if xml else set()


def _open(path: Path) -> TiffFile:
    """Open a TIFF. A part of an OME set is opened with the description of the whole."""
    described_by = _metadata_file(path)
    if not described_by.is_file():
        raise FileError(f"{path}: is part of an OME-TIFF whose file {described_by.name} is missing")
    if is_tiff(described_by):  # Micro-Manager's own index has no pixel size; its OME-XML has.
        return TiffFile(described_by, is_mmstack=False)
    ome_xml = described_by.read_text(encoding="utf-8-sig")
    if described_by == path:
        if not (members := ome.members(ElementTree.fromstring(ome_xml))):
            raise FileError(f"{path}: is OME-XML that names no TIFF files")
        if not (path := described_by.parent / members[0]).is_file():
            raise FileError(f"{described_by}: its part {members[0]!r} is missing")
    return TiffFile(path, omexml=ome_xml, is_mmstack=False, is_shaped=False)


def _metadata_file(path: Path) -> Path:
    """Find the file that holds the description of `path`, which is most often that file itself."""
    if not is_tiff(path):
        return path
    with TiffFile(path) as tiff:
        xml = tiff.ome_metadata or ""
    link = ElementTree.fromstring(xml).find("{*}BinaryOnly") if "BinaryOnly" in xml else None
    return path if link is None else path.with_name(Path(link.attrib["MetadataFile"]).name)


def _sources(path: Path, tiff: TiffFile, series: TiffPageSeries) -> tuple[Path, ...]:
    """List every file of the set, also those of the images that were not chosen."""
    files = [path, Path(tiff.filehandle.path)]
    if series.kind == "ndtiff":
        files += [path.with_name(NDTIFF_INDEX), *path.parent.glob("*NDTiffStack*.tif")]
    if series.kind == "ome":
        members = ome.members(ElementTree.fromstring(tiff.ome_metadata or ""))
        files += [_metadata_file(path), *(path.parent / name for name in members)]
    return tuple(dict.fromkeys(files))


def _with_metadata(
    picture: Picture,
    header: Header,
    tiff: TiffFile,
    series: TiffPageSeries,
    index: int,
    reduced: bool,
) -> Picture:
    """Add the metadata. OME or ImageJ overrides an instrument's tags, which override resolution."""
    page, origins = series.keyframe, ""
    x, y = (_ratio(page.tags.valueof(f"{letter}Resolution", (1, 1))) for letter in "XY")
    from_camera = "FocalLength" in (page.tags.valueof("ExifTag") or ())
    if series.kind == "shaped":
        header.notes = (tiff.shaped_metadata or ())[index]
    if series.kind != "ome" and not from_camera and not header.metadata.dpi:
        unit = RESOLUTION_UNITS.get(page.resolutionunit)
        picture = picture.with_steps(steps_from_resolution(x, y, unit))
    may_be_measured = page.resolutionunit != RESUNIT.INCH or picture.colours < 3
    picture = with_header(picture, header, may_be_measured=may_be_measured)
    picture = instruments.with_metadata(picture, tiff)
    if series.kind == "ome":
        xml = ElementTree.fromstring(tiff.ome_metadata or "")
        picture = ome.with_metadata(picture, xml, index)
        notes, stated_steps = ome.notes(xml), ome.stated_steps
    elif tiff.is_imagej:
        notes = imagej.properties(tiff.pages.first.imagej_description or "")
        picture = imagej.with_calibration(picture, notes, x, y)
        stated_steps, origins = imagej.stated_steps, imagej.ORIGINS
    else:
        notes, stated_steps = header.notes, plain_steps
    if tiff.is_imagej:  # Micro-Manager writes both dialects.
        picture = imagej.with_appearance(picture, tiff.imagej_metadata or {})
    picture = picture.oriented()
    return apply_notes(picture, notes, stated_steps, stated_origins=origins, reduced=reduced)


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


def _check_complete(path: Path, series: TiffPageSeries, sources: tuple[Path, ...]) -> None:
    """Detect truncation from the headers, so that lazy work does not fail at its last plane."""
    if series.dataoffset is not None:
        ends = [(series.keyframe.parent.filehandle, series.dataoffset + series.nbytes)]
    elif len(pages := written_pages(series)) == len(series):
        ends = [
            (p.parent.filehandle, max(map(add, p.dataoffsets, p.databytecounts))) for p in pages
        ]
    elif absent := [file.name for file in sources if not file.exists()]:
        raise FileError(f"{path}: its part {absent[0]!r} is missing")
    else:
        raise FileError(f"{path}: is incomplete: some of its planes were never written")
    for file, end in ends:
        if end > file.size:
            raise FileError(f"{path}: is truncated: {file.name} has {file.size} bytes of {end}")


def _copies(page: TiffPage) -> int:
    """Count how many times its stored size an image takes while its colours are worked out."""
    plain = page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
    return 1 if plain and page.bitspersample in (8, 16, 32, 64) else 4
