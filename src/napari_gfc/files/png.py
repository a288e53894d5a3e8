"""PNG. Pillow reads the header, and libpng the pixels, since Pillow cuts 16-bit colour to 8."""

import struct
import zlib
from pathlib import Path

import imagecodecs
from PIL.PngImagePlugin import PngImageFile, putchunk

from .errors import FileError, captured_warnings
from .flat import check_flat, exif_orientation, only_plane
from .memory import CONVERT_FIRST, require_memory
from .notes import apply_notes, notes_as_text
from .picture import Picture, plane_last
from .units import resolution, steps_from_resolution

HEADER_BYTES = 33  # The signature and the IHDR chunk, which must come first.
SAMPLES = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}  # By colour type, with a palette expanded.


def read_png(path: Path) -> Picture:
    """Read a PNG, with its palette and transparent colour expanded."""
    with path.open("rb") as file:
        width, height, bits, colour_type = struct.unpack(">16xIIBB", file.read(26))
        file.seek(0)
        # Image.open would refuse a large mosaic as a decompression bomb. Memory is our limit.
        header = PngImageFile(file)
        info = header.info
        if header.n_frames > 1:
            raise FileError(f"{path}: is an animation of {header.n_frames} frames; save it as TIFF")
        samples = SAMPLES[colour_type] + ("transparency" in info)
        needed = width * height * samples * max(bits // 8, 1) + path.stat().st_size
        require_memory(needed, f"{path}: reading {height}×{width} pixels", CONVERT_FIRST)
        header.verify()
    with captured_warnings("imagecodecs"):
        data = imagecodecs.png_decode(path.read_bytes())

    alpha = data.shape[2:] in ((2,), (4,))
    picture = Picture(data, "YXS"[: data.ndim], alpha=alpha, icc_profile=info.get("icc_profile"))
    x, y = info.get("dpi") or info.get("aspect", (1, 1))
    picture = picture.with_steps(steps_from_resolution(x, y, "inch" if "dpi" in info else None))
    return apply_notes(picture.upright(exif_orientation(info.get("exif"))), info)


def check_png(path: Path, picture: Picture) -> None:
    """Refuse a picture that PNG cannot hold."""
    check_flat(path, picture, "PNG", dtypes=("uint8", "uint16"), longest=1_000_000)


def write_png(path: Path, picture: Picture) -> None:
    """Write a PNG, with the notes as text chunks."""
    encoded = memoryview(imagecodecs.png_encode(only_plane(picture)))
    with path.open("wb") as file:
        file.write(encoded[:HEADER_BYTES])
        if picture.icc_profile:
            putchunk(file, b"iCCP", b"ICC profile\0\0", zlib.compress(picture.icc_profile))
        if per_meter := resolution(picture, "meter", most=2**31 - 1):
            putchunk(file, b"pHYs", struct.pack(">IIB", *map(round, per_meter), 1))
        for key, note in notes_as_text(picture, plane_last(picture.axes)).items():
            putchunk(file, b"tEXt", f"{key}\0{note}".encode("ascii"))
        file.write(encoded[HEADER_BYTES:])
