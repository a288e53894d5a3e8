"""napari's reader and writer: layers from files and files from layers, on `napari_gfc.files`.

A file's channels become one additive layer each, and layers that are saved together become the
channels of one file. A recipe travels as data in ``metadata["napari_gfc"]``; nothing runs it.
"""

import gc
import os
import re
import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from napari.utils.colormaps import AVAILABLE_COLORMAPS, Colormap, ensure_colormap
from numpy.typing import ArrayLike, NDArray

from napari_gfc import files
from napari_gfc.files.blocks import in_memory
from napari_gfc.files.display import Display
from napari_gfc.files.memory import available_memory
from napari_gfc.files.notes import RECIPE
from napari_gfc.files.ome_zarr.plates import read_plate
from napari_gfc.files.picture import Picture, Pixels, name_unknown_axes
from napari_gfc.files.reading import coarser_levels
from napari_gfc.files.series import SeveralImagesError
from napari_gfc.files.units import MICROMETERS, SECONDS, unit_name
from napari_gfc.files.writing import as_written
from napari_gfc.layers.looks import LINEAR_LOOK
from napari_gfc.layers.photographs import FILE_METADATA, PROFILE, file_metadata
from napari_gfc.layers.placing import TEMPORARY
from napari_gfc.layers.plates import plate_layers
from napari_gfc.requests.inputs import TILES

LayerData = tuple[Any, dict[str, Any], str]

LARGEST_LOADED_BYTES = 2**30  # A larger file is opened lazily.
LOADED_SHARE_OF_MEMORY = 0.25  # So is one that would take more of the available memory.
MAX_SERIES = 64
CHANNEL_COLOURS = ("red", "green", "blue", "gray", "cyan", "magenta", "yellow")  # ImageJ's.
# No file format has fields for these. The first are stored for each layer, the others once.
_OWN_SETTINGS = ("name", "blending", "opacity", "gamma")
_PLACEMENT = ("rotate", "shear", "affine")

_lazy_sources: weakref.WeakValueDictionary[tuple[Path, int], da.Array]
_lazy_sources = weakref.WeakValueDictionary()
"""The files that layers still read from, each with the id of the layer's data."""


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[LayerData]] | None:
    """Offer `read_layers` for a local path. Several paths as one stack are left to napari."""
    paths = [path] if isinstance(path, str | os.PathLike) else path
    return read_layers if len(paths) == 1 and os.path.exists(paths[0]) else None  # noqa: PTH110


def read_layers(path: str | list[str]) -> list[LayerData]:
    """Read a file, a folder or a store as layers. Of several images, only the first is visible."""
    file = Path(path if isinstance(path, str | os.PathLike) else path[0])
    if plate := read_plate(file):
        return plate_layers(file, plate, _as_layers)
    try:
        return _read(file, None)
    except SeveralImagesError as error:
        if len(series := error.series) > MAX_SERIES:
            raise files.FileError(
                f"{file}: holds {len(series)} images, more than the {MAX_SERIES} that are opened "
                "at once; take one out with the command line's --series"
            ) from None
    return [
        (data, keywords | {"name": f"{keywords['name']} [{n}]", "visible": n == series[0]}, kind)
        for n in series
        for data, keywords, kind in _read(file, n)
    ]


def _levels(path: Path, picture: Picture, series: int | None) -> list[Pixels]:
    """A picture's pyramid. A small single image is loaded, and any other stays lazy."""
    viewer, levels = picture.viewer or {}, [picture.data]
    if viewer.get("multiscale", True):
        levels += coarser_levels(path, picture, series)
    limit = min(LARGEST_LOADED_BYTES, available_memory() * LOADED_SHARE_OF_MEMORY)
    is_small = picture.data.nbytes <= limit
    if len(levels) == 1 and is_small and series is None and not viewer.get("lazy", path.is_dir()):
        levels = [in_memory(path, picture.data)]
    if "S" in picture.axes and picture.samples < 3:  # napari has no grey with alpha.
        levels = [level[..., [0, 0, 0, 1] if picture.alpha else 0] for level in levels]
    return levels


def _split_axis(picture: Picture) -> str:
    """The letter of the axis whose entries become separate layers, or "" for one layer."""
    if "C" in picture.axes and not (picture.viewer or {}).get("one_layer"):
        return "C"
    # ImageJ shows colours as channels, each with its own display.
    return "S" if picture.samples >= 3 and picture.displays else ""


def _saved_settings(picture: Picture, channel: int, count: int) -> dict[str, Any]:
    """The name and the blending that a layer had when we wrote it."""
    settings = (picture.viewer or {}).get("layers", ())
    if len(settings) != count:
        return {}
    keys = [key for key in _OWN_SETTINGS if not (picture.is_labels and key == "gamma")]
    return {key: settings[channel][key] for key in keys if key in settings[channel]}


def _read(path: Path, series: int | None) -> list[LayerData]:
    picture = files.read_image(path, lazy=True, series=series)
    return _as_layers(path, picture, _levels(path, picture, series))


def _as_layers(path: Path, picture: Picture, levels: Sequence[Pixels]) -> list[LayerData]:
    split = _split_axis(picture)
    axes = [letter for letter in picture.axes if letter not in (split, "S")]
    count = picture.sizes.get(split, 1)
    shared = _placement(picture, axes) | {"multiscale": len(levels) > 1}
    rgb = (picture.samples >= 3 or picture.alpha) and split != "S"

    layers = []
    for channel in range(count):
        index = tuple(channel if letter == split else slice(None) for letter in picture.axes)
        data = [level[index[: level.ndim]] for level in levels]
        keywords = shared | {"name": _name(path, picture, channel if count > 1 else None)}
        keywords["metadata"] = _metadata(picture, channel, count)
        if not picture.is_labels:
            keywords |= {"rgb": rgb, **_appearance(picture, channel, count, rgb)}
        keywords |= _saved_settings(picture, channel, count)
        if isinstance(finest := data[0], da.Array):
            _lazy_sources.update({(s.resolve(), id(finest)): finest for s in picture.sources})
        kind = "labels" if picture.is_labels else "image"
        layers.append((data if len(data) > 1 else data[0], keywords, kind))
    return layers


def _name(path: Path, picture: Picture, channel: int | None) -> str:
    name = path.absolute().name
    stem = re.sub(r"(\.companion|\.ome)?(\.[a-z]\w*)?$", "", name, flags=re.IGNORECASE) or name
    if channel is None:
        return stem
    return (picture.channel_names and picture.channel_names[channel]) or f"{stem} {channel}"


def _placement(picture: Picture, axes: list[str]) -> dict[str, Any]:
    viewer = picture.viewer or {}
    units = [unit_name(picture.step(letter)[1]) for letter in axes]
    noted = viewer.get("units", ())
    return {
        "scale": [picture.step(letter)[0] for letter in axes],
        "translate": [picture.origins[letter] for letter in axes],
        # napari refuses a unit that pint does not know.
        "units": [u if u in MICROMETERS or u in SECONDS or u in noted else None for u in units],
        "axis_labels": viewer.get("axis_labels", [letter.lower() for letter in axes]),
        **{key: np.array(viewer[key]) for key in _PLACEMENT if key in viewer},
    }


def _metadata(picture: Picture, channel: int, count: int) -> dict[str, Any]:
    recipe = picture.recipe
    if recipe and set(recipe) == {"channels"} and len(recipe["channels"]) == count:
        recipe = recipe["channels"][channel]
    found: dict[str, Any] = {RECIPE: recipe, "nodata": picture.nodata}
    found |= {PROFILE: picture.icc_profile, FILE_METADATA: picture.metadata or None}
    found[TILES] = picture.tiles or None
    return {key: value for key, value in found.items() if value is not None}


def _appearance(picture: Picture, channel: int, count: int, rgb: bool) -> dict[str, Any]:
    display = picture.displays[channel] if picture.displays else Display()
    keywords: dict[str, Any] = {"contrast_limits": display.limits}
    if picture.data.dtype.kind == "f" and not display.limits and picture.colour_space.is_linear:
        keywords |= LINEAR_LOOK
    if rgb and (picture.viewer or {}).get("limits"):
        keywords["contrast_limits"] = (picture.viewer or {})["limits"]
    if count > 1:
        keywords["blending"] = "additive" if channel else "translucent_no_depth"
    if display.lut and not rgb:
        keywords["colormap"] = _colormap(display)
    elif count > 1 and not rgb:
        keywords["colormap"] = CHANNEL_COLOURS[channel % len(CHANNEL_COLOURS)]
    return keywords


def _table(colormap: str | dict[str, Any]) -> NDArray[np.float64]:
    # A dict does not go through ensure_colormap, which would register it.
    made = Colormap(**colormap) if isinstance(colormap, dict) else ensure_colormap(colormap)
    return np.rint(255 * made.map(np.linspace(0, 1, 256))[:, :3])


def _colormap(display: Display) -> str | Colormap:
    """Give napari's own colormap of these colours, if it has one."""
    for name in ("gray", *CHANNEL_COLOURS, *AVAILABLE_COLORMAPS):
        if np.abs(_table(name) - display.table).max() <= 1:
            return name
    name = f"#{bytes(display.colour).hex()}" if display.colour else "lookup table"
    return Colormap(display.table / 255, name=name)


def write_layers(
    path: str,
    layers: Sequence[LayerData],
    progress: Callable[[int, int], None] | None = None,
    *,
    export: files.Export | None = None,
) -> list[str]:
    """Write Image layers as the channels of one file, or one Labels layer. Replace what is there.

    napari's dialog has asked before it passes a path that exists. Every failure is an `OSError`,
    since napari takes a `ValueError` to mean that we have no writer, and hides its message.
    """
    if not (layers := [each for each in layers if TEMPORARY not in each[1]["metadata"]]):
        raise OSError("Only a tool's helper layer is selected; select the picture to save it.")
    try:
        picture, export = _joined(layers), export or files.Export()
        _check_not_open(Path(path))
        files.write_image(path, picture, overwrite=True, progress=progress, export=export)
    except ValueError as error:
        raise OSError(str(error)) from error
    return [path]


def planned_picture(path: str, layers: Sequence[LayerData], export: files.Export) -> Picture:
    """A picture of the shape and type that `write_layers` would write. It raises if that would."""
    return as_written(Path(path), _joined(layers), export)


def _joined(layers: Sequence[LayerData]) -> Picture:
    pictures = [_picture(*layer) for layer in layers]
    names = [keywords["name"] for _, keywords, _ in layers]
    return pictures[0] if len(pictures) == 1 else _as_channels(pictures, names)


def write_labels(path: str, data: Any, keywords: dict[str, Any]) -> list[str]:
    """Write one Labels layer. napari calls a writer of one layer so."""
    return write_layers(path, [(data, keywords, "labels")])


def _check_not_open(path: Path) -> None:
    """A lazy layer would show, and later save, wrong pixels once its file is replaced."""

    def is_read() -> bool:
        return any(source == path.resolve() for source, _ in list(_lazy_sources.keys()))

    if is_read():
        gc.collect()  # A deleted layer lives on in reference cycles.
        if is_read():
            raise files.FileError(f"{path}: an open layer is read from it; save under another name")


def _picture(data: Any, keywords: dict[str, Any], kind: str) -> Picture:
    levels = data if keywords["multiscale"] else [data]
    metadata, rgb = keywords["metadata"], bool(keywords.get("rgb"))
    pixels, nodata = _unmasked(_pixels(levels[0]), metadata.get("nodata"))
    labels = list(keywords["axis_labels"])
    units = [unit_name(str(unit)) for unit in keywords["units"]]
    axes = _letters(labels, units)
    viewer = {
        "layers": [{key: _plain(keywords[key]) for key in _OWN_SETTINGS if key in keywords}],
        "axis_labels": labels,
        "units": units,
        "multiscale": len(levels) > 1,
        "lazy": isinstance(pixels, da.Array),
        "one_layer": True,
        **{key: _plain(keywords[key]) for key in _PLACEMENT},
    }
    picture = replace(
        calibrated(pixels, axes, keywords),
        recipe=metadata.get(RECIPE),
        icc_profile=metadata.get(PROFILE),
        metadata=file_metadata(metadata),
        is_labels=kind == "labels",
        levels=len(levels),
        viewer=viewer,
    ).with_nodata(nodata)
    if picture.metadata.orientation != 1:  # The writer turns the pixels, as the user may have.
        for key in _PLACEMENT:
            del viewer[key]
    if rgb:
        viewer["limits"] = _plain(keywords["contrast_limits"])
    elif kind == "image":
        display = Display.of(table=_table(keywords["colormap"]), limits=keywords["contrast_limits"])
        picture = picture.with_displays([display] * picture.sizes.get("C", 1))
    return picture


def calibrated(pixels: Pixels, axes: str, keywords: dict[str, Any]) -> Picture:
    """Place pixels by a layer's keywords. `axes` names its last axes, without the colours."""
    rgb, last = bool(keywords.get("rgb")), slice(-len(axes), None)
    scale = tuple(map(float, keywords["scale"][last]))
    units = tuple(unit_name(str(unit)) for unit in keywords["units"][last])
    origin = tuple(map(float, keywords["translate"][last]))
    if rgb:
        axes, scale, units, origin = f"{axes}S", (*scale, 1.0), (*units, None), (*origin, 0.0)
    alpha = rgb and pixels.shape[-1] == 4
    return Picture(pixels, axes, scale=scale, units=units, origin=origin, alpha=alpha)


def _letters(labels: list[str], units: list[str | None]) -> str:
    """Name the axes before the plane by their labels, or as time by their unit."""
    known = {"t": "T", "time": "T", "z": "Z", "c": "C", "channel": "C"}
    axes = ""
    for label, unit in zip(labels[:-2], units, strict=False):
        letter = known.get(label.lower(), "T" if unit in SECONDS else "?")
        axes += "?" if letter in axes else letter
    return name_unknown_axes(axes + "YX")


def _pixels(data: Any) -> Pixels:
    """Give any array that napari shows as NumPy or dask, without reading it."""
    data = data.data if hasattr(data, "dims") else data  # xarray
    if not isinstance(data, da.Array) and hasattr(data, "chunks"):
        data = da.from_array(data, data.chunks or "auto", name=False)
    data = data if isinstance(data, da.Array) else np.asanyarray(data)
    return data.astype(np.uint8) if data.dtype == bool else data


def _unmasked(data: Pixels, nodata: float | None) -> tuple[Pixels, float | None]:
    """Store what a masked array hides as NaN, or as a no-data value that no other pixel has."""
    if not isinstance(da.utils.meta_from_array(data), np.ma.MaskedArray):
        return data, nodata
    masked = da.ma if isinstance(data, da.Array) else np.ma
    fill = np.nan if data.dtype.kind == "f" else nodata
    if fill is None:
        limits = np.iinfo(data.dtype)
        unused = (n for n in (limits.max, limits.min) if not masked.filled(data == n, False).any())
        if (fill := next(unused, None)) is None:
            raise ValueError(f"no value of {data.dtype} is free to mark masked pixels; save floats")
    return masked.filled(data, fill), fill


def _plain(value: ArrayLike) -> object:
    return np.asarray(value).tolist()


def _as_channels(pictures: list[Picture], names: list[str]) -> Picture:
    """Join layers that lie exactly over each other."""
    first = pictures[0]

    def grid(picture: Picture) -> tuple[object, ...]:
        placement = [(picture.viewer or {}).get(key) for key in _PLACEMENT]
        return picture.data.shape, picture.scale, picture.units, picture.origin, placement

    for picture, name in zip(pictures, names, strict=True):
        if picture.is_labels or set(picture.axes) & set("CS"):
            problem = f"{name!r} is not a single grey channel"
        elif grid(picture) != grid(first):
            problem = f"{name!r} differs from {names[0]!r} in its shape or its place"
        elif picture.data.dtype != first.data.dtype:
            problem = f"{name!r} is {picture.data.dtype} but {names[0]!r} is {first.data.dtype}"
        else:
            continue
        raise ValueError(f"layers are saved together as channels, but {problem}; save them apart")

    at = first.axes.index("Y")
    lazy = any(isinstance(each.data, da.Array) for each in pictures)
    planes = (*[1] * at, -1, -1)  # As dask arrays the layers are not copied all at once.
    arrays = [
        each.data if isinstance(each.data, da.Array) else da.from_array(each.data, planes, False)
        for each in pictures
    ]
    recipes = [each.recipe for each in pictures]
    viewer = (first.viewer or {}) | {"one_layer": False, "lazy": lazy}
    viewer["layers"] = [(each.viewer or {})["layers"][0] for each in pictures]
    return replace(
        first,
        data=da.stack(arrays, at),
        axes=first.axes.replace("Y", "CY"),
        scale=(*first.scale[:at], 1.0, *first.scale[at:]),
        units=(*first.units[:at], None, *first.units[at:]),
        origin=(*first.origin[:at], 0.0, *first.origin[at:]),
        recipe=first.recipe if all(r == first.recipe for r in recipes) else {"channels": recipes},
        # A file name that is not UTF-8 gives a layer name that no format can store as text. The
        # viewer's note keeps the exact name.
        channel_names=tuple(name.encode(errors="replace").decode() for name in names),
        displays=tuple(each.displays[0] for each in pictures),
        display_mode="composite",
        viewer=viewer,
    )
