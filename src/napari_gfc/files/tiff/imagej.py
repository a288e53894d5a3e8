"""The metadata of an ImageJ hyperstack, read and written."""

import re
from dataclasses import replace
from typing import Any

from ..notes import notes_as_text
from ..picture import Picture
from ..units import SYMBOLS, unit_name

LARGEST_RATIONAL = 2**32 - 1


def with_metadata(picture: Picture, metadata: dict[str, Any], x: float, y: float) -> Picture:
    """Add what ImageJ's `metadata` says. `x` and `y` are the resolution, in pixels a unit."""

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
    names = labels if isinstance(labels := metadata.get("Labels"), list) else []
    return replace(picture, origin=origin).with_channel_names(names)


def can_hold(picture: Picture) -> bool:
    """Tell whether ImageJ has a type for the picture."""
    dtype = picture.data.dtype.name
    if "S" in picture.axes:
        typed = dtype == "uint8" and picture.samples == 3 and not picture.alpha
    else:
        typed = dtype in ("uint8", "uint16", "float32")
    wide = picture.sizes["X"] > 1  # tifffile would take a single column for a single sample.
    return typed and wide and set(picture.axes) <= set("TZCYXS")


def options(picture: Picture) -> dict[str, Any]:
    """Give the options that write an ImageJ hyperstack."""
    axes = "".join(letter for letter in "TZCYXS" if letter in picture.axes)
    metadata: dict[str, Any] = {"axes": axes, **notes_as_text(picture, axes)}
    starts = dict(zip(picture.axes, picture.origin, strict=True))
    for letter, key in (("X", "unit"), ("Y", "yunit"), ("Z", "zunit"), ("T", "tunit")):
        step, unit = picture.step(letter)
        if unit := unit_name(unit):
            metadata[key] = _java_text(SYMBOLS.get(unit, unit) if unit != "inch" else unit)
        if letter in "ZT" and (step, unit) != (1, None):
            metadata["spacing" if letter == "Z" else "finterval"] = step
        if letter != "T" and (start := starts.get(letter)):
            metadata[f"{letter.lower()}origin"] = -float(start) / step
    if len(picture.channel_names) == picture.sizes.get("C") and set(axes) == set("CYX"):
        metadata["Labels"] = list(picture.channel_names)
    per_unit = [1 / abs(picture.step(letter)[0]) for letter in "XY"]
    fits = all(1 / LARGEST_RATIONAL < each < LARGEST_RATIONAL for each in per_unit)
    return {"imagej": True, "metadata": metadata, "resolution": per_unit if fits else None}


def _java_text(text: str) -> str:
    return "".join(c if c.isascii() and c.isalnum() else f"\\u{ord(c):04X}" for c in text)
