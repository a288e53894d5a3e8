"""Turning a picture the way its EXIF or TIFF orientation asks."""

from dataclasses import replace

import numpy as np
from PIL import ExifTags, Image

from .picture import Picture

# After rows and columns are exchanged, for orientations 5 to 8, these axes are reversed.
REVERSED = {2: "X", 3: "YX", 4: "Y", 6: "X", 7: "YX", 8: "Y"}


def exif_orientation(exif: bytes | None) -> int:
    """Find the orientation in an EXIF block. Viewers pass over a damaged block, and so do we."""
    tags = Image.Exif()
    try:
        tags.load(exif or b"")
        return int(tags.get(ExifTags.Base.Orientation, 1))
    except Exception:
        return 1


def upright(picture: Picture, orientation: int) -> Picture:
    """Apply an orientation of 1 to 8 to the pixels and their size."""
    if orientation in (5, 6, 7, 8):
        exchanged = picture.axes.translate(str.maketrans("YX", "XY"))
        picture = replace(picture.transposed(exchanged), axes=picture.axes)
    for letter in REVERSED.get(orientation, ""):
        picture = replace(picture, data=np.flip(picture.data, picture.axes.index(letter)))
    return picture
