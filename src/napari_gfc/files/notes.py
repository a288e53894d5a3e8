"""What we add to a file: the recipe, and the layout for all that its format cannot say."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from .picture import Picture
from .units import unit_name

RECIPE = "napari_gfc"
LAYOUT = "napari_gfc_layout"
MAX_RECIPE_BYTES = 1_000_000


def make_notes(picture: Picture, stored_axes: str) -> dict[str, Any]:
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
    return {LAYOUT: layout} | ({} if picture.recipe is None else {RECIPE: picture.recipe})


def to_text(value: Any) -> str:
    """Write JSON as one line of ASCII with no "=", which would split a line of ImageJ's."""
    return json.dumps(value, allow_nan=False, separators=(",", ":")).replace("=", r"\u003d")


def notes_as_text(picture: Picture, stored_axes: str) -> dict[str, str]:
    """Give the notes of `make_notes`, each as one line of JSON."""
    return {key: to_text(note) for key, note in make_notes(picture, stored_axes).items()}


def apply_notes(picture: Picture, notes: Mapping[Any, Any]) -> Picture:
    """Complete a picture from the notes found in its file, as JSON text or already parsed."""
    picture = replace(picture, recipe=parse_note(notes.get(RECIPE)))
    # Other programs copy notes along while they crop and convert. The pixels are still good.
    with suppress(KeyError, TypeError, ValueError):
        return _apply_layout(picture, parse_note(notes.get(LAYOUT)) or {})
    return picture


def parse_note(note: Any) -> dict[str, Any] | None:
    """Give the JSON object in `note`, if that is what it holds."""
    if isinstance(note, str | bytes):
        with suppress(ValueError, RecursionError):
            note = json.loads(note)
    return note if isinstance(note, dict) else None


def _apply_layout(picture: Picture, layout: dict[str, Any]) -> Picture:
    axes, stored_axes = layout["axes"], layout["stored_axes"]
    sizes = dict(zip(axes, layout["shape"], strict=True))
    if any(sizes[letter] != picture.sizes.get(letter, 1) for letter in "YX"):
        return picture
    # The reshape brings back axes of length 1, and parts samples from channels.
    data = picture.data.reshape([sizes[letter] for letter in stored_axes])
    return replace(
        picture,
        data=data.transpose([stored_axes.index(letter) for letter in axes]),
        axes=axes,
        scale=tuple(map(float, layout["scale"])),
        units=tuple(layout["units"]),
        origin=tuple(map(float, layout["origin"])),
        alpha=bool(layout["alpha"]),
        channel_names=tuple(map(str, layout["channel_names"])),
    )
