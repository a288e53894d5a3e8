"""EXIF, which is a small TIFF. tifffile finds its fields, and their bytes are kept as they are.

Pillow's writer would change the fields' types, spoil text that is not ASCII, and move the maker
note, which in most cameras' files points into itself by absolute offsets.
"""

import struct
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from io import BytesIO
from typing import NamedTuple, Self

import numpy as np
from PIL.ExifTags import IFD, Base
from tifffile import DATATYPE, TIFF, TiffFile, TiffTag

from ..errors import captured_warnings

MAIN = 0
"""The main directory. The others go by the tag that points to them."""
Key = tuple[int, int]
"""A field's directory and its tag."""

ORIENTATION, MAKER_NOTE = (MAIN, Base.Orientation), (IFD.Exif, Base.MakerNote)
WIDTH, HEIGHT = (IFD.Exif, Base.ExifImageWidth), (IFD.Exif, Base.ExifImageHeight)
COLOUR_SPACE, INTEROP_INDEX = (IFD.Exif, Base.ColorSpace), (IFD.Interop, Base.InteropIndex)
X_RESOLUTION, Y_RESOLUTION = (MAIN, Base.XResolution), (MAIN, Base.YResolution)

_CHILDREN: Mapping[int, tuple[int, ...]] = {MAIN: (IFD.Exif, IFD.GPSInfo), IFD.Exif: (IFD.Interop,)}
_POINTERS = (IFD.Exif, IFD.GPSInfo, IFD.Interop)
# These point to pixels or to further directories, which are not kept.
_OFFSETS = (273, 279, 324, 325, 330, 513, 514, 50740)
# Maker notes that count their offsets from their own start, and so can be moved.
_MOVABLE = (b"Apple iOS", b"Nikon\0\2", b"FUJIFILM", b"OLYMPUS\0", b"OM SYSTEM", b"PENTAX \0")
_HEADER_BYTES, _ENTRY_BYTES = 8, 12
_MAX_NOTE_OFFSET = 2**16  # Beyond it, leaving the note in its place would waste too much room.
_DPI_PER_UNIT = {2: 1.0, 3: 2.54}  # Inches and centimetres.


class Field(NamedTuple):
    """A value as TIFF stores it."""

    kind: int
    length: int
    data: bytes


@dataclass(frozen=True)
class Exif:
    """The fields of an EXIF block, without its thumbnail."""

    fields: Mapping[Key, Field] = field(default_factory=dict, repr=False)
    byteorder: str = "<"
    note_offset: int | None = None
    """Where the maker note must lie, if it cannot be moved."""

    def number(self, key: Key) -> float | None:
        """Give a field's first number, if it has one."""
        if (found := self.fields.get(key)) is None or found.kind == DATATYPE.ASCII:
            return None
        form = self.byteorder + TIFF.DATA_FORMATS[found.kind]
        value, divisor, *_ = *struct.unpack_from(form, found.data), 1
        return value / divisor if divisor else None

    def text(self, key: Key) -> str:
        """Give a field's text, or none."""
        return decoded(self.fields[key].data.rstrip(b"\0 ")) if key in self.fields else ""

    @property
    def dpi(self) -> tuple[float, float] | None:
        unit = _DPI_PER_UNIT.get(int(self.number((MAIN, Base.ResolutionUnit)) or 2))
        x, y = self.number(X_RESOLUTION), self.number(Y_RESOLUTION)
        return (x * unit, (y or x) * unit) if x and unit else None

    def with_field(self, key: Key, value: int | bytes | str) -> Self:
        """Set a field to a whole number, to bytes or to text."""
        if isinstance(value, int):
            is_long = value >= 2**16 or (key in self.fields and self.fields[key].kind == 4)
            kind, form = (DATATYPE.LONG, "I") if is_long else (DATATYPE.SHORT, "H")
            new = Field(kind, 1, struct.pack(self.byteorder + form, value))
        elif isinstance(value, bytes):
            new = Field(DATATYPE.UNDEFINED, len(value), value)
        else:
            data = value.encode(errors="replace") + b"\0"
            new = Field(DATATYPE.ASCII, len(data), data)
        return replace(self, fields={**self.fields, key: new})

    def with_dpi(self, dpi: tuple[float, float]) -> Self:
        """State a resolution, unless this one is stated already."""
        if self.dpi == dpi:
            return self
        ratios = (struct.pack(self.byteorder + "II", round(100 * each), 100) for each in dpi)
        x, y = (Field(DATATYPE.RATIONAL, 1, each) for each in ratios)
        exif = replace(self, fields={**self.fields, X_RESOLUTION: x, Y_RESOLUTION: y})
        return exif.with_field((MAIN, Base.ResolutionUnit), 2)

    def updated(self, values: Mapping[Key, int | str]) -> Self:
        """Set those of the fields that are present."""
        exif = self
        for key in values.keys() & self.fields.keys():
            exif = exif.with_field(key, values[key])
        return exif

    def without(self, is_unwanted: Callable[[Key], bool]) -> Self:
        return replace(self, fields={k: v for k, v in self.fields.items() if not is_unwanted(k)})

    def little_endian(self) -> Self:
        """Give the same fields in the byte order of our TIFF files."""
        if self.byteorder == "<":
            return self
        swapped = {}
        for key, each in self.fields.items():
            size = struct.calcsize(TIFF.DATA_FORMATS[each.kind][1])
            swapped[key] = each._replace(
                data=np.frombuffer(each.data, f"u{size}").byteswap().tobytes()
            )
        return replace(self, fields=swapped, byteorder="<")

    def to_bytes(self) -> bytes:
        """Write the block, from its TIFF header on."""
        layout = _Layout(self, _HEADER_BYTES)
        mark = b"II" if self.byteorder == "<" else b"MM"
        return mark + struct.pack(self.byteorder + "HI", 42, layout.add(MAIN)) + layout.content

    def directory(self, name: int, offset: int) -> bytes:
        """Write one directory and those under it, to lie at an even offset in a TIFF."""
        layout = _Layout(self, offset)
        layout.add(name)
        return bytes(layout.content)

    def has(self, name: int) -> bool:
        """Whether a directory, or one under it, has any field."""
        return any(directory in (name, *_CHILDREN.get(name, ())) for directory, _ in self.fields)


class _Layout:
    """Places directories and values one after the other, around a maker note that cannot move."""

    def __init__(self, exif: Exif, start: int) -> None:
        self.exif, self.start, self.end, self.content = exif, start, start, bytearray()
        self.reserved = range(0)
        if exif.note_offset is not None and MAKER_NOTE in exif.fields:
            self.reserved = range(
                exif.note_offset, exif.note_offset + exif.fields[MAKER_NOTE].length
            )

    def add(self, name: int) -> int:
        """Write a directory, and give its offset."""
        order = self.exif.byteorder
        own = {
            tag: each for (directory, tag), each in self.exif.fields.items() if directory == name
        }
        children = [child for child in _CHILDREN.get(name, ()) if self.exif.has(child)]
        count = len(own) + len(children)
        offset = self._allocate(2 + _ENTRY_BYTES * count + 4)
        entries = {}
        for tag, each in own.items():
            value = each.data
            if len(value) > 4:
                is_fixed = self.reserved and (name, tag) == MAKER_NOTE
                place = self.reserved.start if is_fixed else self._allocate(len(value))
                self._put(place, value)
                value = struct.pack(order + "I", place)
            entries[tag] = struct.pack(order + "HHI4s", tag, each.kind, each.length, value)
        for child in children:
            entries[child] = struct.pack(order + "HHII", child, DATATYPE.LONG, 1, self.add(child))
        table = b"".join(entries[tag] for tag in sorted(entries))
        self._put(offset, struct.pack(order + "H", count) + table + bytes(4))
        return offset

    def _allocate(self, size: int) -> int:
        if self.end < self.reserved.stop and self.end + size > self.reserved.start:
            self.end = self.reserved.stop
        offset = self.end + self.end % 2
        self.end = offset + size + size % 2
        return offset

    def _put(self, offset: int, data: bytes) -> None:
        first = offset - self.start
        self.content += bytes(max(first + len(data) - len(self.content), 0))
        self.content[first : first + len(data)] = data


def parse_exif(block: bytes, limit: int) -> tuple[Exif, list[str]]:
    """Read an EXIF block. Give it, and the names of the parts that are not kept."""
    with captured_warnings("tifffile"), TiffFile(BytesIO(block.removeprefix(b"Exif\0\0"))) as tiff:
        offset = tiff.pages.first.offset
        exif, lost = exif_of_tiff(tiff, offset, lambda tag: tag not in _OFFSETS, limit)
        count = len(list(_entries(tiff, offset)))
        tiff.filehandle.seek(offset + 2 + _ENTRY_BYTES * count)
        has_thumbnail = any(tiff.filehandle.read(4))  # It is in the next directory.
    return exif, lost + ["the thumbnail"] * has_thumbnail


def exif_of_tiff(
    tiff: TiffFile, offset: int, is_wanted: Callable[[int], bool], limit: int
) -> tuple[Exif, list[str]]:
    """Read the wanted tags of the directory at `offset`, and all of those that it points to."""
    fields: dict[Key, Field] = {}
    pending, note_offset, size = [(MAIN, offset)], None, 0
    for name, start in pending:
        for tag in _entries(tiff, start):
            if name == MAIN and not is_wanted(tag.code):
                continue
            data = stored_value(tag, limit - size)
            size += len(data)
            if tag.code in _CHILDREN.get(name, ()) and tag.code not in dict(pending):
                child = int.from_bytes(data, "little" if tiff.byteorder == "<" else "big")
                pending += [(tag.code, child)] if child else []
            elif data and tag.code not in _POINTERS and tag.dtype <= DATATYPE.DOUBLE:
                fields[name, tag.code] = Field(int(tag.dtype), tag.count, data)
                if (name, tag.code) == MAKER_NOTE and not data.startswith(_MOVABLE):
                    note_offset = tag.valueoffset if len(data) > 4 else None
    if note_offset is not None and note_offset > _MAX_NOTE_OFFSET:
        del fields[MAKER_NOTE]
        return Exif(fields, tiff.byteorder), ["the maker note"]
    return Exif(fields, tiff.byteorder, note_offset), []


def _entries(tiff: TiffFile, offset: int) -> Iterator[TiffTag]:
    """Give a directory's tags. Cameras pad it with empty entries, which are passed over."""
    form, file = tiff.tiff, tiff.filehandle
    file.seek(offset)
    (count,) = struct.unpack(form.tagnoformat, file.read(form.tagnosize))
    for index in range(count):
        file.seek(place := offset + form.tagnosize + index * form.tagsize)
        entry = file.read(form.tagsize)
        _, kind, length, _ = struct.unpack(form.tagheaderformat, entry)
        if kind and length:
            yield TiffTag.fromfile(tiff, offset=place, header=entry, validate=True)


def stored_value(tag: TiffTag, limit: int) -> bytes:
    """Read a tag's bytes. One that is over the limit raises an `OverflowError`."""
    form, file, size = tag.parent.tiff, tag.parent.filehandle, tag.valuebytecount
    if size > limit:
        raise OverflowError
    is_inline = size <= form.tagoffsetthreshold
    file.seek(tag.offset + form.tagsize - form.offsetsize if is_inline else tag.valueoffset)
    if len(data := file.read(size)) < size:
        raise EOFError(f"tag {tag.code} is cut short")
    return data


def decoded(text: bytes) -> str:
    """Read text whose encoding the file does not state: UTF-8 if it can be, or else Latin-1."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")
