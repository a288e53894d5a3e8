"""Writing TIFF and OME-TIFF: the dialect, and the tags that describe the pixels."""

import math
from pathlib import Path
from typing import Any

import tifffile

from ..display import WHITE
from ..errors import FileError
from ..flat import xmp_with_notes
from ..notes import make_notes, to_text
from ..picture import Picture, Steps, plane_last
from ..pyramid import is_averaged, level_count
from ..streaming import Writing
from ..units import resolution, steps_as_resolution
from . import imagej, ome, tags
from .raw import RawPixels
from .segments import TILE, Pyramid

OME_DTYPES = ("uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64")
LARGEST_CLASSIC_BYTES = 2**32 - 2**26  # Offsets have 32 bits, and the headers need room too.
PAGE_HEADER_BYTES = 256
_MAX_RECIPE_IN_XMP = 1_000_000  # In bytes.
NODATA_TAG = 42113  # GDAL's, which is the only one in use.


def check_tiff(path: Path, picture: Picture) -> None:
    """Refuse a picture that is not written as TIFF."""
    if picture.data.dtype.kind not in "uif":
        raise FileError(
            f"{path}: TIFF is written from integers or floats, not {picture.data.dtype}; "
            "write .zarr instead"
        )


def check_ome_tiff(path: Path, picture: Picture) -> None:
    """Refuse a picture that OME-TIFF cannot hold."""
    check_tiff(path, picture)
    if picture.data.dtype.name not in OME_DTYPES:
        raise FileError(f"{path}: OME-TIFF cannot hold {picture.data.dtype}; write .tif instead")
    if not set(picture.axes) <= set("TZCYXS"):
        raise FileError(f"{path}: OME-TIFF has no axes {picture.axes}; write .tif instead")


def write_tiff(path: Path, picture: Picture, writing: Writing) -> None:
    """Write an ImageJ hyperstack where ImageJ has the type, and otherwise a plain TIFF."""
    if _is_photograph(picture):
        axes, dpi = plane_last(picture.axes), picture.metadata.dpi
        options = {"metadata": None, "resolution": dpi or (72, 72), "resolutionunit": "inch"}
        # EXIF allows no Deflate, and ImageJ would lose an alpha of 16 bits.
        if picture.metadata.blocks or (picture.alpha and picture.data.dtype.itemsize == 2):
            writing.compress = False
    elif imagej.can_hold(picture) and not _needs_bigtiff(picture, 1):
        axes = "".join(letter for letter in "TZCYXS" if letter in picture.axes)
        options = imagej.options(picture, axes)
        if len(picture.channel_names) > 1:
            writing.compress = False  # ImageJ would lose the channels' names.
    else:
        axes = plane_last(picture.axes)
        options = _standard_options(picture, axes, make_notes(picture, axes))
        if picture.samples >= 3 and picture.data.dtype.itemsize == 2:
            writing.compress = False  # ImageJ would lose the alpha, or all planes but the first.
    _write(path, picture, axes, options, writing)


def _is_photograph(picture: Picture) -> bool:
    """Whether a picture has a caption, a print resolution or the like, and nothing for ImageJ.

    Programs show a TIFF's description as its caption, so our notes then go in its XMP.
    """
    is_tinted = any(each.lut and each.colour != WHITE for each in picture.displays)
    is_simple = picture.axes in ("YX", "YXS") and not picture.step("X")[1] and not is_tinted
    is_described = picture.metadata.blocks or picture.metadata.dpi
    return bool(is_described and is_simple and len(to_text(picture.recipe)) < _MAX_RECIPE_IN_XMP)


def write_ome_tiff(path: Path, picture: Picture, writing: Writing) -> None:
    """Write an OME-TIFF of one file. A large one is tiled, and has a pyramid."""
    axes = plane_last(picture.axes)
    options = _standard_options(picture, axes, ome.metadata(picture, axes))
    _write(path, picture, axes, options, writing, ome=True, levels=level_count(picture))


def plain_steps(picture: Picture) -> Steps:
    """Give the steps that are read back from a plain TIFF that we write."""
    return steps_as_resolution(
        picture, "centimeter", maximum=imagej.LARGEST_RATIONAL, rounded=False
    )


def _standard_options(picture: Picture, axes: str, metadata: dict[str, Any]) -> dict[str, Any]:
    per_centimeter = resolution(picture, "centimeter", maximum=imagej.LARGEST_RATIONAL)
    return {
        "metadata": {"axes": axes if picture.samples > 1 else axes.rstrip("S"), **metadata},
        "resolution": per_centimeter,
        "resolutionunit": "centimeter" if per_centimeter else None,
    }


def _needs_bigtiff(picture: Picture, levels: int) -> bool:
    planes = picture.data.size // (picture.sizes["Y"] * picture.sizes["X"])
    if levels > 1:  # Tiles at the edges are padded, and the coarser levels add a third.
        padded = math.prod(picture.sizes[letter] + TILE for letter in "YX") * planes
        return 1.5 * padded * picture.samples * picture.data.dtype.itemsize > LARGEST_CLASSIC_BYTES
    return picture.data.nbytes + PAGE_HEADER_BYTES * planes > LARGEST_CLASSIC_BYTES


def _write(
    path: Path,
    picture: Picture,
    axes: str,
    options: dict[str, Any],
    writing: Writing,
    *,
    ome: bool = False,
    levels: int = 1,
) -> None:
    data = picture.transposed(axes).data
    data = data[..., 0] if axes.endswith("S") and picture.samples == 1 else data
    dtype, y = data.dtype.newbyteorder("<"), axes.index("Y")
    shape = tuple(map(int, data.shape))
    colours = 3 if picture.colours >= 3 else 1
    alphas = ["unassalpha"] if picture.alpha else []
    extras = ["unspecified"] * (picture.samples - colours - len(alphas)) + alphas
    layout: dict[str, Any] = {
        "dtype": dtype,
        "photometric": "rgb" if colours == 3 else "minisblack",
        "planarconfig": "contig" if picture.samples > 1 else None,
        "extrasamples": extras or None,
        "iccprofile": picture.profile_to_write,
    }
    is_photograph, metadata = not ome and _is_photograph(picture), picture.metadata
    big = _needs_bigtiff(picture, levels)
    exif = tags.exif_for_tiff(metadata, writing, has_caption=is_photograph, big=big)
    own = tags.tag_options(
        exif, metadata, xmp_with_notes(picture) if is_photograph else metadata.xmp
    )
    options = own | options | {"extratags": own["extratags"] + options.get("extratags", [])}
    if is_photograph:
        options.setdefault("software", False)
    if picture.nodata is not None:
        options["extratags"].append((NODATA_TAG, "s", 0, str(picture.nodata), False))
    file: dict[str, Any] = {"bigtiff": big, "byteorder": "<", "ome": ome}

    column = shape[y + 1] == 1 and not ome  # tifffile would cut its strips along another axis.
    if (column or not writing.compress) and levels == 1:
        placed = tifffile.imwrite(path, shape=shape, returnoffset=True, **file | layout | options)
        assert placed is not None
        RawPixels(path, placed[0], shape, dtype, y).fill(data, writing)
    else:
        with tifffile.TiffWriter(path, **file) as tiff:
            pyramid = Pyramid(path, y, levels, is_averaged(picture), writing)
            pyramid.write(tiff, data, layout, options)
    tags.append_directories(path, exif)
