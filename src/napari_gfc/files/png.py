"""PNG. Pillow reads the header, and libpng the pixels, since Pillow cuts 16-bit colour to 8."""

import struct
import zlib
from functools import partial
from io import BytesIO
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngImageFile, putchunk

from .display import WHITE, Display, is_lookup_table
from .errors import FileError, captured_warnings
from .flat import check_flat, only_plane, with_exif
from .memory import CONVERT_FIRST, require_memory
from .notes import LAYOUT, apply_notes, notes_as_text
from .picture import Picture, plane_last
from .streaming import Writing
from .units import resolution, steps_as_resolution, steps_from_resolution

HEADER_BYTES = 33  # The signature and the IHDR chunk, which must come first.
MAX_SIDE = 1_000_000  # In pixels: libpng's limit.
PALETTE = 3  # The colour type of an indexed image.
MAX_PER_METER = 2**31 - 1
SAMPLES = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}  # By colour type, with a palette expanded.


def read_png(path: Path, *, indices: bool = False) -> Picture:
    """Read a PNG. A transparent colour becomes alpha, and a palette RGB or a lookup table."""
    with path.open("rb") as file:
        width, height, bits, colour_type = struct.unpack(">16xIIBB", file.read(26))
        file.seek(0)
        # Image.open would refuse a large mosaic as a decompression bomb. We check memory instead.
        header = PngImageFile(file)
        info = header.info
        if header.n_frames > 1:
            raise FileError(f"{path}: is an animation of {header.n_frames} frames; save it as TIFF")
        samples = SAMPLES[colour_type] + (1 if "transparency" in info else 0)
        needed = width * height * samples * max(bits // 8, 1) + path.stat().st_size
        require_memory(needed, f"{path}: reading {height}×{width} pixels", CONVERT_FIRST)
        indexed = colour_type == PALETTE and "transparency" not in info
        colours = header.palette.palette if indexed and header.palette else b""
        palette = np.frombuffer(bytes(colours), np.uint8).reshape(-1, 3)
        header.verify()
    displays = []
    if len(palette) == 256 and is_lookup_table(palette, info.get(LAYOUT, "")):
        displays = [Display.of(table=palette)]
    if displays or (indexed and indices):
        with PngImageFile(path) as image:
            data = np.array(image)
    else:
        with captured_warnings("imagecodecs"):
            data = imagecodecs.png_decode(path.read_bytes())

    alpha = data.shape[2:] in ((2,), (4,))
    picture = Picture(data, "YXS"[: data.ndim], alpha=alpha, icc_profile=info.get("icc_profile"))
    x, y = info.get("dpi") or info.get("aspect", (1, 1))
    picture = picture.with_steps(steps_from_resolution(x, y, "inch" if "dpi" in info else None))
    stated = partial(steps_as_resolution, per="meter", maximum=MAX_PER_METER, rounded=True)
    return apply_notes(with_exif(picture.with_displays(displays), info.get("exif")), info, stated)


def check_png(path: Path, picture: Picture) -> None:
    """Refuse a picture that PNG cannot hold."""
    check_flat(path, picture, "PNG", dtypes=("uint8", "uint16"), max_side=MAX_SIDE)


def write_png(path: Path, picture: Picture, _: Writing) -> None:
    """Write a PNG, with the notes as text chunks, and an 8-bit lookup table as its palette."""
    plane, display = only_plane(picture), picture.displays[0] if picture.displays else Display()
    if plane.ndim == 2 and plane.dtype == np.uint8 and display.lut and display.colour != WHITE:
        image, buffer = Image.fromarray(plane), BytesIO()
        image.putpalette(display.lut)
        image.save(buffer, "PNG")
        encoded = buffer.getbuffer()
    else:
        encoded = memoryview(imagecodecs.png_encode(plane))
    with path.open("wb") as file:
        file.write(encoded[:HEADER_BYTES])
        if picture.icc_profile:
            putchunk(file, b"iCCP", b"ICC profile\0\0", zlib.compress(picture.icc_profile))
        if per_meter := resolution(picture, "meter", maximum=MAX_PER_METER):
            putchunk(file, b"pHYs", struct.pack(">IIB", *map(round, per_meter), 1))
        for key, note in notes_as_text(picture, plane_last(picture.axes)).items():
            putchunk(file, b"tEXt", f"{key}\0{note}".encode("ascii"))
        file.write(encoded[HEADER_BYTES:])
