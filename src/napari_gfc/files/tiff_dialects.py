"""How a picture is described to tifffile, as OME-TIFF, an ImageJ hyperstack or plain TIFF."""

from typing import Any

from .flat import plane_last
from .notes import RECIPE, make_notes, to_text
from .picture import Picture
from .tiff_metadata import OME_STEPS
from .units import MICROMETERS, SYMBOLS, resolution, unit_name

LARGEST_RATIONAL = 2**32 - 1
LARGEST_CLASSIC_BYTES = 2**32 - 2**26  # Offsets have 32 bits, and the headers need room too.


def ome_options(picture: Picture) -> dict[str, Any]:
    """Give the options that write OME-TIFF."""
    axes = plane_last(picture.axes)
    metadata: dict[str, Any] = {"axes": axes}
    for letter, (name, _) in OME_STEPS.items():
        step, unit = picture.step(letter)
        unit = unit_name(unit)
        # OME reads a size with no unit as micrometres, so a bare step goes only in the notes.
        if unit in SYMBOLS and (unit in MICROMETERS) == (letter != "T"):
            metadata |= {name: abs(step), f"{name}Unit": SYMBOLS[unit]}
    if len(picture.channel_names) == picture.sizes.get("C"):
        metadata["Channel"] = [{"Name": _printable(name)} for name in picture.channel_names]
    metadata["MapAnnotation"] = {"Namespace": RECIPE, **_notes_as_text(picture, axes)}
    return plain_options(picture) | {"ome": True, "metadata": metadata}


def fits_imagej(picture: Picture) -> bool:
    """Tell whether ImageJ has a type for the picture."""
    dtype = picture.data.dtype.name
    if "S" in picture.axes:
        typed = dtype == "uint8" and picture.samples == 3 and not picture.alpha
    else:
        typed = dtype in ("uint8", "uint16", "float32")
    wide = picture.sizes["X"] > 1  # tifffile would take a single column for a single sample.
    return typed and wide and set(picture.axes) <= set("TZCYXS") and not _is_big(picture)


def imagej_options(picture: Picture) -> dict[str, Any]:
    """Give the options that write an ImageJ hyperstack."""
    axes = "".join(letter for letter in "TZCYXS" if letter in picture.axes)
    metadata: dict[str, Any] = {"axes": axes, **_notes_as_text(picture, axes)}
    for letter, key in (("X", "unit"), ("Y", "yunit"), ("Z", "zunit"), ("T", "tunit")):
        step, unit = picture.step(letter)
        if unit := unit_name(unit):
            metadata[key] = _java_text(SYMBOLS.get(unit, unit) if unit != "inch" else unit)
        if letter in "ZT" and (step, unit) != (1, None):
            metadata["spacing" if letter == "Z" else "finterval"] = step
        if (
            letter in axes
            and letter != "T"
            and (start := picture.origin[picture.axes.index(letter)])
        ):
            metadata[f"{letter.lower()}origin"] = -float(start) / step
    if len(picture.channel_names) == picture.sizes.get("C") and set(axes) == set("CYX"):
        metadata["Labels"] = list(picture.channel_names)
    per_unit = [1 / abs(picture.step(letter)[0]) for letter in "XY"]
    fits = all(1 / LARGEST_RATIONAL < each < LARGEST_RATIONAL for each in per_unit)
    return {"imagej": True, "metadata": metadata, "resolution": per_unit if fits else None}


def plain_options(picture: Picture) -> dict[str, Any]:
    """Give the options that write a TIFF described in JSON, which holds any type and axes."""
    axes = plane_last(picture.axes)
    per_centimeter = resolution(picture, "centimeter", most=LARGEST_RATIONAL)
    return {
        "ome": False,
        "bigtiff": _is_big(picture),
        "metadata": {"axes": axes, **make_notes(picture, axes)},
        "resolution": per_centimeter,
        "resolutionunit": "centimeter" if per_centimeter else None,
    }


def _is_big(picture: Picture) -> bool:
    planes = picture.data.size // (picture.sizes["Y"] * picture.sizes["X"])
    return picture.data.nbytes + 256 * planes > LARGEST_CLASSIC_BYTES


def _notes_as_text(picture: Picture, axes: str) -> dict[str, str]:
    return {key: to_text(note) for key, note in make_notes(picture, axes).items()}


def _printable(text: str) -> str:
    """Blank out control characters, for which XML has no spelling."""
    return "".join(each if each.isprintable() else " " for each in text)


def _java_text(text: str) -> str:
    return "".join(c if c.isascii() and c.isalnum() else f"\\u{ord(c):04X}" for c in text)
