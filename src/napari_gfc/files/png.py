"""PNG. Pillow reads the chunks, and libpng the pixels, since Pillow cuts 16-bit colour to 8."""

import struct
import zlib
from collections.abc import Iterator
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import Image
from PIL.PngImagePlugin import ChunkStream, PngImageFile, PngInfo, PngStream, putchunk

from .colours import Encoding, check_profile
from .display import WHITE, Display, is_lookup_table
from .errors import captured_warnings
from .flat import check_flat, flat_picture, only_plane, refuse_animation, require_room, stated_dpi
from .metadata import iptc
from .metadata.header import MAX_BLOCK_BYTES, Header
from .notes import LAYOUT, RECIPE, apply_notes, needed_notes, to_text
from .picture import Picture
from .streaming import Writing
from .units import steps_as_resolution

SIGNATURE = b"\x89PNG\r\n\x1a\n"
HEADER_BYTES = 33  # The signature and the IHDR chunk, which must come first.
MAX_SIDE = 1_000_000  # In pixels: libpng's limit.
PALETTE = 3  # The colour type of an indexed image.
MAX_PER_METER = 2**31 - 1
SAMPLES = {0: 1, 2: 3, 3: 4, 4: 2, 6: 4}  # By colour type, with a palette expanded to RGBA.

_INCH = 0.0254  # In metres.
_PIXEL_CHUNKS = (b"IHDR", b"PLTE", b"tRNS", b"acTL", b"IDAT", b"IEND")
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI")
_TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
_METADATA_CHUNKS = (b"iCCP", b"eXIf", b"pHYs", *_COLOUR_CHUNKS, *_TEXT_CHUNKS)
_COMPANIONS = {b"gmAP": "the gain map", b"gdAT": "the gain map", b"caBX": "the content credentials"}
_XMP, _RAW = "XML:com.adobe.xmp", "Raw profile type "  # The second is ImageMagick's, for any block.
_MAX_CHUNK_BYTES = 2 * MAX_BLOCK_BYTES  # Our recipe may be longer than a block.
_MAX_KEYWORD, _MAX_TEXTS = 79, 1000
_SRGB_GAMMA = (0.45, 0.46)  # Programs write about 1 / 2.2 to mean sRGB.


def read_png(path: Path, *, indices: bool = False) -> Picture:
    """Read a PNG. A transparent colour becomes alpha, and a palette RGB or a lookup table."""
    with path.open("rb") as file:
        width, height, bits, colour_type = struct.unpack(">16xIIBB", file.read(26))
    require_room(path, height, width, SAMPLES[colour_type] * max(bits // 8, 1))
    header, content = _split(path, with_pixels=True)
    # Image.open would refuse a large mosaic as a decompression bomb.
    image = PngImageFile(BytesIO(content))
    refuse_animation(path, image.n_frames)
    indexed = colour_type == PALETTE and "transparency" not in image.info
    colours = image.palette.palette if indexed and image.palette else b""
    palette = np.frombuffer(bytes(colours), np.uint8).reshape(-1, 3)
    displays = []
    if len(palette) == 256 and is_lookup_table(palette, header.notes.get(LAYOUT, "")):
        displays = [Display.of(table=palette)]
    if displays or (indexed and indices):
        data = np.array(image)
    else:
        with captured_warnings("imagecodecs"):
            data = imagecodecs.png_decode(content)
    stated = partial(steps_as_resolution, per="meter", maximum=MAX_PER_METER, rounded=True)
    return apply_notes(flat_picture(data, header).with_displays(displays), header.notes, stated)


def png_header(path: Path) -> Header:
    """Read a PNG's metadata alone."""
    return _split(path, with_pixels=False)[0]


def _split(path: Path, *, with_pixels: bool) -> tuple[Header, bytes]:
    """Give the metadata, and a PNG without it, so that no damage there can stop the decoder."""
    header, bare, kind = Header(path), BytesIO(), b""
    bare.write(SIGNATURE)
    size = path.stat().st_size
    found: dict[Any, Any] = {}
    texts: dict[str, str] = {}
    with path.open("rb") as file, ChunkStream(file) as chunks:
        file.seek(len(SIGNATURE))
        while kind != b"IEND":
            kind, start, length = chunks.read()
            if start + length > size:
                raise EOFError(f"its chunk {kind.decode()} is cut short")
            if kind in _PIXEL_CHUNKS and with_pixels:
                chunks.crc(kind, data := file.read(length))
                putchunk(bare, kind, data)
            elif kind in _METADATA_CHUNKS:
                with header.guarding(f"chunk {kind.decode()}"):
                    if length > _MAX_CHUNK_BYTES or len(texts) > _MAX_TEXTS:
                        raise OverflowError
                    chunks.crc(kind, data := file.read(length))
                    (texts if kind in _TEXT_CHUNKS else found).update(_parsed(kind, data))
            elif kind in _COMPANIONS:
                header.lose(_COMPANIONS[kind])
            file.seek(start + length + 4)
    _add_texts(header, texts)
    header.add_blocks(found)
    header.set(colour_chunks={k: found[k] for k in _COLOUR_CHUNKS if k in found})
    with header.guarding("gamma or primaries"):
        if not (encoding := _encoding(found)).is_plain:
            check_profile(encoding.icc(3))
        header.set(encoding=encoding)
    header.set(dpi=found["dpi"] if all(found.get("dpi", [0])) else None)
    header.aspect = found.get("aspect")
    return header, bare.getvalue()


def _parsed(kind: bytes, data: bytes) -> dict[Any, Any]:
    """Give what Pillow finds in a chunk, and a chunk about the colours as it is too."""
    stream = PngStream(BytesIO(data))
    if hasattr(stream, f"chunk_{kind.decode()}"):
        stream.call(kind, 0, len(data))
    found: dict[Any, Any] = stream.im_text if kind in _TEXT_CHUNKS else stream.im_info
    # Pillow gives nothing, or nothing but the keyword, for what it cannot unpack.
    is_packed = kind in (b"zTXt", b"iCCP")
    if (is_packed and not all(found.values())) or (kind == b"iTXt" and not found):
        raise ValueError("it cannot be unpacked")
    return found | {kind: data} if kind in _COLOUR_CHUNKS else found


def _add_texts(header: Header, texts: dict[str, str]) -> None:
    header.notes |= {key: str(texts.pop(key)) for key in (RECIPE, LAYOUT) if key in texts}
    header.add_xmp(texts.pop(_XMP, "").encode())
    adders = {"exif": header.add_exif, "app1": header.add_exif, "xmp": header.add_xmp}
    adders |= {"iptc": header.add_iptc, "8bim": header.add_iptc}
    for key in [key for key in texts if key.startswith(_RAW)]:
        if add := adders.get(key.removeprefix(_RAW).lower()):
            with header.guarding(f"text {key!r}"):  # A name, a length, and lines of hexadecimal.
                add(bytes.fromhex("".join(texts.pop(key).split("\n")[3:])))
    header.add_text({key: str(text) for key, text in texts.items()})


def _encoding(found: dict[Any, Any]) -> Encoding:
    if len(code_points := found.get(b"cICP", b"")) == 4:
        return Encoding.of_code_points(*code_points[:2])
    if "srgb" in found:
        return Encoding()
    gamma, corners = found.get("gamma", 0), found.get("chromaticity", ())
    is_srgb = not gamma or _SRGB_GAMMA[0] <= gamma <= _SRGB_GAMMA[1]
    is_valid = len(corners) == 8 and all(0 < each < 1 for each in corners)
    return Encoding(None if is_srgb else 1 / gamma, corners if is_valid else None)


def check_png(path: Path, picture: Picture) -> None:
    """Refuse a picture that PNG cannot hold."""
    check_flat(path, picture, "PNG", dtypes=("uint8", "uint16"), max_side=MAX_SIDE)


def write_png(path: Path, picture: Picture, _: Writing) -> None:
    """Write a PNG, with the notes as text chunks, and an 8-bit lookup table as its palette."""
    plane, display = only_plane(picture), picture.displays[0] if picture.displays else Display()
    channels = picture.colours
    if plane.ndim == 2 and plane.dtype == np.uint8 and display.lut and display.colour != WHITE:
        image, buffer, channels = Image.fromarray(plane), BytesIO(), 3
        image.putpalette(display.lut)
        image.save(buffer, "PNG")
        encoded = memoryview(buffer.getvalue())
    else:
        encoded = memoryview(imagecodecs.png_encode(plane))
    with path.open("wb") as file:
        file.write(encoded[:HEADER_BYTES])
        for kind, data in _chunks(picture, channels):
            putchunk(file, kind, data)
        file.write(encoded[HEADER_BYTES:])


def _chunks(picture: Picture, channels: int) -> Iterator[tuple[bytes, bytes]]:
    metadata = picture.metadata
    yield from metadata.colour_chunks.items()
    if picture.icc_profile or (picture.profile_to_write and not metadata.colour_chunks):
        space = (
            Encoding(profile=picture.icc_profile) if picture.icc_profile else picture.colour_space
        )
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(space.icc(channels))
    if dpi := stated_dpi(picture, MAX_PER_METER * _INCH):
        yield b"pHYs", struct.pack(">IIB", *(round(each / _INCH) for each in dpi), 1)
    if metadata.exif.fields:
        yield b"eXIf", metadata.exif.to_bytes()
    texts = PngInfo()
    if metadata.xmp:
        texts.add_itxt(_XMP, metadata.xmp)
    if metadata.iptc:
        block = iptc.to_bytes(metadata.iptc)
        texts.add_text(f"{_RAW}iptc", f"\niptc\n{len(block):8}\n{block.hex()}\n", zip=True)
    for key, text in metadata.text.items():
        texts.add_text(key.encode("latin-1", "replace")[:_MAX_KEYWORD], text)
    for key, note in needed_notes(picture).items():
        texts.add_text(key, to_text(note))
    yield from ((kind, data) for kind, data, _ in texts.chunks)
