"""Reading OME-Zarr up to version 0.6, and plain Zarr arrays."""

import base64
import re
import struct
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import zarr

from ..atomic import is_zarr_store
from ..display import WHITE, Display, hex_colour
from ..errors import FileError
from ..notes import LAYOUT, MEASURED, Json, apply_notes
from ..picture import Picture, guess_axes, name_unknown_axes
from ..series import POSITION, Candidate, Chosen, Selection, choose_series, natural_key
from ..units import unit_name
from .chunks import ZarrArray, folder_of, lazy_array
from .writing import stated_steps

Node: TypeAlias = "ZarrArray | zarr.Group"

LETTERS = {"t": "T", "time": "T", "c": "C", "channel": "C", "z": "Z", "y": "Y", "x": "X"}
LETTERS |= dict.fromkeys(("p", "pos", "position", "tile", "fov"), POSITION)
NEWEST_VERSION = (0, 6)
NODATA_KEYS = ("_FillValue", "missing_value", "nodata")


def read_zarr(path: Path, wanted: Selection) -> Picture:
    """Open one image of a store. No chunk is read."""
    images = _images(zarr.open(path.absolute(), mode="r"))
    chosen = choose_series(path, [_candidate(path, each) for each in images], wanted)
    node = images[chosen.number]
    if isinstance(node, zarr.Array):
        return _picture(path, node, chosen)

    attributes, multiscale = node.attrs.asdict(), _multiscale(path, node)
    stored = _picture(path, _level(node, multiscale, wanted.level), chosen)
    axes, scale, origin = _geometry(path, multiscale)
    kept = [i for i, part in enumerate(chosen.region) if isinstance(part, slice)]
    places = dict(zip(stored.axes, kept, strict=True))
    steps = {a: (scale[i], unit_name(axes[i].get("unit"))) for a, i in places.items() if a != "C"}
    stored = stored.with_steps(steps).with_origins({a: origin[i] for a, i in places.items()})
    omero, measured = _ome(node).get("omero", {}), attributes.get(MEASURED) or ()
    stored = _with_channels(stored, omero, measured, written_by_us=LAYOUT in attributes)
    picture = apply_notes(
        replace(stored, levels=len(multiscale["datasets"]), is_labels="image-label" in _ome(node)),
        attributes,
        stated_steps,
        stated_origins="TCZYX",
        reduced=wanted.level > 0,
    )
    if "S" in picture.axes:  # Stored apart as channels, the samples of a pixel belong together.
        picture = replace(picture, data=da.rechunk(picture.data, {-1: -1}))
    return picture


def _ome(group: zarr.Group) -> Json:
    """Find the OME metadata, which version 0.5 moved under a key."""
    return _without_nulls(group.attrs.get("ome") or group.attrs.asdict())


def _without_nulls(value: Any) -> Any:
    """Writers put null for what is optional, and mean the same as by leaving it out."""
    if isinstance(value, dict):
        return {key: _without_nulls(each) for key, each in value.items() if each is not None}
    return [_without_nulls(each) for each in value] if isinstance(value, list) else value


def _images(node: Node) -> list[Node]:
    """List the images under a node: the series of a conversion, say, or the fields of a plate."""
    if isinstance(node, zarr.Array):
        return [node] if node.ndim >= 2 else []
    if "multiscales" in _ome(node):
        return [node]
    # Only folders: zarr warns of every other file that it finds among a group's members.
    names = [each.name for each in folder_of(node).iterdir() if is_zarr_store(each)]
    return [image for name in sorted(names, key=natural_key) for image in _images(node[name])]


def _level(group: zarr.Group, multiscale: Json, number: int) -> ZarrArray:
    if not isinstance(array := group[multiscale["datasets"][number]["path"]], zarr.Array):
        raise TypeError(f"its level {array.name} is no array")
    return array


def _candidate(path: Path, node: Node) -> Candidate:
    if isinstance(node, zarr.Array):
        names = getattr(node.metadata, "dimension_names", None)
        names = names or node.attrs.get("_ARRAY_DIMENSIONS")
        axes = _letters(names if isinstance(names, list | tuple) else (), node.shape)
        return Candidate(axes, node.shape, node.name)
    multiscale = _multiscale(path, node)
    shape = _level(node, multiscale, 0).shape
    axes = _letters(_axis_names(_axes(multiscale)), shape)
    return Candidate(axes, shape, str(multiscale.get("name") or node.name))


def _multiscale(path: Path, group: zarr.Group) -> Json:
    ome = _ome(group)
    version = str(ome.get("version") or ome["multiscales"][0].get("version", ""))
    if tuple(map(int, re.findall(r"\d+", version)[:2])) > NEWEST_VERSION:
        raise FileError(f"{path}: is OME-NGFF {version}; only versions up to 0.6 can be read")
    return ome["multiscales"][0]


def _axes(multiscale: Json, system: Json | str | None = None) -> list[Json]:
    """Give the axes. From 0.6 on they are those of a coordinate system, by default the levels'."""
    if systems := multiscale.get("coordinateSystems"):
        system = system or multiscale["datasets"][0]["coordinateTransformations"][0].get("output")
        return next((s for s in systems if s["name"] == _system_name(system)), systems[0])["axes"]
    # Versions before 0.4 list bare names, or imply all five.
    return [a if isinstance(a, dict) else {"name": a} for a in multiscale.get("axes", "tczyx")]


def _system_name(reference: Json | str | None) -> str | None:
    return reference.get("name") if isinstance(reference, dict) else reference


def _axis_names(axes: list[Json]) -> list[str]:
    """Name time and channels by their type. Spatial axes with other names become z, y and x."""
    names = [a["type"] if a.get("type") in LETTERS else a["name"].lower() for a in axes]
    space = [i for i, axis in enumerate(axes) if axis.get("type") == "space"]
    if not {"y", "x"} <= set(names):
        for i, name in zip(reversed(space), "xyz", strict=False):
            names[i] = name
    return names


def _geometry(path: Path, multiscale: Json) -> tuple[list[Json], list[float], list[float]]:
    """Give the axes, and the scale and the origin of the finest level."""
    axes = _axes(multiscale)
    own = multiscale["datasets"][0].get("coordinateTransformations", [])
    shared = multiscale.get("coordinateTransformations", [])
    if shared and "coordinateSystems" in multiscale:
        # In 0.6 each leads to another coordinate system. We follow one that only scales and shifts.
        start = _system_name(own[0].get("output"))
        is_calibration = all(
            step["type"] in ("scale", "translation", "identity") for step in _flattened(shared)
        )
        if len(shared) == 1 and is_calibration and _system_name(shared[0].get("input")) == start:
            axes = _axes(multiscale, shared[0].get("output"))
        else:
            message = f"{path}: its transformations to other coordinate systems are not applied"
            warnings.warn(message, stacklevel=1)
            shared = []
    scale, origin = np.ones(len(axes)), np.zeros(len(axes))
    for step in _flattened(own + shared):
        kind = step.get("type")
        if kind != "identity" and (kind not in ("scale", "translation") or kind not in step):
            how = "stored apart" if "path" in step else f"of type {kind}"
            raise FileError(f"{path}: has an OME-NGFF transformation {how}, which cannot be read")
        scale = scale * step.get("scale", 1)
        origin = origin * step.get("scale", 1) + step.get("translation", 0)
    return axes, scale.tolist(), origin.tolist()


def _flattened(transforms: list[Json]) -> list[Json]:
    """Replace each transformation of the type "sequence" by its members."""
    return [
        step
        for each in transforms
        for step in (
            _flattened(each["transformations"]) if each.get("type") == "sequence" else [each]
        )
    ]


def _with_channels(picture: Picture, omero: Json, measured: Any, *, written_by_us: bool) -> Picture:
    """Add the channels' names and displays, without the defaults that our writer fills in."""
    channels, displays = omero.get("channels", []), []
    for channel in channels:
        colour, window = hex_colour(str(channel.get("color"))), channel.get("window", {})
        limits = window.get("start"), window.get("end")
        unset = written_by_us and limits == (window.get("min"), window.get("max"))
        unset = unset or list(limits) in measured
        display = Display.of(
            colour=None if written_by_us and colour == WHITE else colour,
            limits=None if unset else limits,
        )
        if channel.get("inverted"):
            display = Display.of(table=display.table[::-1], limits=display.limits)
        displays.append(display)
    if omero.get("rdefs", {}).get("model") == "greyscale":
        picture = replace(picture, display_mode="grayscale")
    names = [str(channel.get("label", "")) for channel in channels]
    return picture.with_channel_names(names).with_displays(displays)


def _letters(names: Sequence[object], shape: tuple[int, ...]) -> str:
    """Give the letters of named axes. If the names show no plane, guess from the shape."""
    axes = "".join(LETTERS.get(str(name).lower(), "?") for name in names)
    if axes.count("Y") != 1 or axes.count("X") != 1 or len(axes) != len(shape):
        return guess_axes(shape)
    colour = axes.endswith("YX?") and guess_axes(shape).endswith("S")
    return axes[:-1] + "S" if colour else axes


def _picture(path: Path, array: ZarrArray, chosen: Chosen) -> Picture:
    if array.dtype.kind not in "buifc":
        raise FileError(f"{path}: holds {array.dtype}, not numbers")
    axes = name_unknown_axes(chosen.axes)
    alpha, guess = axes.endswith("S") and array.shape[-1] == 4, ""
    if axes.endswith("S") and (alpha or array.dtype != np.uint8):
        guess = (
            f"its last axis is taken for red, green{', blue and alpha' if alpha else ' and blue'}; "
            f"if it is not colour, name the axes, as with --axes {axes[:-3].replace('C', 'T')}YXC"
        )
    data = lazy_array(path, array)[chosen.region]
    picture = Picture(data, axes, alpha=alpha, sources=(path,), guess=guess)
    return picture.with_nodata(_nodata(array))


def _nodata(array: ZarrArray) -> str | float | None:
    """Find the no-data value of xarray, GDAL or the CF conventions."""
    value: Any = next((array.attrs[key] for key in NODATA_KEYS if key in array.attrs), None)
    if isinstance(value, str) and value.endswith("="):
        with suppress(ValueError, struct.error):  # xarray writes a float's bytes.
            return struct.unpack("<d", base64.b64decode(value))[0]
    if value is None and "_ARRAY_DIMENSIONS" in array.attrs:
        return array.fill_value or None  # Format 2 has it there; but 0 is just Zarr's default.
    return value
