"""JPEG, through Pillow."""

import struct
from dataclasses import replace
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, JpegImagePlugin
from PIL.ExifTags import GPS, IFD, Base
from tifffile import DATATYPE

from .errors import FileError
from .flat import (
    add_exif_resolution,
    check_flat,
    flat_picture,
    from_inks,
    only_plane,
    require_room,
    stated_dpi,
)
from .metadata import exif as tags
from .metadata import iptc
from .metadata.exif import Exif, Field
from .metadata.header import Header
from .metadata.record import JpegSettings
from .notes import LAYOUT, apply_notes, needed_notes, parse_note, to_text
from .picture import Picture
from .streaming import Writing
from .units import steps_as_resolution

QUALITY = 95  # For a picture that did not come from a JPEG.
MAX_SIDE = 65_500  # In pixels: libjpeg's limit.
MAX_DPI = 2**16 - 1
_DEFAULT_DPI = (72, 72)  # What EXIF states for a resolution that is not known.
MAX_SEGMENT_BYTES = 65_500  # A segment's length is a 16-bit number, and it has a header.
MAX_NOTES_BYTES = 65_000
MAX_RECIPE_BYTES = 55_000  # The rest of the notes is for the layout.
# Programs show only one comment, so the notes leave that to the picture's own, if it has one.
_NOTES_MARKER, _NOTES_SEGMENT, _NOTES_NAME = 0xFFE9, "APP9", b"napari-gfc\0"
_FINEST_TABLES = ((1,) * 64,) * 2  # Those of quality 100.
_FULL_COLOUR = 0  # Pillow's number for 4:4:4. It gives -1 for a subsampling that it cannot write.
# Segments that describe the pixels or point to more of them, by how they start.
_COMPANIONS = {
    b"urn:iso:std:iso:ts:21496": "the gain map",
    b"AROT": "the gain map",
    b"JFXX": "the thumbnail",
    b"JP": "the content credentials",
}


class _JpegFile(JpegImagePlugin.JpegImageFile):
    """Opens a JPEG of any size, where Image.open would take a mosaic for a decompression bomb."""

    def _read_dpi_from_exif(self) -> None:
        """Leave the EXIF to us. Pillow would make up 72 dots per inch, and warn of damage."""


def read_jpeg(path: Path) -> Picture:
    """Read a JPEG as grey or RGB, turned upright."""
    with _JpegFile(path) as image:
        # Pillow holds four bytes a colour pixel, and two more copies pass on the way to NumPy.
        require_room(path, image.height, image.width, 3 if image.mode == "L" else 10)
        header, data = _header(path, image), np.array(image)
    if header.has_inks:
        data = np.asarray(from_inks(data, header))
    stated = partial(steps_as_resolution, per="inch", maximum=MAX_DPI, rounded=True)
    return apply_notes(flat_picture(data, header), header.notes, stated)


def jpeg_header(path: Path) -> Header:
    """Read a JPEG's metadata alone."""
    with _JpegFile(path) as image:
        return _header(path, image)


def _header(path: Path, image: _JpegFile) -> Header:
    header, info, comments = Header(path), image.info, []
    header.add_blocks(info)
    header.add_iptc(info.get("photoshop"))
    for name, content in image.applist:
        if name == _NOTES_SEGMENT and content.startswith(_NOTES_NAME):
            header.notes |= parse_note(content.removeprefix(_NOTES_NAME)) or {}
        elif name == "COM" and LAYOUT.encode() in content:
            header.notes |= parse_note(content) or {}
        elif name == "COM":
            comments.append(tags.decoded(content.rstrip(b"\0")))
        else:
            header.lose(*(part for start, part in _COMPANIONS.items() if content.startswith(start)))
    header.add_text({"Comment": "\n".join(comments)} if any(comments) else {})
    if "mp" in info and "the gain map" not in header.metadata.lost:
        header.lose("the further pictures (a gain map or a preview)")
    dpi = tuple(map(float, info["dpi"])) if all(info.get("dpi", (0,))) else None
    header.has_inks = image.mode == "CMYK"
    header.set(dpi=dpi, jpeg=_settings(image, has_dpi=dpi is not None))
    add_exif_resolution(header)
    return header


def _settings(image: _JpegFile, *, has_dpi: bool) -> JpegSettings:
    if (
        image.mode == "CMYK"
    ):  # The inks' tables do not suit RGB, and a file for print is to be fine.
        return JpegSettings(_FINEST_TABLES, _FULL_COLOUR, has_dpi)
    tables = [tuple(image.quantization[table]) for *_, table in image.layer]
    subsampling = JpegImagePlugin.get_sampling(image)
    tables = tables[:2] if tables[1:2] == tables[2:] else tables
    return JpegSettings(tuple(tables), max(subsampling, _FULL_COLOUR), has_dpi)


def quality_of(settings: JpegSettings) -> int:
    """Find the quality, from 1 to 100, whose steps of brightness are nearest to a file's."""

    def distance(quality: int) -> int:
        Image.new("L", (1, 1)).save(file := BytesIO(), "JPEG", quality=quality)
        file.seek(0)
        return abs(sum(_JpegFile(file).quantization[0]) - sum(settings.qtables[0]))

    return min(range(1, 101), key=distance)


def check_jpeg(path: Path, picture: Picture) -> None:
    """Refuse a picture that JPEG cannot hold."""
    check_flat(path, picture, "JPEG", dtypes=("uint8",), max_side=MAX_SIDE)
    if picture.alpha:
        raise FileError(f"{path}: JPEG cannot hold alpha; write .png or .tif instead")
    layout = to_text(needed_notes(replace(picture, recipe=None)))
    if len(layout) > MAX_NOTES_BYTES - MAX_RECIPE_BYTES:
        raise FileError(f"{path}: the metadata is too long for JPEG; write .png or .tif instead")


def write_jpeg(path: Path, picture: Picture, writing: Writing) -> None:
    """Write a JPEG, compressed as the picture's own file was unless a quality is given."""
    metadata = picture.metadata.with_text_in_exif()
    picture, text, own = replace(picture, metadata=metadata), dict(metadata.text), metadata.jpeg
    options: dict[str, Any] = {"quality": writing.quality or QUALITY, "subsampling": _FULL_COLOUR}
    if own and writing.quality is None:
        options = {"qtables": [list(each) for each in own.qtables], "subsampling": own.subsampling}
    if (dpi := stated_dpi(picture, MAX_DPI)) and (
        not own or own.has_dpi or dpi != metadata.exif.dpi
    ):
        options["dpi"] = dpi

    def fitting(name: str, block: bytes | None) -> bytes:
        if len(block or b"") > MAX_SEGMENT_BYTES:
            writing.dropped.append(name)
            return b""
        return block or b""

    comment = fitting("the comment", text.pop("Comment", "").encode(errors="replace"))
    writing.drop_text(text)
    extra = iptc.jpeg_segment(iptc.to_bytes(metadata.iptc)) if metadata.iptc else b""
    notes = to_text(found).encode() if (found := needed_notes(picture)) else b""
    if comment and notes:
        content = _NOTES_NAME + notes
        extra += struct.pack(">HH", _NOTES_MARKER, 2 + len(content)) + content
    exif = fitting("EXIF", _exif_block(picture, writing))
    # Given a real file, Pillow writes to its descriptor and does not notice a short write.
    Image.fromarray(only_plane(picture)).save(
        encoded := BytesIO(),
        "JPEG",
        icc_profile=picture.profile_to_write,
        exif=exif and b"Exif\0\0" + exif,
        xmp=fitting("XMP", metadata.xmp),
        comment=comment or notes,
        extra=extra,
        **options,
    )
    path.write_bytes(encoded.getvalue())


def _exif_block(picture: Picture, writing: Writing) -> bytes | None:
    if not (exif := picture.metadata.exif).fields:
        return None
    if picture.metadata.jpeg is None:
        exif = _with_required_tags(exif, picture)
    if len(exif.to_bytes()) > MAX_SEGMENT_BYTES and tags.MAKER_NOTE in exif.fields:
        writing.dropped.append("the maker note")
        exif = exif.without(tags.MAKER_NOTE.__eq__)
    return exif.to_bytes()


def _with_required_tags(exif: Exif, picture: Picture) -> Exif:
    """Add what the standard asks of a JPEG's EXIF, and not of other formats'."""
    required: dict[tags.Key, int | bytes] = {(tags.MAIN, Base.YCbCrPositioning): 1}
    if exif.has(IFD.Exif):
        required |= {
            (IFD.Exif, Base.ExifVersion): b"0232",
            (IFD.Exif, Base.FlashPixVersion): b"0100",
            (IFD.Exif, Base.ComponentsConfiguration): b"\1\2\3\0",
            tags.COLOUR_SPACE: 1 if picture.colour_space.is_plain else 0xFFFF,
            tags.WIDTH: picture.sizes["X"],
            tags.HEIGHT: picture.sizes["Y"],
        }
    if exif.has(IFD.GPSInfo) and (version := (IFD.GPSInfo, GPS.GPSVersionID)) not in exif.fields:
        exif = replace(exif, fields={**exif.fields, version: Field(DATATYPE.BYTE, 4, b"\2\3\0\0")})
    exif = exif.with_dpi(picture.metadata.dpi or exif.dpi or _DEFAULT_DPI)
    for key in required.keys() - exif.fields.keys():
        exif = exif.with_field(key, required[key])
    return exif
