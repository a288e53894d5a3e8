"""Writing TIFF and OME-TIFF, uncompressed, so that each plane has its place before it exists."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import tifffile
from numpy.typing import NDArray

from ..errors import FileError
from ..notes import make_notes
from ..picture import Picture, plane_last
from ..streaming import store
from ..units import resolution
from . import imagej, ome

OME_DTYPES = ("uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64")
LARGEST_CLASSIC_BYTES = 2**32 - 2**26  # Offsets have 32 bits, and the headers need room too.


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


def write_tiff(path: Path, picture: Picture) -> None:
    """Write an ImageJ hyperstack where ImageJ has the type, and otherwise a plain TIFF."""
    hyperstack = imagej.can_hold(picture) and not _is_big(picture)
    _write(path, picture, imagej.options(picture) if hyperstack else _plain_options(picture))


def write_ome_tiff(path: Path, picture: Picture) -> None:
    """Write an OME-TIFF of one file."""
    _write(path, picture, _plain_options(picture) | ome.options(picture))


def _plain_options(picture: Picture) -> dict[str, Any]:
    """Give the options that write a TIFF described in JSON, which holds any type and axes."""
    axes = plane_last(picture.axes)
    per_centimeter = resolution(picture, "centimeter", most=imagej.LARGEST_RATIONAL)
    return {
        "ome": False,
        "bigtiff": _is_big(picture),
        "metadata": {"axes": axes, **make_notes(picture, axes)},
        "resolution": per_centimeter,
        "resolutionunit": "centimeter" if per_centimeter else None,
    }


def _is_big(picture: Picture) -> bool:
    planes = picture.data.size // (picture.sizes["Y"] * picture.sizes["X"])
    return picture.data.nbytes + 256 * planes > LARGEST_CLASSIC_BYTES


def _write(path: Path, picture: Picture, options: dict[str, Any]) -> None:
    axes = options["metadata"]["axes"]
    data = picture.transposed(axes).data
    if axes.endswith("S") and picture.samples == 1:
        data, options["metadata"]["axes"] = data[..., 0], axes[:-1]
    dtype = data.dtype.newbyteorder("=")
    colours = 3 if picture.samples - picture.alpha >= 3 else 1
    extras = ["unspecified"] * (picture.samples - colours - picture.alpha)
    placed = tifffile.imwrite(
        path,
        shape=data.shape,
        dtype=dtype,
        photometric="rgb" if colours == 3 else "minisblack",
        planarconfig="contig" if picture.samples > 1 else None,
        extrasamples=extras + ["unassalpha"] * picture.alpha or None,
        iccprofile=picture.icc_profile,
        returnoffset=True,
        **options,
    )
    assert placed is not None
    y = axes.index("Y")
    pixels = _RawPixels(path, placed[0], data.shape, dtype, y)
    if not isinstance(data, da.Array):
        pixels[(slice(0, None),) * data.ndim] = data
        return
    if max(data.numblocks[y + 1 :]) > 1:
        data = data.rechunk({y: "auto"} | dict.fromkeys(range(y + 1, data.ndim), -1))
    # One store, not a compute for each plane, which would repeat all the work that planes share.
    store(data, pixels)


@dataclass(frozen=True)
class _RawPixels:
    """The pixels of a TIFF as a target for blocks of whole rows, from any thread or process.

    A memory map would do the same, but meets a full disk with a bus error.
    """

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    y_axis: int

    def __setitem__(self, region: tuple[slice, ...], block: NDArray[Any]) -> None:
        corner = np.array([each.start for each in region])
        with self.path.open("rb+") as file:
            for plane in np.ndindex(block.shape[: self.y_axis]):
                first = corner.copy()
                first[: self.y_axis] += np.array(plane, int)
                start = int(np.ravel_multi_index(tuple(first), self.shape))
                file.seek(self.offset + start * self.dtype.itemsize)
                file.write(np.ascontiguousarray(block[plane], self.dtype).data)
