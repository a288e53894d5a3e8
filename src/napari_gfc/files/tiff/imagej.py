"""The metadata of an ImageJ hyperstack, read and written.

ImageJ's description is a list of Java properties. We read and write it ourselves, since versions
of tifffile differ in how they escape it and in the display mode that they fill in.
"""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from tifffile import imagej_metadata_tag

from ..display import DISPLAY_MODES, WHITE, Display
from ..notes import notes_as_text
from ..picture import Picture, Steps
from ..units import SYMBOLS, unit_name

LARGEST_RATIONAL = 2**32 - 1
COLORMAP_TAG = 320
ORIGINS = "ZYX"
COUNTS = {"C": "channels", "Z": "slices", "T": "frames"}


def properties(description: str) -> dict[str, str]:
    """Split ImageJ's description into keys and values, which are left as they are written."""
    return dict(line.partition("=")[::2] for line in description.split("\n"))


def with_calibration(picture: Picture, entries: Mapping[str, str], x: float, y: float) -> Picture:
    """Add the calibration in ImageJ's properties. `x` and `y` are the resolution tags."""
    picture = picture.with_steps(_steps(entries, x, y))
    # ImageJ's origin is the pixel at which the coordinate is zero.
    return picture.with_origins(
        {a: 0 - _number(entries, f"{a.lower()}origin") * picture.step(a)[0] for a in ORIGINS}
    )


def with_appearance(picture: Picture, metadata: Mapping[str, Any]) -> Picture:
    """Add channel names, lookup tables, display ranges and mode from tifffile's `metadata`."""
    count = picture.sizes.get("C", picture.samples)
    tables = np.reshape(metadata.get("LUTs", []), (-1, 3, 256))
    ranges = np.reshape(metadata.get("Ranges", []), (-1, 2)).tolist()
    if count == 1 and "max" in metadata:
        ranges = [[_number(metadata, "min"), _number(metadata, "max")]]
    ranges = [[limit - _signed_offset(picture) for limit in each] for each in ranges]
    displays = []
    for i, own in enumerate(picture.displays or [Display()] * count):
        own_table = own.table if own.lut and not (own.inverted and len(tables)) else None
        table = tables[i].T if own_table is None and len(tables) == count else own_table
        displays.append(Display.of(table=table, limits=ranges[i] if i < len(ranges) else None))
    labels = metadata.get("Labels")
    # There is a label for each plane. They are the channels' names if they repeat with them.
    if isinstance(labels, list) and labels == labels[:count] * (len(labels) // count):
        picture = picture.with_channel_names(picture.channel_names or labels[:count])
    mode = metadata.get("mode")
    return replace(
        picture.with_displays(displays), display_mode=mode if mode in DISPLAY_MODES else None
    )


def stated_steps(picture: Picture) -> Steps:
    """Give the steps that are read back from a hyperstack that we write."""
    x, y = _resolution(picture) or (1, 1)
    return {"Y": (x / y, None), **_steps(_calibration(picture), x, y)}


def can_hold(picture: Picture) -> bool:
    """Tell whether ImageJ has a type for the picture."""
    dtype = picture.data.dtype.name
    if "S" not in picture.axes:
        has_type = dtype in ("uint8", "uint16", "int16", "uint32", "int32", "float32")
    elif picture.samples != 3 or picture.alpha:
        has_type = False
    else:  # ImageJ opens one plane of 16-bit RGB as a composite of three channels.
        has_type = dtype == "uint8" or (dtype == "uint16" and picture.axes == "YXS")
    wide = picture.sizes["X"] > 1  # tifffile would take a single column for a single sample.
    return has_type and wide and set(picture.axes) <= set("TZCYXS")


def options(picture: Picture, axes: str) -> dict[str, Any]:
    """Give tifffile's options for a hyperstack whose axes are stored in the order `axes`."""
    entries = _stack_properties(picture) | _calibration(picture) | notes_as_text(picture, axes)
    chosen: dict[str, Any] = {
        "description": "".join(f"{key}={value}\n" for key, value in entries.items()),
        "metadata": None,
        "resolution": _resolution(picture),
        "resolutionunit": "none",
        "extratags": list(imagej_metadata_tag(_channel_metadata(picture), "<")),
    }
    if len(picture.displays) == 1 and "S" not in axes:  # ImageJ then reads only the standard tags.
        (display,) = picture.displays
        colormap = display.table.T.astype(np.uint16) * 257  # From 8 bits to 16.
        if display.inverted:
            chosen["photometric"] = "miniswhite"
        elif display.lut and display.colour != WHITE:
            if picture.data.dtype == np.uint8:
                return chosen | {"photometric": "palette", "colormap": colormap}
            values = colormap.ravel().tolist()
            chosen["extratags"].append((COLORMAP_TAG, "H", len(values), values, True))
    return chosen


def _stack_properties(picture: Picture) -> dict[str, object]:
    """Give the description's entries for the stack's shape, its mode and its display range."""
    sizes, is_rgb = picture.sizes, "S" in picture.axes
    entries: dict[str, object] = {"ImageJ": "1.11a", "images": _plane_count(picture)}
    entries |= {key: sizes[letter] for letter, key in COUNTS.items() if sizes.get(letter, 1) > 1}
    entries["hyperstack"] = "true"
    if is_rgb and picture.data.dtype.itemsize == 2:
        del entries["images"], entries["hyperstack"]  # As ImageJ writes such a plane.
        entries["channels"] = 3
    # Without a mode, ImageJ would make up colours for channels that have none.
    coloured = is_rgb or any(each.lut for each in picture.displays)
    if picture.display_mode or "channels" in entries:
        entries["mode"] = picture.display_mode or ("composite" if coloured else "grayscale")
    if (ranges := _display_ranges(picture)) and ranges[0]:
        entries["min"], entries["max"] = ranges[0]
    return entries


def _channel_metadata(picture: Picture) -> dict[str, Any]:
    """Give what goes in ImageJ's private tag: the channels' names, ranges and lookup tables."""
    metadata: dict[str, Any] = {}
    if len(names := list(picture.channel_names)) == picture.sizes.get("C"):
        metadata["Labels"] = names * (_plane_count(picture) // len(names))
    if any(ranges := _display_ranges(picture)):
        metadata["Ranges"] = tuple(limit for each in ranges for limit in each or (0, 0))
    if any(each.lut for each in picture.displays):
        metadata["LUTs"] = [each.table.T for each in picture.displays]
    return metadata


def _plane_count(picture: Picture) -> int:
    return math.prod(picture.sizes.get(letter, 1) for letter in COUNTS)


def _display_ranges(picture: Picture) -> list[list[float] | None]:
    offset = _signed_offset(picture)
    return [[n + offset for n in each.limits] if each.limits else None for each in picture.displays]


def _signed_offset(picture: Picture) -> int:
    """ImageJ holds int16 as uint16, and counts its display ranges so too."""
    return 2**15 if picture.data.dtype.name == "int16" else 0


def _steps(entries: Mapping[str, str], x: float, y: float) -> Steps:
    def unit(key: str, default: str | None) -> str | None:
        text = entries.get(key, default or "")  # ImageJ writes "µm" as Java would, "\u00B5m".
        escape = r"(?:\\u005[Cc]|\\+)u([0-9A-Fa-f]{4})"  # Its backslash may be escaped again.
        return unit_name(re.sub(escape, lambda match: chr(int(match[1], 16)), text))

    length = unit("unit", None)
    steps = {
        "Z": (_number(entries, "spacing", 1), unit("zunit", length)),
        "T": (_number(entries, "finterval"), unit("tunit", "second")),
    }
    if "unit" in entries and x and y:
        steps |= {"X": (1 / x, length), "Y": (1 / y, unit("yunit", length))}
    return steps


def _calibration(picture: Picture) -> dict[str, str]:
    entries = {}
    for letter, key in (("X", "unit"), ("Y", "yunit"), ("Z", "zunit"), ("T", "tunit")):
        step, unit = picture.step(letter)
        if unit := unit_name(unit):
            entries[key] = _java_text(SYMBOLS.get(unit, unit) if unit != "inch" else unit)
        elif letter in "YZ" and letter in picture.axes and "unit" in entries:
            entries[key] = "pixel"  # Otherwise ImageJ gives it the unit of X.
        if letter in "ZT" and (step, unit) != (1, None):
            entries["spacing" if letter == "Z" else "finterval"] = str(step)
        if letter in ORIGINS and (start := picture.origins.get(letter)):
            entries[f"{letter.lower()}origin"] = str(-start / step)
    return entries


def _resolution(picture: Picture) -> tuple[float, float] | None:
    x, y = (1 / abs(picture.step(letter)[0]) for letter in "XY")
    return (x, y) if all(1 / LARGEST_RATIONAL < n < LARGEST_RATIONAL for n in (x, y)) else None


def _number(entries: Mapping[str, Any], key: str, default: float = 0) -> float:
    with suppress(KeyError, ValueError):
        return float(entries[key])
    return default


def _java_text(text: str) -> str:
    return "".join(c if c.isascii() and c.isalnum() else f"\\u{ord(c):04X}" for c in text)
