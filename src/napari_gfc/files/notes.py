"""What we add to a file: the recipe, and a layout note for all that its format cannot say.

Other programs copy such notes along while they crop, reorder and recalibrate. So a note only
fills gaps: wherever the file's standard metadata differs from what we wrote there, the file wins.
"""

import json
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import zip_longest
from typing import Any, TypeAlias

import numpy as np

from .display import Display
from .picture import Picture, Steps
from .units import unit_name

Json: TypeAlias = dict[str, Any]

RECIPE = "napari_gfc"
LAYOUT = "napari_gfc_layout"


def make_notes(picture: Picture, stored_axes: str) -> Json:
    """Describe a picture whose axes go into the file in the order `stored_axes`."""
    layout = {
        "axes": picture.axes,
        "stored_axes": stored_axes,
        "shape": [int(size) for size in picture.data.shape],
        "scale": [float(step) for step in picture.scale],
        "units": [unit_name(unit) for unit in picture.units],
        "origin": [float(start) for start in picture.origin],
        "alpha": bool(picture.alpha),
        "channel_names": list(picture.channel_names),
    }
    optional = {
        "displays": [[each.lut and each.lut.hex(), each.limits] for each in picture.displays],
        "display_mode": picture.display_mode,
        "nodata": None if picture.nodata is None else str(picture.nodata),  # JSON has no NaN.
        "times": None if picture.times is None else picture.times.tolist(),
        "is_labels": picture.is_labels,
        "viewer": picture.viewer,
    }
    layout |= {key: value for key, value in optional.items() if value}
    return {LAYOUT: layout} | ({} if picture.recipe is None else {RECIPE: picture.recipe})


def to_text(value: object) -> str:
    """Write JSON as one line of ASCII with no "=", which would split a line of ImageJ's."""
    return json.dumps(value, allow_nan=False, separators=(",", ":")).replace("=", r"\u003d")


def notes_as_text(picture: Picture, stored_axes: str) -> dict[str, str]:
    """Give the notes of `make_notes`, each as one line of JSON."""
    return {key: to_text(note) for key, note in make_notes(picture, stored_axes).items()}


def parse_note(note: object) -> Json | None:
    """Give the JSON object in `note`, if that is what it holds."""
    if isinstance(note, str | bytes):
        with suppress(ValueError, RecursionError):
            note = json.loads(note)
    return note if isinstance(note, dict) else None


def apply_notes(
    picture: Picture,
    notes: Mapping[Any, Any],
    stated_steps: Callable[[Picture], Steps],
    *,
    stated_origins: str = "",
    reduced: bool = False,
) -> Picture:
    """Complete a picture from the notes found in its file.

    Parameters
    ----------
    picture : Picture
        As the file's standard metadata describes it.
    notes : mapping
        The notes by their keys, as JSON text or already parsed.
    stated_steps : callable
        Gives the steps that the standard metadata states for a picture that we write.
    stated_origins : str
        The axes whose origin the standard metadata states.
    reduced : bool
        Whether `picture` is a coarser level of the one that the notes describe.
    """
    picture = replace(picture, recipe=parse_note(notes.get(RECIPE)))
    with suppress(KeyError, TypeError, ValueError):  # A stale or damaged note is passed over.
        noted = _noted(picture, parse_note(notes.get(LAYOUT)) or {}, reduced)
        written = replace(noted, scale=(), units=()).with_steps(stated_steps(noted))
        changed = {a: picture.step(a) for a in picture.axes if not _same_step(picture, written, a)}
        origins = noted.origins | {
            letter: start
            for letter, start in picture.origins.items()
            if letter in changed
            or (letter in stated_origins and not math.isclose(start, noted.origins.get(letter, 0)))
        }
        return noted.with_steps(changed).with_origins(origins)
    return picture


def _noted(found: Picture, layout: Json, reduced: bool) -> Picture:
    """Give the picture that a layout describes. Raise ValueError if the file's axes differ."""
    axes, stored_axes = layout["axes"], layout["stored_axes"]
    sizes = dict(zip(axes, layout["shape"], strict=True))
    if reduced:
        sizes |= {letter: found.sizes[letter] for letter in "YX"}
    stored = {letter: sizes[letter] for letter in stored_axes}
    if "S" in stored_axes[:-1]:  # The samples were stored as channels.
        channels = sizes.get("C", 1) * sizes["S"]
        stored = {a: channels if a == "C" else sizes[a] for a in stored_axes.replace("S", "C")}
    longer = ([(a, n) for a, n in each.items() if n > 1] for each in (stored, found.sizes))
    for (ours, size), (theirs, length) in zip(*longer, strict=True):
        if size != length or (ours != theirs and ours in "TZCYXS"):
            raise ValueError("the layout is stale")

    # The reshape brings back axes of length 1, and parts samples from channels.
    data = found.data.reshape([sizes[letter] for letter in stored_axes])
    displays = [
        Display(lut and bytes.fromhex(lut), limits and tuple(limits))
        for lut, limits in layout.get("displays", ())
    ]
    noted = replace(
        found,
        data=data.transpose([stored_axes.index(letter) for letter in axes]),
        axes=axes,
        scale=tuple(map(float, layout["scale"])),
        units=tuple(layout["units"]),
        origin=tuple(map(float, layout["origin"])),
        alpha=bool(layout["alpha"]),
        channel_names=tuple(map(str, layout["channel_names"])),
        displays=(),
        display_mode=found.display_mode or layout.get("display_mode"),
        is_labels=found.is_labels or bool(layout.get("is_labels")),
        viewer=parse_note(layout.get("viewer")),
        guess="",
    )
    if found.times is None and "times" in layout:
        noted = replace(noted, times=np.array(layout["times"], float))
    if found.nodata is None:
        noted = noted.with_nodata(layout.get("nodata"))
    if "S" in stored_axes[:-1]:  # The names and colours in the file are just those of RGB.
        return noted.with_displays(displays)
    if found.channel_names != tuple(map(printable, noted.channel_names)):
        noted = noted.with_channel_names(found.channel_names)
    pairs = zip_longest(found.displays, displays, fillvalue=Display())
    return noted.with_displays([_completed(*pair) for pair in pairs])


def _completed(found: Display, noted: Display) -> Display:
    """A colour in the file stands for the noted table, unless it is another colour."""
    same = found.lut is None or (found.colour is not None and found.colour == noted.colour)
    return Display.of(
        table=None if not (noted.lut or found.lut) else (noted if same else found).table,
        limits=found.limits or noted.limits,
    )


def _same_step(first: Picture, second: Picture, letter: str) -> bool:
    (step, unit), (other_step, other_unit) = first.step(letter), second.step(letter)
    return unit == other_unit and math.isclose(step, other_step, rel_tol=1e-6)


def printable(text: str) -> str:
    """Blank out control characters, for which XML has no spelling."""
    return "".join(each if each.isprintable() else " " for each in text)
