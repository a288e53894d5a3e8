"""Finding time, channel, depth and stage position in the names of a folder's files.

A name is cut into fields: labelled numbers such as ``t03`` or ``ch1``, and the words and numbers
between them. Each field that tells files apart is an axis.
"""

import itertools
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..errors import FileError
from ..series import POSITION, natural_key

# Where two labels of one axis meet in a name, the earlier one here is that axis.
LABELS = {
    "T": ("timepoint", "time", "frame", "tp", "tm", "sk", "t"),
    "C": ("channel", "chan", "ch", "c", "w"),
    "Z": ("z", "slice", "plane", "depth"),
    POSITION: ("position", "pos", "xy", "tile", "field", "site", "scene", "well", *"spfmrxy"),
}
_RANKS = {label: (axis, i) for axis, labels in LABELS.items() for i, label in enumerate(labels)}
_LABELLED = re.compile(
    rf"(?:(?<![a-z])|(?-i:(?<=[a-z])(?=[A-Z])))({'|'.join(_RANKS)})(?:(?<=\w\w)[-_ ]|=)?(\d+)", re.I
)
# Two programs whose names mean something else: Opera's p is the plane, and Micro-Manager 1 has no
# labels.
_REWRITTEN = (
    (re.compile(r"^(r\d+c\d+f\d+)p(\d+-ch)"), r"\1z\2"),
    (re.compile(r"^img_(\d{9})_(.+)_(\d{3})$"), r"t\1_\2_z\3"),
)


class Arrangement(NamedTuple):
    """The files in the order of a grid. "?" stands for an axis that the names do not explain."""

    files: list[Path]
    axes: str
    shape: tuple[int, ...]
    channel_names: Sequence[str] = ()
    guess: str = ""


class _Field(NamedTuple):
    axis: str
    label: str
    values: tuple[str, ...]


def arrange(folder: Path, files: list[Path]) -> Arrangement:
    """Arrange files by their names; if those tell nothing, keep them in their order on one axis."""
    in_order = Arrangement(files, "?", (len(files),))
    fields = _fields([file.stem for file in files])
    chosen: list[_Field] = []
    keys: list[tuple[str, ...]] = [()] * len(files)
    for field in fields:
        longer = [(*key, value) for key, value in zip(keys, field.values, strict=True)]
        if len(set(longer)) > len(set(keys)):  # Otherwise it is constant, or repeats the others.
            keys, chosen = longer, [*chosen, field]
    labelled = [field for field in chosen if field.label]
    if not chosen or len(set(keys)) < len(files):
        return in_order
    if len(chosen) == 1:  # Positions alone are as often sections, so they stay one stack.
        axis = chosen[0].axis if labelled and chosen[0].axis != POSITION else "?"
        names = _channel_names(chosen[0], fields) if axis == "C" else ()
        return in_order._replace(axes=axis, channel_names=names)

    chosen.sort(key=lambda field: f"{POSITION}T?ZC".index(field.axis))
    values = [sorted(set(field.values), key=natural_key) for field in chosen]
    places = dict(zip(zip(*(f.values for f in chosen), strict=True), files, strict=True))
    axes, shape = "".join(field.axis for field in chosen), tuple(map(len, values))
    if math.prod(shape) != len(files):
        if len(labelled) < len(chosen) or set(axes) == {POSITION}:
            return in_order
        absent = next(key for key in itertools.product(*values) if key not in places)
        name = " ".join(field.label + value for field, value in zip(chosen, absent, strict=True))
        raise FileError(
            f"{folder}: its file names give the axes {axes}, but there is no file for {name}; "
            "to stack the files in their order, name the axes, as with --axes ZYX"
        )
    if set(axes) in ({"?"}, {POSITION}):
        return in_order
    channel = next((field for field in chosen if field.axis == "C"), None)
    names = _channel_names(channel, fields) if channel else ()
    guessed = channel and not channel.label
    guess = f"its files are taken for the channels {', '.join(names)}" if guessed else ""
    return Arrangement(
        [places[key] for key in itertools.product(*values)], axes, shape, names, guess
    )


def _fields(stems: list[str]) -> list[_Field]:
    """Cut the names into fields, the labelled ones first; none if they differ in their form."""
    for pattern, replacement in _REWRITTEN:
        stems = [pattern.sub(replacement, stem) for stem in stems]
    numbers = [_LABELLED.findall(stem) for stem in stems]
    if len({tuple(label.lower() for label, _ in each) for each in numbers}) > 1:
        return []
    fields: list[_Field] = []
    columns = [(column[0][0].lower(), column) for column in zip(*numbers, strict=True)]
    for label, column in sorted(columns, key=lambda pair: _RANKS[pair[0]][1]):
        values = tuple(str(int(number)) for _, number in column)
        axis = _RANKS[label][0]
        # A letter beside a better label is something else, such as a well's column.
        taken = any(f.axis == axis and (len(f.label) > 1 or len(set(f.values)) > 1) for f in fields)
        fields.append(_Field(POSITION if taken else axis, label, values))

    words = [re.findall(r"[^\W_]+", _LABELLED.sub("_", stem)) for stem in stems]
    if len(set(map(len, words))) > 1:  # Such as "DAPI" beside "Alexa 488".
        words = [[" ".join(each)] for each in words]
    for values in zip(*words, strict=True):
        # Words that differ only in a number, as "img1" and "img2" do, count like numbers.
        numbered = len({re.sub(r"\d+", "", value) for value in values}) == 1
        has_channels = any(f.axis == "C" and len(set(f.values)) > 1 for f in fields)
        fields.append(_Field("?" if numbered else POSITION if has_channels else "C", "", values))
    return fields


def _channel_names(channel: _Field, fields: list[_Field]) -> list[str]:
    """Find words that go with the channels, as in "w1DAPI", or that are the channels."""
    order = sorted(set(channel.values), key=natural_key)
    for field in fields:
        pairs = set(zip(channel.values, field.values, strict=True))
        wordy = not field.label and field.axis != "?"
        if wordy and len(pairs) == len(order) == len(set(field.values)):
            return [dict(pairs)[value] for value in order]
    return []
