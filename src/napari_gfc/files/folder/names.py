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
    "T": ("timepoint", "time", "frame", "tp", "tm", "tl", "sk", "t"),
    "C": ("channel", "chan", "ch", "c", "w"),
    "Z": ("z", "slice", "plane", "depth"),
    POSITION: ("position", "pos", "xy", "tile", "field", "site", "scene", "well", *"spfmrxy"),
}
_RANKS = {label: (axis, i) for axis, labels in LABELS.items() for i, label in enumerate(labels)}
_LABELLED = re.compile(
    rf"(?:(?<![a-z])|(?-i:(?<=[a-z])(?=[A-Z])))({'|'.join(_RANKS)})(?:(?<=\w\w)[_ ]|=)?"
    r"((?:(?<=\w\w)-)?\d+)",
    re.IGNORECASE,
)
_DYE_OR_LASER = re.compile(
    r"dapi|hoechst\d*|[bcegrmy]+fp|fitc|tritc|cy\d|mcherry|(alexa|af|atto) ?\d+|dic|bf|phase"
    r"|brightfield|[3-7]\d\d ?nm|405|445|488|514|561|594|633|640|647",
    re.IGNORECASE,
)
_WELL = re.compile(r"[A-P]\d\d")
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

    @property
    def order(self) -> list[str]:
        """Its values, each once, in the order of its axis."""
        return sorted(set(self.values), key=int if self.label else natural_key)

    @property
    def names_dyes(self) -> bool:
        return not self.label and all(map(_DYE_OR_LASER.fullmatch, self.values))


def arrange(folder: Path, files: list[Path]) -> Arrangement:
    """Arrange files by their names; if those tell nothing, keep them in their order on one axis."""
    stems = [file.stem for file in files]
    for pattern, replacement in _REWRITTEN:
        stems = [pattern.sub(replacement, stem) for stem in stems]
    fields = _fields(stems)
    chosen = _distinguishing(fields)
    chosen.sort(key=lambda field: f"{POSITION}T?ZC".index(field.axis))
    axes, values = "".join(field.axis for field in chosen), [field.order for field in chosen]
    places = dict(zip(zip(*(field.values for field in chosen), strict=True), files, strict=False))
    is_grid = len(places) == len(files) == math.prod(map(len, values))

    in_order = Arrangement(files, "?", (len(files),))
    if set(axes) == {POSITION}:  # Alone they are as often sections, so they stay one stack.
        named = any(len(field.label) > 1 for field in chosen)
        return in_order._replace(guess="its stage positions are stacked like depth" * named)
    unnamed = len(chosen) == 1 and not (chosen[0].label or chosen[0].names_dyes)
    if len(files) == 1 or set(axes) == {"?"} or unnamed:
        return in_order
    if not is_grid and len(places) == len(files) and all(field.label for field in chosen):
        absent = next(key for key in itertools.product(*values) if key not in places)
        name = " ".join(field.label + value for field, value in zip(chosen, absent, strict=True))
        raise FileError(
            f"{folder}: its file names give the axes {axes}, but there is no file for {name}; "
            "to stack the files in their order, name the axes, as with --axes ZYX"
        )
    if not is_grid:
        labelled = sum(bool(_LABELLED.search(stem)) for stem in stems) > len(stems) / 2
        guess = "its file names follow no one pattern, so the files are stacked in their order"
        return in_order._replace(guess=guess * labelled)

    channel = next((field for field in chosen if field.axis == "C"), None)
    names = _channel_names(channel, fields) if channel else []
    guesses = [gap for field in chosen if (gap := _gap(field))]
    if channel and not (channel.label or channel.names_dyes):
        guesses.append(f"its files are taken for the channels {', '.join(names)}")
    ordered = [places[key] for key in itertools.product(*values)]
    return Arrangement(ordered, axes, tuple(map(len, values)), names, "; ".join(guesses))


def _distinguishing(fields: list[_Field]) -> list[_Field]:
    """Leave out the fields that are constant, or only repeat earlier ones."""
    chosen: list[_Field] = []
    distinct = 1
    for field in fields:
        count = len(set(zip(field.values, *(each.values for each in chosen), strict=True)))
        if count > distinct:
            chosen, distinct = [*chosen, field], count
    return chosen


def _gap(field: _Field) -> str:
    """Say so if times or depths are numbered one by one, but skip a few."""
    numbers = [int(value) for value in field.order] if field.label and field.axis in "TZ" else []
    span = range(numbers[0], numbers[-1]) if numbers else range(0)
    if not 3 <= len(numbers) <= len(span) <= 1.25 * len(numbers):
        return ""
    return f"there is no file for {field.label}{min(set(span) - set(numbers))}; the gap is closed"


def _fields(stems: list[str]) -> list[_Field]:
    """Cut the names into fields, the labelled ones first; none if they differ in their form."""
    numbers = [_LABELLED.findall(stem) for stem in stems]
    if len({tuple(label.lower() for label, _ in each) for each in numbers}) > 1:
        return []
    fields: list[_Field] = []
    columns = [(column[0][0].lower(), column) for column in zip(*numbers, strict=True)]
    for label, column in sorted(columns, key=lambda pair: _RANKS[pair[0]][1]):
        sign = -1 if all(number[0] == "-" for _, number in column) else 1  # Then it is a dash.
        values = tuple(str(sign * int(number)) for _, number in column)
        axis = _RANKS[label][0]
        # A letter beside a better label is something else, such as a well's column.
        taken = any(f.axis == axis and (len(f.label) > 1 or len(set(f.values)) > 1) for f in fields)
        fields.append(_Field(POSITION if taken else axis, label, values))

    words = [re.findall(r"[^\W_]+", _LABELLED.sub("_", stem)) for stem in stems]
    if len(set(map(len, words))) > 1:  # Such as "DAPI" beside "Alexa 488".
        words = [[" ".join(each)] for each in words]
    for values in zip(*words, strict=True):
        field = _Field("C", "", values)
        found = {each.axis for each in fields if len(set(each.values)) > 1}
        # Words that differ only in a number, as "img1" and "img2" do, count like numbers.
        numbered = len({re.sub(r"\d+", "", value) for value in values}) == 1
        if POSITION in found and all(map(_WELL.fullmatch, values)):
            field = field._replace(axis=POSITION)
        elif numbered and not field.names_dyes:
            field = field._replace(axis="?")
        elif "C" in found:
            field = field._replace(axis=POSITION)
        fields.append(field)
    return fields


def _channel_names(channel: _Field, fields: list[_Field]) -> list[str]:
    """Find words that go with the channels, as in "w1DAPI", or that are the channels."""
    order = channel.order
    for field in fields:
        pairs = set(zip(channel.values, field.values, strict=True))
        wordy = not field.label and field.axis != "?"
        if wordy and len(pairs) == len(order) == len(set(field.values)):
            return [dict(pairs)[value] for value in order]
    return []
