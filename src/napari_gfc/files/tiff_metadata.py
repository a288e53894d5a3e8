"""Pixel size, channel names and our notes, in each of TIFF's three dialects."""

import re
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

from tifffile import RESUNIT

from .notes import LAYOUT, RECIPE
from .picture import Picture
from .units import steps_from_resolution, unit_name

OME_STEPS = {
    "X": ("PhysicalSizeX", "µm"),
    "Y": ("PhysicalSizeY", "µm"),
    "Z": ("PhysicalSizeZ", "µm"),
    "T": ("TimeIncrement", "s"),
}
RESOLUTION_UNITS = {RESUNIT.INCH: "inch", RESUNIT.CENTIMETER: "centimeter"}


def calibrated(picture: Picture, tiff: Any, index: int) -> tuple[Picture, dict[str, Any]]:
    """Give the picture of series `index` with what its file says of it, and the file's notes."""
    series = tiff.series[index]
    if series.kind == "ome":
        return _from_ome(picture, ElementTree.fromstring(tiff.ome_metadata), index)
    page = series.keyframe
    x, y = (_ratio(page.tags.valueof(f"{letter}Resolution", (1, 1))) for letter in "XY")
    picture = picture.with_steps(
        steps_from_resolution(x, y, RESOLUTION_UNITS.get(page.resolutionunit))
    )
    if tiff.is_imagej:
        return _from_imagej(picture, tiff.imagej_metadata, x, y), tiff.imagej_metadata
    return picture, tiff.shaped_metadata[index] if series.kind == "shaped" else {}


def _from_ome(picture: Picture, ome: Any, index: int) -> tuple[Picture, dict[str, Any]]:
    pixels = ome.findall("{*}Image/{*}Pixels")[index]
    steps = {
        letter: (float(pixels.get(name)), unit_name(pixels.get(f"{name}Unit", default_unit)))
        for letter, (name, default_unit) in OME_STEPS.items()
        if name in pixels.attrib
    }
    names = [channel.get("Name", "") for channel in pixels.iterfind("{*}Channel")]
    pairs = ome.iterfind(".//{*}MapAnnotation//{*}M")
    notes = {pair.get("K"): pair.text for pair in pairs if pair.get("K") in (RECIPE, LAYOUT)}
    return _with_names(picture.with_steps(steps), names), notes


def _from_imagej(picture: Picture, metadata: dict[str, Any], x: float, y: float) -> Picture:
    def unit(key: str, default: str | None) -> str | None:
        # ImageJ writes "µm" as Java would, "\u00B5m".
        text = str(metadata.get(key, default or ""))
        return unit_name(re.sub(r"\\u([0-9A-Fa-f]{4})", lambda m: chr(int(m[1], 16)), text))

    length = unit("unit", None)
    steps = {}
    if "unit" in metadata and x and y:
        steps = {"X": (1 / x, length), "Y": (1 / y, unit("yunit", length))}
    steps["Z"] = (float(metadata.get("spacing", 1)), unit("zunit", length))
    steps["T"] = (float(metadata.get("finterval", 0)), unit("tunit", "second"))
    picture = picture.with_steps(steps)
    # ImageJ's origin is the pixel at which the coordinate is zero.
    origin = tuple(
        0 - float(metadata.get(f"{letter.lower()}origin", 0)) * step
        for letter, step in zip(picture.axes, picture.scale, strict=True)
    )
    labels = metadata.get("Labels")
    return _with_names(replace(picture, origin=origin), labels if isinstance(labels, list) else [])


def _with_names(picture: Picture, names: list[str]) -> Picture:
    fit = any(names) and len(names) == picture.sizes.get("C")
    return replace(picture, channel_names=tuple(names)) if fit else picture


def _ratio(fraction: tuple[int, int]) -> float:
    return fraction[0] / fraction[1] if fraction[1] else 0.0
