"""A photograph's metadata in a TIFF, whose main directory is also that of its EXIF."""

import struct
from contextlib import suppress
from pathlib import Path
from typing import Any

from PIL.ExifTags import IFD, Base
from tifffile import DATATYPE, PHOTOMETRIC, TiffFile, TiffPage

from ..errors import captured_warnings
from ..metadata import iptc
from ..metadata.exif import HEIGHT, MAIN, MAKER_NOTE, WIDTH, Exif, Key, exif_of_tiff, stored_value
from ..metadata.header import MAX_BLOCK_BYTES, Header
from ..metadata.record import Metadata
from ..streaming import Writing

CAPTION = (MAIN, Base.ImageDescription)
_SOFTWARE = (MAIN, Base.Software)
_XMP, _IPTC, _PHOTOSHOP, _LAYERS = 700, 33723, 34377, 37724
_CREDITS = (Base.Artist, Base.Copyright, IFD.Exif, IFD.GPSInfo, Base.Orientation)
_DESCRIPTIVE = (
    *_CREDITS,
    *(Base.DocumentName, Base.ImageDescription, Base.Make, Base.Model, Base.PageName),
    *(Base.Software, Base.DateTime, Base.HostComputer, Base.Rating, Base.RatingPercent),
    *(Base.XPTitle, Base.XPComment, Base.XPAuthor, Base.XPKeywords, Base.XPSubject),
)
# What the standard allows only in a JPEG's EXIF.
_JPEG_ONLY = (WIDTH, HEIGHT, (IFD.Exif, 0x9101), (IFD.Exif, 0x9102))
_DIRECTORIES = (IFD.Exif, IFD.GPSInfo)
# tifffile's flags that say how pixels are stored. Any other names a dialect or an instrument.
_STORAGE = {"contiguous", "final", "memmappable", "tiled", "subsampled", "reduced", "multipage"}
_STORAGE |= {"jfif", "uniform"}


def tiff_header(path: Path) -> Header:
    """Read the metadata of a TIFF's first image alone."""
    with captured_warnings("tifffile"), TiffFile(path) as tiff:
        return header_of(path, tiff.pages.first, is_one_plane=len(tiff.pages) == 1)


def header_of(path: Path, page: TiffPage, *, is_one_plane: bool) -> Header:
    """Read a page's metadata. An instrument's or a dialect's description is no caption."""
    header, tiff = Header(path), page.parent
    is_plain = is_one_plane and page.flags <= _STORAGE
    is_photograph = is_plain or IFD.Exif in page.tags
    wanted = set(_DESCRIPTIVE if is_photograph else _CREDITS)
    if not is_plain:
        wanted -= {Base.ImageDescription}
    if page.software == "tifffile.py":
        wanted -= {Base.Software}

    def block(code: int, name: str) -> bytes:
        with header.guarding(name):
            return stored_value(page.tags[code], MAX_BLOCK_BYTES) if code in page.tags else b""
        return b""

    orientation = page.tags.valueof("Orientation", 1)
    if any(code in page.tags for code in wanted - {Base.Orientation}):
        with header.guarding("EXIF"):
            header.add_fields(
                *exif_of_tiff(tiff, page.offset, wanted.__contains__, MAX_BLOCK_BYTES)
            )
    header.set(orientation=int(orientation) if orientation in range(1, 9) else 1)
    header.add_xmp(block(_XMP, "XMP"))
    if len(resources := block(_PHOTOSHOP, "Photoshop data")) <= iptc.MAX_BYTES:
        header.add_iptc(resources)
    if iptc.RECORDS not in header.metadata.iptc:
        header.add_iptc(block(_IPTC, "IPTC"))
    header.has_inks = page.photometric == PHOTOMETRIC.SEPARATED
    header.add_profile(page.iccprofile)
    header.lose(*["Photoshop's layers"] * (_LAYERS in page.tags))
    if is_one_plane and (is_plain or page.is_shaped) and page.resolutionunit > 1:
        with suppress(ZeroDivisionError):
            dpi = page.get_resolution("inch")
            header.set(dpi=dpi if min(dpi) > 1 else None)
    return header


def exif_for_tiff(metadata: Metadata, writing: Writing, *, has_caption: bool, big: bool) -> Exif:
    """Give the EXIF that a TIFF can hold, and note what it cannot."""
    metadata = metadata.with_text_in_exif()
    writing.drop_text(metadata.text)
    exif = metadata.exif.without(
        lambda key: (
            key in _JPEG_ONLY
            or key[0] == IFD.Interop
            or (key[0] == MAIN and key[1] not in _DESCRIPTIVE)
        )
    )
    unfit: dict[str, list[Key]] = {
        "the caption": [] if has_caption else [CAPTION],
        "the maker note": [] if exif.note_offset is None else [MAKER_NOTE],
        "the camera's EXIF": [key for key in exif.fields if big and key[0] != MAIN],
    }
    for name, keys in unfit.items():
        writing.dropped += [name] * any(exif.text(key) for key in keys)
        exif = exif.without(keys.__contains__)
    return exif.little_endian()


def tag_options(exif: Exif, metadata: Metadata, xmp: bytes | None) -> dict[str, Any]:
    """Give tifffile's options for the tags of the main directory.

    tifffile writes no further directories. A tag of the number before holds each one's place, for
    `append_directories`.
    """
    options: dict[str, Any] = {}
    tags: list[tuple[Any, ...]] = []
    for key, (kind, length, data) in exif.fields.items():
        if key in (CAPTION, _SOFTWARE):
            options["description" if key == CAPTION else "software"] = data.rstrip(b"\0")
        elif key[0] == MAIN:
            tags.append((key[1], kind, length, data, True))
    tags += [(name - 1, DATATYPE.LONG, 1, 0, True) for name in _DIRECTORIES if exif.has(name)]
    if xmp:
        tags.append((_XMP, DATATYPE.BYTE, len(xmp), xmp, True))
    if records := metadata.iptc.get(iptc.RECORDS):
        records += bytes(-len(records) % 4)
        tags.append((_IPTC, DATATYPE.LONG, len(records) // 4, records, True))
    if metadata.iptc.keys() - {iptc.RECORDS}:
        resources = iptc.to_bytes(metadata.iptc)
        tags.append((_PHOTOSHOP, DATATYPE.BYTE, len(resources), resources, True))
    return options | {"extratags": tags}


def append_directories(path: Path, exif: Exif) -> None:
    """Add the EXIF and GPS directories to a TIFF that was written with `tag_options`."""
    if not (names := [name for name in _DIRECTORIES if exif.has(name)]):
        return
    with captured_warnings("tifffile"), TiffFile(path) as tiff:
        entries = {name: tiff.pages.first.tags[name - 1].offset for name in names}
    with path.open("r+b") as file:
        for name, entry in entries.items():
            end = file.seek(0, 2)
            offset = end + end % 2
            file.write(bytes(offset - end) + exif.directory(name, offset))
            file.seek(entry)
            file.write(struct.pack("<HHII", name, DATATYPE.LONG, 1, offset))
