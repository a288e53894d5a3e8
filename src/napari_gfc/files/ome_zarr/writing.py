"""Writing OME-Zarr 0.5. A large image gets a pyramid."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec

from ..display import WHITE, Display
from ..errors import FileError
from ..levels import survey
from ..notes import MEASURED, Json, make_notes
from ..picture import Picture, Pixels, Steps
from ..pyramid import COARSEST_SIDE, halved, is_averaged, level_count
from ..streaming import Writing, store
from ..units import unit_name
from .chunks import ZarrArray

TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
RGBA = {"red": (255, 0, 0), "green": (0, 255, 0), "blue": (0, 0, 255), "alpha": WHITE}
MAX_CHUNK_SIDE = 4096
_WINDOW_PLANES = 5


def check_zarr(path: Path, picture: Picture) -> None:
    """Refuse a picture that OME-Zarr cannot hold."""
    if not set(picture.axes) <= set("TZCYXS"):
        raise FileError(f"{path}: OME-Zarr has no axes {picture.axes}; write .tif instead")


def write_zarr(path: Path, picture: Picture, writing: Writing) -> None:
    """Write a store in the order TCZYX. Samples become channels, and the notes undo that."""
    stored_axes = "".join(letter for letter in "TCSZYX" if letter in picture.axes)
    data = picture.data.transpose([picture.axes.index(letter) for letter in stored_axes])
    axes = stored_axes.replace("CS", "C").replace("S", "C")
    sizes = picture.sizes | {"C": picture.sizes.get("C", 1) * picture.samples}
    data = data.reshape([sizes[letter] for letter in axes])

    levels, average = level_count(picture), is_averaged(picture)
    writing.own_steps_left = levels - 1
    array = _write_level(path / "0", data, axes, picture.nodata, writing)
    for level in range(1, levels):
        # Each level is made from the stored one before it, so the edit is computed only once.
        blocks = (*[1] * (data.ndim - 2), 2 * COARSEST_SIDE, 2 * COARSEST_SIDE)
        finer = da.from_array(array, blocks, name=False)
        chunks = (*finer.chunks[:-2], *(tuple((n + 1) // 2 for n in c) for c in finer.chunks[-2:]))
        halve = partial(halved, y_axis=data.ndim - 2, average=average)
        coarser = finer.map_blocks(halve, chunks=chunks, meta=finer._meta)
        array = _write_level(path / str(level), coarser, axes, picture.nodata, writing.uncounted())
        writing.advance()

    stated = picture.with_steps(stated_steps(replace(picture, levels=levels)))
    datasets = [_dataset(stated, axes, level, average) for level in range(levels)]
    described = [
        {"name": letter.lower(), "type": TYPES[letter]}
        | ({"unit": unit} if (unit := unit_name(picture.step(letter)[1])) else {})
        for letter in axes
    ]
    ome = {"version": "0.5", "multiscales": [{"axes": described, "datasets": datasets}]}
    omero, measured = _omero(picture, axes, array)
    attributes = {"ome": ome | omero, **make_notes(picture, stored_axes)}
    attributes |= {MEASURED: measured} if measured else {}
    # Last, so that what a killed writer leaves is no OME-Zarr.
    zarr.create_group(path, attributes=attributes, zarr_format=3)


def stated_steps(picture: Picture) -> Steps:
    """Give the steps of the finest level. A pyramid's must grow, so they lose their sign."""
    steps = {letter: picture.step(letter) for letter in "TZYX"}
    return {a: (abs(n) if picture.levels > 1 else n, unit) for a, (n, unit) in steps.items()}


def _write_level(
    path: Path, data: Pixels, axes: str, nodata: float | None, writing: Writing
) -> ZarrArray:
    blocks: tuple[Any, ...] = data.chunksize if isinstance(data, da.Array) else data.shape
    sides = [
        _chunk_side(block, size) for block, size in zip(blocks[-2:], data.shape[-2:], strict=True)
    ]
    array = zarr.create_array(
        path,
        shape=tuple(map(int, data.shape)),
        dtype=data.dtype.newbyteorder("="),
        chunks=(1,) * (data.ndim - 2) + tuple(sides),
        compressors=BloscCodec(cname="lz4", shuffle="shuffle"),
        dimension_names=list(axes.lower()),
        attributes={"nodata": nodata} if nodata is not None and np.isfinite(nodata) else None,
        config={"write_empty_chunks": True},  # So that an absent chunk means a loss.
        zarr_format=3,
    )
    if isinstance(data, da.Array):
        # Regular blocks hold whole chunks, so no two tasks share a chunk and none needs a lock.
        store(data.rechunk(blocks), _StoreTarget(path.parent, array), writing)
    else:
        array[...] = data
    return array


def _chunk_side(block: int, size: int) -> int:
    """Choose a side for the store's chunks such that no chunk straddles two blocks."""
    if block == size:
        return min(size, MAX_CHUNK_SIDE)
    while block > MAX_CHUNK_SIDE and block % 2 == 0:
        block //= 2
    return block


def _dataset(picture: Picture, axes: str, level: int, average: bool) -> Json:
    """Describe a level's scale and origin. The mean of several pixels lies at their centre."""
    scale, origin = [], []
    for letter in axes:
        step, factor = picture.step(letter)[0], 2**level if letter in "YX" else 1
        scale.append(step * factor)
        shift = step * (factor - 1) / 2 if average else 0.0
        origin.append(picture.origins.get(letter, 0.0) + shift)
    transforms = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": origin}]
    return {"path": str(level), "coordinateTransformations": transforms}


def _omero(picture: Picture, axes: str, coarsest: ZarrArray) -> tuple[Json, list[Any]]:
    """Describe the channels, if anything is known of them.

    The format requires a colour and a window. They default to white, and for grey to the range of
    the pixels, as viewers obey the window. The windows so measured are given too.
    """
    count = picture.sizes.get("C", 1) * picture.samples
    names, colours = picture.channel_names, [WHITE] * count
    if "C" not in picture.axes and picture.colours == 3:
        names, colours = tuple(RGBA)[:count], list(RGBA.values())[:count]
    displays = picture.displays if len(picture.displays) == count else (Display(),) * count
    if len(names) != count and displays is not picture.displays:
        return {}, []
    channels, measured = [], []
    for i, display in enumerate(displays):
        middle = [i if a == "C" else n // 2 for a, n in zip(axes, coarsest.shape, strict=True)]
        low, high = _whole_range(coarsest, tuple(middle[:-2]))
        start, end = display.limits or (low, high)
        if not display.limits and picture.colours == 1 and not picture.is_labels:
            start, end = _window(coarsest, axes, i, picture.nodata) or (low, high)
            measured.append([start, end])
        channel = {
            "color": bytes(display.colour or colours[i]).hex().upper(),
            "window": {"min": min(low, start), "max": max(high, end), "start": start, "end": end},
            "active": True,
        }
        channel |= {"inverted": True} if display.inverted else {}
        channels.append(channel | ({"label": names[i]} if len(names) == count else {}))
    model = "greyscale" if picture.display_mode == "grayscale" else "color"
    return {"omero": {"channels": channels, "rdefs": {"model": model}}}, measured


def _window(
    array: ZarrArray, axes: str, channel: int, nodata: float | None
) -> tuple[float, float] | None:
    """Give the range of a channel's values in a few of its planes, without its hot pixels."""
    ranges = [
        [channel] if a == "C" else range(n) for a, n in zip(axes[:-2], array.shape, strict=False)
    ]
    shares = np.linspace(0, 1, _WINDOW_PLANES)
    planes = {tuple(r[round(share * (len(r) - 1))] for r in ranges) for share in shares}
    values = np.real([array[plane] for plane in sorted(planes)])
    found = survey(values if nodata is None else np.ma.masked_equal(values, nodata))
    low, high = (
        (found.low, found.high) if found.low < found.high else (found.minimum, found.maximum)
    )
    return (low, high) if low < high else None


def _whole_range(array: ZarrArray, plane: tuple[int, ...]) -> tuple[float, float]:
    """Give the range of an integer type. Floats have none, so give that of one plane."""
    if array.dtype.kind in "ui":
        return np.iinfo(array.dtype).min, np.iinfo(array.dtype).max
    values = np.real(array[plane])
    values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if values.size else (0, 1)


@dataclass(frozen=True)
class _StoreTarget:
    """A target for tasks, which can outlive a failure and must not rebuild the removed store."""

    path: Path
    array: ZarrArray

    def __setitem__(self, region: tuple[slice, ...], block: NDArray[Any]) -> None:
        if not self.path.is_dir():
            raise FileNotFoundError("the output's folder is gone, or a worker cannot see it")
        self.array[region] = block
