"""Writing OME-Zarr 0.5, of one resolution."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr
from zarr.codecs import BloscCodec

from ..errors import FileError
from ..notes import make_notes
from ..picture import Picture
from ..streaming import store
from ..units import unit_name

TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
RGB = (("red", "FF0000"), ("green", "00FF00"), ("blue", "0000FF"), ("alpha", "FFFFFF"))
LONGEST_CHUNK = 4096


def check_zarr(path: Path, picture: Picture) -> None:
    """Refuse a picture that OME-Zarr cannot hold."""
    if not set(picture.axes) <= set("TZCYXS"):
        raise FileError(f"{path}: OME-Zarr has no axes {picture.axes}; write .tif instead")


def write_zarr(path: Path, picture: Picture) -> None:
    """Write a store in the order TCZYX. Samples become channels, and the notes undo that."""
    stored_axes = "".join(letter for letter in "TCSZYX" if letter in picture.axes)
    data = picture.data.transpose([picture.axes.index(letter) for letter in stored_axes])
    axes = stored_axes.replace("CS", "C").replace("S", "C")
    sizes = picture.sizes | {"C": picture.sizes.get("C", 1) * picture.samples}
    data = data.reshape([sizes[letter] for letter in axes])

    blocks: tuple[Any, ...] = data.chunksize if isinstance(data, da.Array) else data.shape
    sides = [_side(block, size) for block, size in zip(blocks[-2:], data.shape[-2:], strict=True)]
    array = zarr.create_array(
        path / "0",
        shape=data.shape,
        dtype=data.dtype.newbyteorder("="),
        chunks=(1,) * (data.ndim - 2) + tuple(sides),
        compressors=BloscCodec(cname="lz4", shuffle="shuffle"),
        dimension_names=list(axes.lower()),
        zarr_format=3,
    )
    if isinstance(data, da.Array):
        # Even blocks are whole numbers of chunks, so no two tasks share one and none needs a lock.
        store(data.rechunk(blocks), _StoreTarget(path, array))
    else:
        array[...] = data
    # Last, so that what a killed writer leaves is no OME-Zarr.
    attributes = {"ome": _ome(picture, axes), **make_notes(picture, stored_axes)}
    zarr.create_group(path, attributes=attributes, zarr_format=3)


def _side(block: int, size: int) -> int:
    """Choose a side for the store's chunks such that no chunk straddles two blocks."""
    if block == size:
        return min(size, LONGEST_CHUNK)
    while block > LONGEST_CHUNK and block % 2 == 0:
        block //= 2
    return block


def _ome(picture: Picture, axes: str) -> dict[str, Any]:
    described, scale = [], []
    for letter in axes:
        step, unit = picture.step(letter)
        unit = unit_name(unit)
        described.append(
            {"name": letter.lower(), "type": TYPES[letter]} | ({"unit": unit} if unit else {})
        )
        scale.append(step)
    starts = dict(zip(picture.axes, map(float, picture.origin), strict=True))
    transforms = [
        {"type": "scale", "scale": scale},
        {"type": "translation", "translation": [starts.get(letter, 0.0) for letter in axes]},
    ]
    level = {"path": "0", "coordinateTransformations": transforms}
    ome = {"version": "0.5", "multiscales": [{"axes": described, "datasets": [level]}]}
    channels = _channels(picture)
    return ome | ({"omero": {"channels": channels}} if channels else {})


def _channels(picture: Picture) -> list[dict[str, Any]]:
    """Name and colour the channels for other viewers."""
    if "C" not in picture.axes and picture.samples - picture.alpha == 3:
        channels = list(RGB[: picture.samples])
    elif picture.samples == 1 and len(picture.channel_names) == picture.sizes.get("C"):
        channels = [(name, "FFFFFF") for name in picture.channel_names]
    else:
        return []
    dtype = picture.data.dtype
    low, high = (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "ui" else (0, 1)
    window = {"min": low, "max": high, "start": low, "end": high}
    return [{"label": name, "color": colour, "window": window} for name, colour in channels]


@dataclass(frozen=True)
class _StoreTarget:
    """A target for tasks, which can outlive a failure and must not rebuild the removed store."""

    path: Path
    array: Any

    def __setitem__(self, region: Any, block: Any) -> None:
        if not self.path.is_dir():
            raise FileNotFoundError("the output's folder is gone, or a worker cannot see it")
        self.array[region] = block
