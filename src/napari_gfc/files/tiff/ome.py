"""The metadata of OME-TIFF, read and written."""

from typing import Any
from xml.etree.ElementTree import Element

from ..notes import LAYOUT, RECIPE, notes_as_text
from ..picture import Picture, plane_last
from ..units import MICROMETERS, SYMBOLS, unit_name

STEPS = {letter: (f"PhysicalSize{letter}", "µm") for letter in "XYZ"} | {
    "T": ("TimeIncrement", "s")
}


def with_metadata(picture: Picture, ome: Element, index: int) -> tuple[Picture, dict[str, Any]]:
    """Add what the OME-XML says of image `index`, and find our notes in it."""
    pixels = ome.findall("{*}Image/{*}Pixels")[index]
    steps = {
        letter: (float(pixels.attrib[name]), unit_name(pixels.get(f"{name}Unit", default_unit)))
        for letter, (name, default_unit) in STEPS.items()
        if name in pixels.attrib
    }
    names = [channel.get("Name", "") for channel in pixels.iterfind("{*}Channel")]
    pairs = ome.iterfind(".//{*}MapAnnotation//{*}M")
    notes = {pair.attrib["K"]: pair.text for pair in pairs if pair.get("K") in (RECIPE, LAYOUT)}
    return picture.with_steps(steps).with_channel_names(names), notes


def options(picture: Picture) -> dict[str, Any]:
    """Give the options that write OME-TIFF."""
    axes = plane_last(picture.axes)
    metadata: dict[str, Any] = {"axes": axes}
    for letter, (name, _) in STEPS.items():
        step, unit = picture.step(letter)
        unit = unit_name(unit)
        # OME reads a size with no unit as micrometres, so a bare step goes only in the notes.
        if unit in SYMBOLS and (unit in MICROMETERS) == (letter != "T"):
            metadata |= {name: abs(step), f"{name}Unit": SYMBOLS[unit]}
    if len(picture.channel_names) == picture.sizes.get("C"):
        metadata["Channel"] = [{"Name": _printable(name)} for name in picture.channel_names]
    metadata["MapAnnotation"] = {"Namespace": RECIPE, **notes_as_text(picture, axes)}
    return {"ome": True, "metadata": metadata}


def _printable(text: str) -> str:
    """Blank out control characters, for which XML has no spelling."""
    return "".join(each if each.isprintable() else " " for each in text)
