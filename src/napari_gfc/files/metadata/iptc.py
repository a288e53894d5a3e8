"""IPTC, and the Photoshop resources in which JPEG and PNG hold it.

Pillow parses both only as parts of a JPEG, so they are handed to it in a JPEG of one pixel.
"""

import struct
from collections.abc import Mapping
from io import BytesIO
from typing import Any

from PIL import Image, IptcImagePlugin
from PIL.JpegImagePlugin import JpegImageFile

Resources = Mapping[int, bytes]
"""Photoshop's resources, by their numbers."""

RECORDS, _DIGEST = 0x0404, 0x0425
MAX_BYTES = 65_000  # It must fit in one segment of a JPEG.
_PREAMBLE_BYTES = 15  # The character set and the version. macOS writes only these, and cut short.
_KEPT = (RECORDS, _DIGEST, 0x040A, 0x040B)  # The last two are the copyright's flag and its URL.
_THUMBNAILS, _PATHS = (0x0409, 0x040C), range(0x07D0, 0x0BB8)
# The datasets of record 2 for a place's code and name, city, sublocation, state and country.
_LOCATION = (26, 27, 90, 92, 95, 100, 101)


def parse_iptc(block: Resources | bytes) -> tuple[Resources, list[str]]:
    """Read resources, or bare records. Give those that are kept, and the names of the others."""
    if isinstance(block, bytes) and len(block) <= _PREAMBLE_BYTES:
        return {}, []
    if isinstance(block, bytes):
        block = _carrier(block).info["photoshop"] if block[:4] == b"8BIM" else {RECORDS: block}
    kept = {number: data for number, data in block.items() if number in _KEPT}
    _records(kept)  # This raises if they are damaged.
    lost = ["the thumbnail"] * any(number in _THUMBNAILS for number in block)
    return kept, lost + ["Photoshop's paths"] * any(number in _PATHS for number in block)


def without_location(resources: Resources) -> Resources:
    """Leave out the records that name a place."""
    records = _records(resources)
    kept = {key: each for key, each in records.items() if key[0] != 2 or key[1] not in _LOCATION}
    if len(kept) == len(records):
        return resources
    data = b"".join(
        struct.pack(">BBBH", 0x1C, *key, len(value or b"")) + (value or b"")
        for key, values in kept.items()
        for value in (values if isinstance(values, list) else [values])
    )
    return {number: each for number, each in resources.items() if number != _DIGEST} | {
        RECORDS: data
    }


def to_bytes(resources: Resources) -> bytes:
    """Write resources as Photoshop does, without names."""
    return b"".join(
        struct.pack(">4sH2xI", b"8BIM", number, len(data)) + data + bytes(len(data) % 2)
        for number, data in resources.items()
    )


def jpeg_segment(block: bytes) -> bytes:
    """Wrap what `to_bytes` gives for a JPEG."""
    content = b"Photoshop 3.0\0" + block
    return struct.pack(">HH", 0xFFED, 2 + len(content)) + content


def _records(resources: Resources) -> dict[tuple[int, int], Any]:
    return IptcImagePlugin.getiptcinfo(_carrier(to_bytes(resources))) or {}


def _carrier(block: bytes) -> JpegImageFile:
    if len(block) > MAX_BYTES:
        raise OverflowError
    Image.new("L", (1, 1)).save(file := BytesIO(), "JPEG", extra=jpeg_segment(block))
    file.seek(0)
    return JpegImageFile(file)
