"""Writing TIFF and OME-TIFF.

A compressed plane's place in the file depends on all before it, but dask finishes blocks in any
order, on any worker. So lazy data is first stored raw beside the output, and compressed from
there. Uncompressed output without a pyramid is stored straight into its place.
"""

import math
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import dask.array as da
import imagecodecs
import numpy as np
import tifffile
from numpy.typing import NDArray

from ..errors import FileError
from ..notes import make_notes
from ..picture import Picture, Pixels, Steps, plane_last
from ..pyramid import halved, is_averaged, level_count
from ..streaming import Writing, store
from ..units import resolution, steps_as_resolution
from . import imagej, ome
from .raw import RawPixels

OME_DTYPES = ("uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64")
LARGEST_CLASSIC_BYTES = 2**32 - 2**26  # Offsets have 32 bits, and the headers need room too.
NODATA_TAG = 42113  # GDAL's, which is the only one in use.
TILE = 512  # The side of a pyramid's tiles.
STRIP_BYTES = 2**17
STRIPS_AT_ONCE = 64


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
    if imagej.can_hold(picture) and not _is_big(picture, 1):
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
    return steps_as_resolution(picture, "centimeter", most=imagej.LARGEST_RATIONAL, whole=False)


def _standard_options(picture: Picture, axes: str, metadata: dict[str, Any]) -> dict[str, Any]:
    per_centimeter = resolution(picture, "centimeter", most=imagej.LARGEST_RATIONAL)
    return {
        "metadata": {"axes": axes if picture.samples > 1 else axes.rstrip("S"), **metadata},
        "resolution": per_centimeter,
        "resolutionunit": "centimeter" if per_centimeter else None,
    }


def _is_big(picture: Picture, levels: int) -> bool:
    planes = picture.data.size // (picture.sizes["Y"] * picture.sizes["X"])
    if levels > 1:  # Tiles at the edges are padded, and the coarser levels add a third.
        padded = math.prod(picture.sizes[letter] + TILE for letter in "YX") * planes
        return 1.5 * padded * picture.samples * picture.data.dtype.itemsize > LARGEST_CLASSIC_BYTES
    return picture.data.nbytes + 256 * planes > LARGEST_CLASSIC_BYTES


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
    colours = 3 if picture.samples - picture.alpha >= 3 else 1
    extras = ["unspecified"] * (picture.samples - colours - picture.alpha)
    layout: dict[str, Any] = {
        "dtype": dtype,
        "photometric": "rgb" if colours == 3 else "minisblack",
        "planarconfig": "contig" if picture.samples > 1 else None,
        "extrasamples": extras + ["unassalpha"] * picture.alpha or None,
        "iccprofile": picture.icc_profile,
    }
    if picture.nodata is not None:
        options.setdefault("extratags", []).append((NODATA_TAG, "s", 0, str(picture.nodata), False))
    file: dict[str, Any] = {"bigtiff": _is_big(picture, levels), "byteorder": "<", "ome": ome}

    column = shape[y + 1] == 1 and not ome  # tifffile would cut its strips along another axis.
    if (column or not writing.compress) and levels == 1:
        placed = tifffile.imwrite(path, shape=shape, returnoffset=True, **file | layout | options)
        assert placed is not None
        _store(data, RawPixels(path, placed[0], shape, dtype, y), writing)
        return

    writing.later = math.prod(shape[:y]) * levels
    source: NDArray[Any] | RawPixels
    if isinstance(data, da.Array):
        _store(data, source := _scratch(path, 0, shape, dtype, y), writing)
    else:
        source = data
    if writing.compress:  # With no predictor: ImageJ 1.53 ignores it, and shows wrong pixels.
        layout["compression"] = "adobe_deflate"
    if levels > 1:
        layout["tile"], options["subifds"] = (TILE, TILE), levels - 1
    else:
        layout["rowsperstrip"] = max(STRIP_BYTES // dtype.itemsize // math.prod(shape[y + 1 :]), 1)
    with tifffile.TiffWriter(path, **file) as tiff:
        for level in range(1, levels + 1):
            shape = (*shape[:y], *((n + 1) // 2 for n in shape[y : y + 2]), *shape[y + 2 :])
            coarser = _scratch(path, level, shape, dtype, y) if level < levels else None
            bands = _bands(source, y, layout, coarser, is_averaged(picture), writing)
            tiff.write(_segments(bands, layout), shape=source.shape, **layout | options)
            source, options = coarser or source, {"subfiletype": 1, "metadata": None}


def _scratch(
    path: Path, level: int, shape: tuple[int, ...], dtype: np.dtype[Any], y: int
) -> RawPixels:
    """Make a raw file in the output's staging folder, with which it is removed."""
    (file := path.with_name(f"level-{level}.raw")).touch()
    return RawPixels(file, 0, shape, dtype, y)


def _store(data: Pixels, target: RawPixels, writing: Writing) -> None:
    y = target.y_axis
    if not isinstance(data, da.Array):
        target[(slice(0, None),) * data.ndim] = data
        return
    if max(data.numblocks[y + 1 :]) > 1:
        data = da.rechunk(data, {y: "auto"} | dict.fromkeys(range(y + 1, data.ndim), -1))
    # One store, not a compute for each plane, which would repeat all the work that planes share.
    store(da.asarray(data), target, writing)


def _bands(
    source: NDArray[Any] | RawPixels,
    y: int,
    layout: dict[str, Any],
    coarser: RawPixels | None,
    average: bool,
    writing: Writing,
) -> Iterator[NDArray[Any]]:
    """Yield the planes in bands of rows, and make the next level of the pyramid on the way."""
    height = TILE if "tile" in layout else layout["rowsperstrip"] * STRIPS_AT_ONCE
    for plane in np.ndindex(source.shape[:y]):
        writing.advance()
        for top in range(0, source.shape[y], height):
            band = np.ascontiguousarray(source[(*plane, slice(top, top + height))], layout["dtype"])
            if coarser:
                corner = tuple(slice(start, None) for start in (*plane, top // 2))
                coarser[corner] = halved(band, 0, average=average)[(None,) * y]
            yield band


def _segments(bands: Iterator[NDArray[Any]], layout: dict[str, Any]) -> Iterator[bytes]:
    """Cut bands into TIFF's strips or tiles, and compress those on several threads."""

    def encode(segment: NDArray[Any]) -> bytes:
        if "tile" in layout:
            padding = [(0, TILE - n) for n in segment.shape[:2]] + [(0, 0)] * (segment.ndim - 2)
            segment = np.pad(segment, padding)
        if "compression" not in layout:
            return segment.tobytes()
        return bytes(imagecodecs.deflate_encode(segment.tobytes(), level=4))

    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as threads:
        for band in bands:
            axis, step = (1, TILE) if "tile" in layout else (0, layout["rowsperstrip"])
            segments = np.split(band, range(step, band.shape[axis], step), axis)
            yield from threads.map(encode, segments)
