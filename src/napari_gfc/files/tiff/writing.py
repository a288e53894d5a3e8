"""Writing TIFF and OME-TIFF: the dialect, and the tags that describe the pixels."""

import math
from pathlib import Path
from typing import Any

import tifffile

from ..errors import FileError
from ..notes import make_notes
from ..picture import Picture, Steps, plane_last
from ..pyramid import is_averaged, level_count
from ..streaming import Writing
from ..units import resolution, steps_as_resolution
from . import imagej, ome
from .raw import RawPixels
from .segments import TILE, Pyramid

OME_DTYPES = ("uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64")
LARGEST_CLASSIC_BYTES = 2**32 - 2**26  # Offsets have 32 bits, and the headers need room too.
PAGE_HEADER_BYTES = 256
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
    if imagej.can_hold(picture) and not _needs_bigtiff(picture, 1):
        axes = "".join(letter for letter in "TZCYXS" if letter in picture.axes)
        options = imagej.options(picture, axes)
    else:
        axes = plane_last(picture.axes)
        options = _standard_options(picture, axes, make_notes(picture, axes))
        if picture.samples >= 3 and picture.data.dtype.itemsize == 2:
            writing.compress = False  # ImageJ would lose the alpha, or all planes but the first.
    _write(path, picture, axes, options, writing)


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
        "iccprofile": picture.icc_profile,
    }
    if picture.nodata is not None:
        options.setdefault("extratags", []).append((NODATA_TAG, "s", 0, str(picture.nodata), False))
    file: dict[str, Any] = {
        "bigtiff": _needs_bigtiff(picture, levels),
        "byteorder": "<",
        "ome": ome,
    }

    column = shape[y + 1] == 1 and not ome  # tifffile would cut its strips along another axis.
    if (column or not writing.compress) and levels == 1:
        placed = tifffile.imwrite(path, shape=shape, returnoffset=True, **file | layout | options)
        assert placed is not None
        RawPixels(path, placed[0], shape, dtype, y).fill(data, writing)
    else:
        with tifffile.TiffWriter(path, **file) as tiff:
            pyramid = Pyramid(path, y, levels, is_averaged(picture), writing)
            pyramid.write(tiff, data, layout, options)
