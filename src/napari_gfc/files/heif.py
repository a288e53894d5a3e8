"""HEIF and AVIF, which share a container: the first through pi-heif, the second through libavif."""

import re
import struct
from importlib.util import find_spec
from pathlib import Path

import imagecodecs
import numpy as np
from PIL.AvifImagePlugin import AvifImageFile

from .colours import Encoding
from .errors import FileError
from .flat import add_exif_resolution, flat_picture, refuse_animation, require_room
from .metadata.header import Header
from .picture import Picture, full_range

_AVIF_BRANDS = (b"avif", b"avis")
_HEIF_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")
_BYTES_PER_PIXEL = 20  # The decoder's planes, its RGBA of 16 bits, and our copy.
_HIGH_DEPTH, _TWELVE_BITS = 0x40, 0x20  # Flags in the third byte of AV1's configuration.


def is_heif(start: bytes) -> bool:
    """Detect HEIF or AVIF by a file's first bytes."""
    return any(brand in _AVIF_BRANDS + _HEIF_BRANDS for brand in _brands(start))


def is_avif(start: bytes) -> bool:
    """Detect AVIF by a file's first bytes."""
    return any(brand in _AVIF_BRANDS for brand in _brands(start))


def _brands(start: bytes) -> list[bytes]:
    end = int.from_bytes(start[:4]) if start[4:8] == b"ftyp" else 0
    return [start[i : i + 4] for i in range(8, min(end, len(start)), 4)]


def read_heif(path: Path) -> Picture:
    """Read the primary image. One of 10 or 12 bits becomes uint16, with white at 65535."""
    if not find_spec("pi_heif"):
        raise FileError(
            f"{path}: is in the format HEIF; to read it, pip install 'napari-gfc[formats]'"
        )
    import pi_heif

    file = pi_heif.open_heif(path, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    require_room(path, file.size[1], file.size[0], _BYTES_PER_PIXEL)
    header, info = Header(path), file.info
    header.add_blocks(info)
    add_exif_resolution(header)
    if points := info.get("nclx_profile"):
        _add_code_points(header, points["color_primaries"], points["transfer_characteristics"])
    companions = {
        "the thumbnail": info.get("thumbnails"),
        "the depth map": info.get("depth_images"),
        "the gain map": any("gainmap" in kind for kind in info.get("aux", ())),
        "the mattes": any("matte" in kind for kind in info.get("aux", ())),
        "the further pictures": len(file) > 1,
    }
    header.lose(*(name for name, is_present in companions.items() if is_present))
    # libheif turns the pixels as the container says, and the EXIF only repeats that.
    header.metadata, data = header.metadata.turned(), np.array(file)
    return flat_picture(
        data if data.dtype == np.uint8 else full_range(data, info["bit_depth"]), header
    )


def read_avif(path: Path) -> Picture:
    """Read an AVIF. One of 10 or 12 bits becomes uint16, with white at 65535."""
    header, content = avif_header(path), path.read_bytes()
    data = imagecodecs.avif_decode(content)  # Pillow would cut it to 8 bits.
    if data.dtype != np.uint8:
        flags = _property(content, b"av1C", 3)[2]
        data = full_range(data, 12 if flags & _HIGH_DEPTH and flags & _TWELVE_BITS else 10)
    return flat_picture(data, header)


def avif_header(path: Path) -> Header:
    """Read an AVIF's metadata alone."""
    with AvifImageFile(path) as image:
        refuse_animation(path, image.n_frames)
        require_room(path, image.height, image.width, _BYTES_PER_PIXEL)
        (header := Header(path)).add_blocks(image.info)
    add_exif_resolution(header)
    if points := _property(content := path.read_bytes(), b"colrnclx", 4):
        _add_code_points(header, *struct.unpack(">HH", points))
    header.lose(*["the gain map"] * (b"tmap" in _brands(content)))
    return header


def _property(content: bytes, name: bytes, length: int) -> bytes:
    """Give the start of the first property of this name. No binding of libavif tells these."""
    if (start := content.find(b"ipco")) < 4:
        return b""
    properties = content[start : start + int.from_bytes(content[start - 4 : start])]
    found = re.search(name + b"(.{%d})" % length, properties, re.DOTALL)
    return found[1] if found else b""


def _add_code_points(header: Header, primaries: int, transfer: int) -> None:
    encoding = Encoding.of_code_points(primaries, transfer)
    if encoding.is_hdr:  # PNG has the same numbers. The last two say RGB, over its full range.
        header.set(colour_chunks={b"cICP": bytes([primaries, transfer, 0, 1])})
    if not encoding.is_plain:
        header.set(encoding=encoding)
