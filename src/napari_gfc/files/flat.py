"""What the formats of photographs share: one plane of grey or RGB, with a header."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray
from PIL.ExifTags import IFD, Base

from .colours import SRGB, Encoding, channels_of, converted
from .errors import FileError
from .memory import CONVERT_FIRST, require_memory
from .metadata.header import Header
from .metadata.xmp import Xmp
from .notes import is_calibrated, needed_notes, to_text
from .picture import Picture, Pixels, plane_last
from .units import is_print_resolution, resolution, steps_from_resolution

USE_ANOTHER = "write .tif or .zarr instead"
_ENCODING_COPIES = 3  # The pixels, a contiguous copy, and the encoded bytes.


def check_flat(
    path: Path, picture: Picture, name: str, *, dtypes: tuple[str, ...], max_side: int
) -> None:
    """Refuse a picture that the format called `name` cannot hold."""
    data, sizes = picture.data, picture.sizes
    if data.dtype.name not in dtypes:
        problem = f"holds {' or '.join(dtypes)}, not {data.dtype.name}"
    elif not picture.is_one_plane:
        problem = f"holds one plane, not a stack of shape {data.shape} ({picture.axes})"
    elif picture.colours not in (1, 3):
        problem = f"holds grey or RGB, not {picture.colours} colour samples"
    elif max(sizes["Y"], sizes["X"]) > max_side:
        problem = f"holds at most {max_side} pixels a side, not {sizes['Y']}×{sizes['X']}"
    else:
        require_memory(_ENCODING_COPIES * data.nbytes, f"{path}: encoding {name}", USE_ANOTHER)
        return
    raise FileError(f"{path}: {name} {problem}; {USE_ANOTHER}")


def require_room(path: Path, height: int, width: int, bytes_per_pixel: int) -> None:
    """Refuse to decode a plane that cannot fit in memory."""
    needed = height * width * bytes_per_pixel + path.stat().st_size
    require_memory(needed, f"{path}: reading {height}×{width} pixels", CONVERT_FIRST)


def refuse_animation(path: Path, frames: int) -> None:
    """Refuse a file of several frames."""
    if frames > 1:
        raise FileError(f"{path}: is an animation of {frames} frames; save it as TIFF")


def add_exif_resolution(header: Header) -> None:
    """Take the EXIF's resolution, unless the file has another or our notes give a pixel size."""
    if not header.metadata.dpi and not is_calibrated(header.notes):
        header.set(dpi=header.metadata.exif.dpi)


def flat_picture(data: NDArray[Any], header: Header) -> Picture:
    """Make a picture of a decoded plane, and turn it upright."""
    picture = Picture(data, "YXS"[: data.ndim], alpha=data.shape[2:] in ((2,), (4,)))
    return with_header(picture, header).oriented()


def with_header(picture: Picture, header: Header, *, may_be_measured: bool = False) -> Picture:
    """Add the metadata and the profile. A resolution that is not for print is the pixel size."""
    metadata, profile = header.metadata, header.profile
    if profile and channels_of(profile) == 4:
        profile = None
    if header.aspect:
        picture = picture.with_steps(steps_from_resolution(*header.aspect, None))
    if metadata.dpi:
        from_camera = (IFD.Exif, Base.FocalLength) in metadata.exif.fields
        is_for_print = from_camera or is_print_resolution(metadata.dpi[0], may_be_measured)
        if is_for_print and not is_calibrated(header.notes):
            picture = picture.with_steps(steps_from_resolution(*metadata.dpi, None))
        else:
            picture = picture.with_steps(steps_from_resolution(*metadata.dpi, "inch"))
            metadata = replace(metadata, dpi=None)
    return replace(picture, icc_profile=profile, metadata=metadata)


def from_inks(inks: Pixels, header: Header) -> Pixels:
    """Turn CMYK into sRGB through the header's profile, and make the header describe the result."""
    has_profile = header.profile and channels_of(header.profile) == 4
    convert = partial(_from_inks, header.profile if has_profile else None)
    header.profile = SRGB.icc(3) if has_profile else None
    header.metadata = header.metadata.with_encoding(Encoding()).losing("the CMYK separation")
    if isinstance(inks, da.Array):
        whole = inks.rechunk({inks.ndim - 1: -1})
        return whole.map_blocks(convert, chunks=(*whole.chunks[:-1], (3,)), meta=whole._meta)
    return convert(inks)


def _from_inks(profile: bytes | None, inks: NDArray[Any]) -> NDArray[Any]:
    if profile and inks.dtype.itemsize <= 2:
        return converted(inks, Encoding(profile=profile), SRGB)
    white = np.iinfo(inks.dtype).max
    light = (white - inks).astype(np.float32)
    return np.rint(light[..., :3] * (light[..., 3:] / white)).astype(inks.dtype)


def only_plane(picture: Picture) -> NDArray[Any]:
    """Give the picture's one plane as an encoder wants it: computed, contiguous and native."""
    data = picture.transposed(plane_last(picture.axes)).data
    shape = (picture.sizes["Y"], picture.sizes["X"], picture.samples)
    plane = np.ascontiguousarray(data, data.dtype.newbyteorder("=")).reshape(shape)
    return plane if picture.samples > 1 else plane[..., 0]


def stated_dpi(picture: Picture, maximum: float) -> tuple[float, float] | None:
    """Give the resolution to write: that of the pixel size, or else the one for print."""
    if picture.step("X")[1]:
        return resolution(picture, "inch", maximum=maximum)
    dpi = picture.metadata.dpi
    return dpi if dpi and min(dpi) >= 1 and max(dpi) <= maximum else None


def xmp_with_notes(picture: Picture) -> bytes | None:
    """Give the picture's XMP with our notes in it, if they say anything."""
    if not (notes := needed_notes(picture)):
        return picture.metadata.xmp
    packet = Xmp(picture.metadata.xmp)
    packet.add_notes({key: to_text(note) for key, note in notes.items()})
    return packet.to_bytes()
