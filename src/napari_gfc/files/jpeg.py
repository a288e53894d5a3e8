"""JPEG, through Pillow."""

from dataclasses import replace
from functools import partial
from io import BytesIO
from pathlib import Path

import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from .errors import FileError
from .flat import check_flat, only_plane, with_exif
from .memory import CONVERT_FIRST, require_memory
from .notes import apply_notes, make_notes, parse_note, to_text
from .picture import Picture, plane_last
from .streaming import Writing
from .units import resolution, steps_as_resolution, steps_from_resolution

QUALITY = 95
MAX_SIDE = 65_500  # In pixels: libjpeg's limit.
MAX_DPI = 2**16 - 1
MAX_COMMENT_BYTES = 65_000  # A JPEG segment's length is a 16-bit number.
MAX_RECIPE_BYTES = 55_000  # The rest of the comment is for the layout.


def read_jpeg(path: Path) -> Picture:
    """Read a JPEG as grey or RGB, turned upright."""
    # Image.open would refuse a large mosaic as a decompression bomb. We check memory instead.
    with JpegImageFile(path) as image:
        # Pillow holds four bytes a colour pixel, and two more copies pass on the way to NumPy.
        needed = image.height * image.width * (3 if image.mode == "L" else 10)
        what = f"{path}: reading {image.height}×{image.width} pixels"
        require_memory(needed, what, CONVERT_FIRST)
        info, cmyk = image.info, image.mode == "CMYK"
        data = np.array(image.convert("RGB") if cmyk else image)

    profile = None if cmyk else info.get("icc_profile")
    picture = Picture(data, "YXS"[: data.ndim], icc_profile=profile)
    x, y = map(float, info.get("dpi", (1, 1)))
    picture = picture.with_steps(steps_from_resolution(x, y, "inch"))
    picture = with_exif(picture, info.get("exif"))
    stated = partial(steps_as_resolution, per="inch", maximum=MAX_DPI, rounded=True)
    return apply_notes(picture, parse_note(info.get("comment")) or {}, stated)


def check_jpeg(path: Path, picture: Picture) -> None:
    """Refuse a picture that JPEG cannot hold."""
    check_flat(path, picture, "JPEG", dtypes=("uint8",), max_side=MAX_SIDE)
    if picture.alpha:
        raise FileError(f"{path}: JPEG cannot hold alpha; write .png or .tif instead")
    if len(_comment(replace(picture, recipe=None))) > MAX_COMMENT_BYTES - MAX_RECIPE_BYTES:
        raise FileError(f"{path}: the metadata is too long for JPEG; write .png or .tif instead")


def write_jpeg(path: Path, picture: Picture, _: Writing) -> None:
    """Write a JPEG with colour at full resolution, and the notes as its comment."""
    # Given a real file, Pillow writes to its descriptor and does not notice a short write.
    encoded = BytesIO()
    Image.fromarray(only_plane(picture)).save(
        encoded,
        "JPEG",
        quality=QUALITY,
        subsampling="4:4:4",
        dpi=resolution(picture, "inch", maximum=MAX_DPI) or (0, 0),
        icc_profile=picture.icc_profile,
        comment=_comment(picture),
    )
    path.write_bytes(encoded.getbuffer())


def _comment(picture: Picture) -> str:
    return to_text(make_notes(picture, plane_last(picture.axes)))
