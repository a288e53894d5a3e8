"""What PNG and JPEG share: one plane of grey or RGB, encoded whole."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image

from .errors import FileError
from .memory import require_memory
from .picture import Picture, plane_last

USE_ANOTHER = "write .tif or .zarr instead"
_ENCODING_COPIES = 3  # The pixels, a contiguous copy, and the encoded bytes.


def check_flat(
    path: Path, picture: Picture, name: str, *, dtypes: tuple[str, ...], max_side: int
) -> None:
    """Refuse a picture that the format called `name` cannot hold."""
    data, sizes = picture.data, picture.sizes
    if data.dtype.name not in dtypes:
        problem = f"holds {' or '.join(dtypes)}, not {data.dtype.name}"
    elif any(size > 1 for letter, size in sizes.items() if letter not in "YXS"):
        problem = f"holds one plane, not a stack of shape {data.shape} ({picture.axes})"
    elif picture.colours not in (1, 3):
        problem = f"holds grey or RGB, not {picture.colours} colour samples"
    elif max(sizes["Y"], sizes["X"]) > max_side:
        problem = f"holds at most {max_side} pixels a side, not {sizes['Y']}×{sizes['X']}"
    else:
        require_memory(_ENCODING_COPIES * data.nbytes, f"{path}: encoding {name}", USE_ANOTHER)
        return
    raise FileError(f"{path}: {name} {problem}; {USE_ANOTHER}")


def with_exif(picture: Picture, exif: bytes | None) -> Picture:
    """Turn a picture upright, and drop a camera's dots per inch, which are no pixel size."""
    tags = Image.Exif()
    try:
        tags.load(exif or b"")
        orientation = int(tags.get(ExifTags.Base.Orientation, 1))
        from_camera = ExifTags.Base.FocalLength in tags.get_ifd(ExifTags.IFD.Exif)
    except Exception:  # Viewers pass over a damaged block, and so do we.
        return picture
    return (replace(picture, scale=(), units=()) if from_camera else picture).upright(orientation)


def only_plane(picture: Picture) -> NDArray[Any]:
    """Give the picture's one plane as an encoder wants it: computed, contiguous and native."""
    data = picture.transposed(plane_last(picture.axes)).data
    shape = (picture.sizes["Y"], picture.sizes["X"], picture.samples)
    plane = np.ascontiguousarray(data, data.dtype.newbyteorder("=")).reshape(shape)
    return plane if picture.samples > 1 else plane[..., 0]
