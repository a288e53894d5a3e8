"""Our own metadata in a file: the recipe, and a layout note for what its format cannot store.

Other programs copy such notes along while they crop, reorder and recalibrate. So a note only
fills gaps: wherever the file's standard metadata differs from what we wrote there, the file wins.
"""

import json
import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import zip_longest
from typing import Any, TypeAlias

import numpy as np

from .display import DISPLAY_MODES, Display
from .picture import Picture, Pixels, Steps, plane_last
from .units import unit_name

Json: TypeAlias = dict[str, Any]

RECIPE = "napari_gfc"
LAYOUT = "napari_gfc_layout"
MEASURED = "napari_gfc_measured_windows"
"""In OME-Zarr, the display windows that nobody set, and that we took from the pixels."""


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


def needed_notes(picture: Picture) -> Json:
    """Give the notes for a format of one plane; none if they would say nothing."""
    axes = plane_last(picture.axes)
    notes = make_notes(picture, axes)
    if picture.axes not in ("YX", "YXS") or picture.sizes.get("S") == 1:
        return notes
    return (
        {} if notes == make_notes(Picture(picture.data, axes, alpha=picture.alpha), axes) else notes
    )


def is_calibrated(notes: Mapping[str, Any]) -> bool:
    """Tell whether the notes of a file say that its pixels have a size."""
    layout = parse_note(notes.get(LAYOUT)) or {}
    with suppress(KeyError, IndexError, TypeError, ValueError, AttributeError):
        return bool(layout["units"][layout["axes"].index("X")])
    return False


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
    try:
        noted = _with_layout(picture, parse_note(notes.get(LAYOUT)) or {}, reduced)
    except (KeyError, TypeError, ValueError, OverflowError):  # It is absent, stale or damaged.
        return picture
    # Where the standard metadata no longer says what we wrote, another program has changed it.
    written = replace(noted, scale=(), units=()).with_steps(stated_steps(noted))
    changed = {a: picture.step(a) for a in picture.axes if not _same_step(picture, written, a)}
    origins = noted.origins | {
        letter: start
        for letter, start in picture.origins.items()
        if letter in changed
        or (letter in stated_origins and not math.isclose(start, noted.origins.get(letter, 0)))
    }
    return noted.with_steps(changed).with_origins(origins)


def _with_layout(found: Picture, layout: Json, reduced: bool) -> Picture:
    """Give the picture that a layout describes. Raise an error if it is damaged or does not fit."""
    to_text(layout)  # It refuses NaN and infinity, which we never write.
    scale, units = tuple(map(float, layout["scale"])), tuple(layout["units"])
    if 0 in scale or not all(isinstance(unit, str | None) for unit in units):
        raise ValueError("the calibration is damaged")
    mode = found.display_mode or layout.get("display_mode")
    noted = replace(
        found,
        data=_restored_pixels(found, layout, reduced),
        axes=layout["axes"],
        scale=scale,
        units=units,
        origin=tuple(map(float, layout["origin"])),
        channel_names=(),
        displays=(),
        display_mode=mode if mode in DISPLAY_MODES else None,
        is_labels=found.is_labels or bool(layout.get("is_labels")),
        viewer=parse_note(layout.get("viewer")),
        guess="",
    )
    noted = replace(noted, alpha=bool(layout["alpha"]) and noted.samples > 1)
    if found.times is None and "times" in layout:
        timed = replace(noted, times=np.array(layout["times"], float))
        if (times := timed.plane_times) is not None and np.isfinite(times).all():
            noted = timed
    if found.nodata is None:
        noted = noted.with_nodata(layout.get("nodata"))
    return _with_channels(noted, found, layout)


def _restored_pixels(found: Picture, layout: Json, reduced: bool) -> Pixels:
    """Give the file's pixels the layout's axes. Raise ValueError if the file's are others."""
    axes, stored_axes = layout["axes"], layout["stored_axes"]
    if not re.fullmatch("[A-Z]+", axes) or sorted(axes) != sorted(stored_axes):
        raise ValueError("the axes are damaged")
    sizes = dict(zip(axes, layout["shape"], strict=True))
    if reduced:
        sizes |= {letter: found.sizes[letter] for letter in "YX"}
    stored = {letter: sizes[letter] for letter in stored_axes}
    if "S" in stored_axes[:-1]:  # The samples were stored as channels.
        channels = sizes.get("C", 1) * sizes["S"]
        stored = {a: channels if a == "C" else sizes[a] for a in stored_axes.replace("S", "C")}
    long_axes = ([(a, n) for a, n in each.items() if n > 1] for each in (stored, found.sizes))
    for (noted_letter, noted_size), (letter, size) in zip(*long_axes, strict=True):
        if noted_size != size or (noted_letter != letter and noted_letter in "TZCYXS"):
            raise ValueError("the layout is stale")
    # The reshape brings back axes of length 1, and separates samples from channels.
    data = found.data.reshape([sizes[letter] for letter in stored_axes])
    return data.transpose([stored_axes.index(letter) for letter in axes])


def _with_channels(noted: Picture, found: Picture, layout: Json) -> Picture:
    """Add the channels' names and displays: the file's where they have changed, else the note's."""
    noted = noted.with_channel_names([str(name) for name in layout["channel_names"]])
    displays = [
        Display.of(table=list(bytes.fromhex(lut)) if lut else None, limits=limits)
        for lut, limits in layout.get("displays", ())
    ]
    if "S" in layout["stored_axes"][:-1]:  # The file's names and colours are just those of RGB.
        return noted.with_displays(displays)
    if found.channel_names != tuple(map(printable, noted.channel_names)):
        noted = noted.with_channel_names(found.channel_names)
    pairs = zip_longest(found.displays, displays, fillvalue=Display())
    return noted.with_displays([_merged_display(*pair) for pair in pairs])


def _merged_display(found: Display, noted: Display) -> Display:
    """Take the note's whole table, unless the file has a table or a colour that differs."""
    unchanged = found.lut is None or (found.colour is not None and found.colour == noted.colour)
    return Display(noted.lut if unchanged else found.lut, found.limits or noted.limits)


def _same_step(first: Picture, second: Picture, letter: str) -> bool:
    (step, unit), (other_step, other_unit) = first.step(letter), second.step(letter)
    return unit == other_unit and math.isclose(step, other_step, rel_tol=1e-6)


def printable(text: str) -> str:
    """Replace control characters, which XML cannot hold, by spaces."""
    return "".join(each if each.isprintable() else " " for each in text)
