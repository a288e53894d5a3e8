"""The metadata of OME-TIFF, read and written."""

import struct
from contextlib import suppress
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from ..display import Display
from ..notes import LAYOUT, RECIPE, notes_as_text, printable
from ..picture import Picture, Steps
from ..units import MICROMETERS, SECONDS, SYMBOLS, unit_name

STEPS = {"X": "PhysicalSizeX", "Y": "PhysicalSizeY", "Z": "PhysicalSizeZ", "T": "TimeIncrement"}
UNSET_COLOUR = 2**31  # The default of older schemas. It would be a transparent dark red.


def members(ome: Element) -> list[str]:
    """Name the files that hold the planes, each once."""
    links = ome.iterfind(".//{*}UUID[@FileName]")
    return list(dict.fromkeys(link.attrib["FileName"] for link in links))


def notes(ome: Element) -> dict[str, str]:
    """Find our notes."""
    pairs = ome.iterfind(".//{*}MapAnnotation//{*}M")
    return {p.attrib["K"]: p.text or "" for p in pairs if p.get("K") in (RECIPE, LAYOUT)}


def with_metadata(picture: Picture, ome: Element, index: int) -> Picture:
    """Add what the OME-XML says of image `index`."""
    pixels = ome.findall("{*}Image/{*}Pixels")[index]
    steps = {}
    for letter, name in STEPS.items():
        with suppress(KeyError, ValueError):
            unit = pixels.get(f"{name}Unit", "s" if letter == "T" else "µm")
            steps[letter] = (float(pixels.attrib[name]), unit_name(unit))
    channels = pixels.findall("{*}Channel")
    picture = picture.with_channel_names([channel.get("Name", "") for channel in channels])
    picture = picture.with_displays([_display(channel) for channel in channels]).with_steps(steps)
    with suppress(KeyError, ValueError, IndexError):
        return picture.with_times(_times(pixels, picture))
    return picture


def stated_steps(picture: Picture) -> Steps:
    """Give the steps that OME-XML can state. It reads a size with no unit as micrometres."""
    steps = {letter: picture.step(letter) for letter in STEPS}
    return {
        letter: (abs(step), unit_name(unit))
        for letter, (step, unit) in steps.items()
        if unit_name(unit) in (SECONDS if letter == "T" else MICROMETERS)
    }


def metadata(picture: Picture, axes: str) -> dict[str, Any]:
    """Give tifffile's metadata for a picture whose axes are stored in the order `axes`."""
    described: dict[str, Any] = {}
    for letter, (step, unit) in stated_steps(picture).items():
        described |= {STEPS[letter]: step, f"{STEPS[letter]}Unit": SYMBOLS[str(unit)]}
    channels: list[dict[str, Any]] = [{} for _ in range(picture.sizes.get("C", 1))]
    if len(picture.channel_names) == len(channels):
        for channel, name in zip(channels, picture.channel_names, strict=True):
            channel["Name"] = printable(name)
    if len(picture.displays) == len(channels):
        for channel, display in zip(channels, picture.displays, strict=True):
            if display.colour:
                channel["Color"] = struct.unpack(">i", bytes([*display.colour, 255]))[0]
    if (times := picture.plane_times) is not None:
        order = sorted(range(3), key=lambda axis: axes.find("TZC"[axis]))
        described["Plane"] = {"DeltaT": times.transpose(order).ravel().tolist()}
    described["MapAnnotation"] = {"Namespace": RECIPE, **notes_as_text(picture, axes)}
    return described | {"Channel": channels}


def _display(channel: Element) -> Display:
    """A colour is RGBA in a 32-bit integer, which programs write with or without a sign."""
    with suppress(KeyError, ValueError):
        rgba = int(channel.attrib["Color"]) % 2**32
        if rgba >> 8 and rgba != UNSET_COLOUR:
            return Display.of(colour=list(rgba.to_bytes(4)[:3]))
    return Display()


def _times(pixels: Element, picture: Picture) -> NDArray[np.float64]:
    """Where only some planes have a time, each time point gets its earliest."""
    times = np.full([picture.sizes.get(letter, 1) for letter in "TZC"], np.nan)
    for plane in pixels.iterfind("{*}Plane[@DeltaT]"):
        index = tuple(int(plane.get(f"The{letter}", 0)) for letter in "TZC")
        unit = str(unit_name(plane.get("DeltaTUnit", "s")))
        times[index] = float(plane.attrib["DeltaT"]) * SECONDS[unit]
    return np.fmin.reduce(times, axis=(1, 2)) if np.isnan(times).any() else times
