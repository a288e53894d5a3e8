"""WebP, through Pillow."""

from io import BytesIO
from pathlib import Path

import numpy as np
from PIL import Image
from PIL.WebPImagePlugin import WebPImageFile

from .flat import (
    add_exif_resolution,
    check_flat,
    flat_picture,
    only_plane,
    refuse_animation,
    require_room,
    xmp_with_notes,
)
from .metadata.header import Header
from .notes import apply_notes
from .picture import Picture
from .streaming import Writing

MAX_SIDE = 16_383
MAX_RECIPE_BYTES = 1_000_000  # It is a part of the XMP.
_LOSSLESS = {"lossless": True, "quality": 25, "method": 1}  # This "quality" is only the effort.


def read_webp(path: Path) -> Picture:
    """Read a WebP as RGB or RGBA, turned upright."""
    with WebPImageFile(path) as image:
        refuse_animation(path, image.n_frames)
        require_room(path, image.height, image.width, 16)
        header = _header(path, image)
        return apply_notes(flat_picture(np.array(image), header), header.notes, lambda _: {})


def webp_header(path: Path) -> Header:
    """Read a WebP's metadata alone."""
    with WebPImageFile(path) as image:
        return _header(path, image)


def _header(path: Path, image: WebPImageFile) -> Header:
    (header := Header(path)).add_blocks(image.info)
    add_exif_resolution(header)
    return header


def check_webp(path: Path, picture: Picture) -> None:
    """Refuse a picture that WebP cannot hold."""
    check_flat(path, picture, "WebP", dtypes=("uint8",), max_side=MAX_SIDE)


def write_webp(path: Path, picture: Picture, writing: Writing) -> None:
    """Write a WebP, losslessly unless a quality is given. Grey becomes RGB."""
    metadata = picture.metadata.with_text_in_exif()
    writing.drop_text(metadata.text)
    writing.dropped += ["IPTC"] * bool(metadata.iptc)
    exif = metadata.exif.with_dpi(metadata.dpi) if metadata.dpi else metadata.exif
    Image.fromarray(only_plane(picture)).convert("RGBA" if picture.alpha else "RGB").save(
        encoded := BytesIO(),
        "WEBP",
        exact=True,  # Keep the colours of transparent pixels.
        icc_profile=picture.profile_to_write and picture.colour_space.icc(3),
        exif=exif.to_bytes() if exif.fields else b"",
        xmp=xmp_with_notes(picture) or b"",
        **(_LOSSLESS if writing.quality is None else {"quality": writing.quality}),
    )
    path.write_bytes(encoded.getvalue())
