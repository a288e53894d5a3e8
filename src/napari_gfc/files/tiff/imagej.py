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

from ..display import Display
from ..notes import notes_as_text
from ..picture import Picture, Steps
from ..units import SYMBOLS, unit_name

LARGEST_RATIONAL = 2**32 - 1
COLORMAP_TAG = 320
ORIGINS = "ZYX"
COUNTS = {"C": "channels", "Z": "slices", "T": "frames"}
MODES = ("composite", "color", "grayscale")


def properties(description: str) -> dict[str, str]:
    """Split ImageJ's description into keys and values, which are left as they are written."""
    return dict(line.partition("=")[::2] for line in description.split("\n"))


def with_calibration(picture: Picture, given: Mapping[str, str], x: float, y: float) -> Picture:
    """Add the calibration in ImageJ's properties. `x` and `y` are the resolution tags."""
    picture = picture.with_steps(_steps(given, x, y))
    # ImageJ's origin is the pixel at which the coordinate is zero.
    return picture.with_origins(
        {a: 0 - _number(given, f"{a.lower()}origin") * picture.step(a)[0] for a in ORIGINS}
    )


def with_appearance(picture: Picture, metadata: Mapping[str, Any]) -> Picture:
    """Add channel names, lookup tables, display ranges and mode from tifffile's `metadata`."""
    count = picture.sizes.get("C", picture.samples)
    tables = np.reshape(metadata.get("LUTs", []), (-1, 3, 256))
    ranges = np.reshape(metadata.get("Ranges", []), (-1, 2)).tolist()
    if count == 1 and "max" in metadata:
        ranges = [[_number(metadata, "min"), _number(metadata, "max")]]
    ranges = [[limit - _offset(picture) for limit in each] for each in ranges]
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
    return replace(picture.with_displays(displays), display_mode=mode if mode in MODES else None)


def stated_steps(picture: Picture) -> Steps:
    """Give the steps that are read back from a hyperstack that we write."""
    x, y = _resolution(picture) or (1, 1)
    return {"Y": (x / y, None), **_steps(_calibration(picture), x, y)}


def can_hold(picture: Picture) -> bool:
    """Tell whether ImageJ has a type for the picture."""
    dtype = picture.data.dtype.name
    if "S" not in picture.axes:
        typed = dtype in ("uint8", "uint16", "int16", "uint32", "int32", "float32")
    elif picture.samples != 3 or picture.alpha:
        typed = False
    else:  # ImageJ opens one plane of 16-bit RGB as a composite of three channels.
        typed = dtype == "uint8" or (dtype == "uint16" and picture.axes == "YXS")
    wide = picture.sizes["X"] > 1  # tifffile would take a single column for a single sample.
    return typed and wide and set(picture.axes) <= set("TZCYXS")


def options(picture: Picture, axes: str) -> dict[str, Any]:
    """Give tifffile's options for a hyperstack whose axes are stored in the order `axes`."""
    sizes, displays = picture.sizes, picture.displays
    planes = math.prod(sizes.get(letter, 1) for letter in COUNTS)
    given: dict[str, object] = {"ImageJ": "1.11a", "images": planes}
    given |= {key: sizes[letter] for letter, key in COUNTS.items() if sizes.get(letter, 1) > 1}
    given["hyperstack"] = "true"
    if "S" in axes and picture.data.dtype.itemsize == 2:
        del given["images"], given["hyperstack"]  # As ImageJ writes such a plane.
        given["channels"] = 3
    # Without a mode, ImageJ would make up colours for channels that have none.
    coloured = "S" in axes or any(each.lut for each in displays)
    if picture.display_mode or "channels" in given:
        given["mode"] = picture.display_mode or ("composite" if coloured else "grayscale")
    ranges = [each.limits and [n + _offset(picture) for n in each.limits] for each in displays]
    if ranges and ranges[0]:
        given["min"], given["max"] = ranges[0]
    given |= _calibration(picture) | notes_as_text(picture, axes)

    extra: dict[str, Any] = {}
    if len(picture.channel_names) == sizes.get("C"):
        extra["Labels"] = list(picture.channel_names) * (planes // sizes["C"])
    if any(ranges):
        extra["Ranges"] = tuple(limit for each in ranges for limit in each or (0, 0))
    if any(each.lut for each in displays):
        extra["LUTs"] = [each.table.T for each in displays]
    chosen: dict[str, Any] = {
        "description": "".join(f"{key}={value}\n" for key, value in given.items()),
        "metadata": None,
        "resolution": _resolution(picture),
        "resolutionunit": "none",
        "extratags": list(imagej_metadata_tag(extra, "<")),
    }
    if len(displays) == 1 and "S" not in axes:  # Here ImageJ looks at the standard tags alone.
        colormap = displays[0].table.T.astype(np.uint16) * 257
        if displays[0].inverted:
            chosen["photometric"] = "miniswhite"
        elif displays[0].lut and displays[0].colour != (255, 255, 255):
            if picture.data.dtype == np.uint8:
                return chosen | {"photometric": "palette", "colormap": colormap}
            chosen["extratags"].append((COLORMAP_TAG, "H", 768, colormap.ravel().tolist(), True))
    return chosen


def _offset(picture: Picture) -> int:
    """ImageJ holds int16 as uint16, and counts its display ranges so too."""
    return 2**15 if picture.data.dtype.name == "int16" else 0


def _steps(given: Mapping[str, str], x: float, y: float) -> Steps:
    def unit(key: str, default: str | None) -> str | None:
        text = given.get(key, default or "")  # ImageJ writes "µm" as Java would, "\u00B5m".
        escape = r"(?:\\u005[Cc]|\\+)u([0-9A-Fa-f]{4})"  # Its backslash may be escaped again.
        return unit_name(re.sub(escape, lambda match: chr(int(match[1], 16)), text))

    length = unit("unit", None)
    steps = {
        "Z": (_number(given, "spacing", 1), unit("zunit", length)),
        "T": (_number(given, "finterval"), unit("tunit", "second")),
    }
    if "unit" in given and x and y:
        steps |= {"X": (1 / x, length), "Y": (1 / y, unit("yunit", length))}
    return steps


def _calibration(picture: Picture) -> dict[str, str]:
    given = {}
    for letter, key in (("X", "unit"), ("Y", "yunit"), ("Z", "zunit"), ("T", "tunit")):
        step, unit = picture.step(letter)
        if unit := unit_name(unit):
            given[key] = _java_text(SYMBOLS.get(unit, unit) if unit != "inch" else unit)
        elif letter in "YZ" and letter in picture.axes and "unit" in given:
            given[key] = "pixel"  # Or ImageJ would lend it the unit of X.
        if letter in "ZT" and (step, unit) != (1, None):
            given["spacing" if letter == "Z" else "finterval"] = str(step)
        if letter in ORIGINS and (start := picture.origins.get(letter)):
            given[f"{letter.lower()}origin"] = str(-start / step)
    return given


def _resolution(picture: Picture) -> tuple[float, float] | None:
    x, y = (1 / abs(picture.step(letter)[0]) for letter in "XY")
    return (x, y) if all(1 / LARGEST_RATIONAL < n < LARGEST_RATIONAL for n in (x, y)) else None


def _number(given: Mapping[str, Any], key: str, default: float = 0) -> float:
    with suppress(KeyError, ValueError):
        return float(given[key])
    return default


def _java_text(text: str) -> str:
    return "".join(c if c.isascii() and c.isalnum() else f"\\u{ord(c):04X}" for c in text)
