"""Reading OME-Zarr 0.4 and 0.5 at full resolution, and plain Zarr arrays."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

from ..atomic import is_zarr_store
from ..errors import FileError, reading
from ..notes import apply_notes
from ..picture import Picture, guess_axes, name_unknown_axes
from ..series import choose_series, natural_key
from ..units import unit_name

LETTERS = {"t": "T", "time": "T", "c": "C", "channel": "C", "z": "Z", "y": "Y", "x": "X"}


def read_zarr(path: Path, *, series: int | None) -> Picture:
    """Open one image of a store. No chunk is read."""
    images = _images(zarr.open(path.absolute(), mode="r"))
    node = images[choose_series(path, [each.name for each in images], series)]
    attributes = node.attrs.asdict()
    if isinstance(node, zarr.Array):
        names = getattr(node.metadata, "dimension_names", None)
        return apply_notes(
            _picture(path, node, names or attributes.get("_ARRAY_DIMENSIONS")), attributes
        )

    multiscale = _ome(node)["multiscales"][0]
    level = multiscale["datasets"][0]
    # Versions before 0.4 list bare names, or imply all five.
    axes = [a if isinstance(a, dict) else {"name": a} for a in multiscale.get("axes", "tczyx")]
    names = [a["type"] if a.get("type") in LETTERS else a["name"] for a in axes]
    stored = _picture(path, node[level["path"]], names)
    scale, origin = np.ones(len(axes)), np.zeros(len(axes))
    for owner in (level, multiscale):
        for transform in owner.get("coordinateTransformations", []):
            scale = scale * transform.get("scale", 1)
            origin = origin * transform.get("scale", 1) + transform.get("translation", 0)
    labels = [each.get("label", "") for each in _ome(node).get("omero", {}).get("channels", [])]
    picture = apply_notes(stored.with_channel_names(labels), attributes)
    if "S" in picture.axes:  # Stored apart as channels, the samples of a pixel belong together.
        picture = replace(picture, data=da.rechunk(picture.data, {-1: -1}))
    # The store's own calibration outranks our notes: people correct it in place.
    units = [unit_name(axis.get("unit")) for axis in axes]
    steps = {a: (float(scale[i]), units[i]) for i, a in enumerate(stored.axes) if a != "C"}
    starts = dict(zip(stored.axes, origin.tolist(), strict=True))
    return replace(
        picture.with_steps(steps), origin=tuple(starts.get(a, 0.0) for a in picture.axes)
    )


def _ome(group: Any) -> dict[str, Any]:
    """Find the OME metadata, which version 0.5 moved under a key."""
    return group.attrs.get("ome") or group.attrs.asdict()


def _images(node: Any) -> list[Any]:
    """List the images under a node: the series of a conversion, say, or the fields of a plate."""
    if isinstance(node, zarr.Array):
        return [node] if node.ndim >= 2 else []
    if "multiscales" in _ome(node):
        return [node]
    # Only folders: zarr warns of every other file that it finds among a group's members.
    folder = Path(node.store.root, node.path)
    names = sorted((each.name for each in folder.iterdir() if is_zarr_store(each)), key=natural_key)
    return [image for name in names for image in _images(node[name])]


def _picture(path: Path, array: Any, names: list[str] | None) -> Picture:
    if array.dtype.kind not in "buifc":
        raise FileError(f"{path}: holds {array.dtype}, not numbers")
    chunks = _Chunks(path, array)
    meta = np.empty((0,) * array.ndim, chunks.dtype)
    data = da.from_array(chunks, array.chunks, name=False, meta=meta, fancy=False)
    axes = "".join(LETTERS.get(str(name).lower(), "?") for name in names or ())
    if axes.count("Y") != 1 or axes.count("X") != 1:
        return Picture(data)
    if axes.endswith("YX?") and guess_axes(array.shape).endswith("S"):
        return Picture(data, name_unknown_axes(axes[:-1] + "S"), alpha=array.shape[-1] == 4)
    return Picture(data, name_unknown_axes(axes))


class _Chunks:
    """A Zarr array in native byte order, whose damaged chunks are reported under its name."""

    def __init__(self, path: Path, array: Any) -> None:
        self.path, self.array = path, array
        self.shape, self.ndim, self.dtype = array.shape, array.ndim, array.dtype.newbyteorder("=")

    def __getitem__(self, region: Any) -> Any:
        with reading(self.path):
            return np.asarray(self.array[region], self.dtype)
