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

# If a name has two labels of one axis, the one that is listed first here gives that axis.
LABELS = {
    "T": ("timepoint", "time", "frame", "tp", "tm", "tl", "sk", "t"),
    "C": ("channel", "chan", "ch", "c", "w"),
    "Z": ("z", "slice", "plane", "depth"),
    POSITION: ("position", "pos", "xy", "tile", "field", "site", "scene", "well", *"spfmrxy"),
}
_RANKS = {label: (axis, i) for axis, labels in LABELS.items() for i, label in enumerate(labels)}
_LABELLED = re.compile(
    r"(?:(?<![a-z])|(?-i:(?<=[a-z])(?=[A-Z])))"  # The start of a word, also in camelCase.
    rf"((?a:{'|'.join(_RANKS)}))"  # The label. In Unicode, "ſ" would match "s".
    r"(?:(?<=\w\w)[_ ]|=)?"  # A separator.
    r"((?:(?<=\w\w)-)?\d+)",  # The number, perhaps with a minus sign or a dash.
    re.IGNORECASE,
)
_DYE_OR_LASER = re.compile(
    r"dapi|hoechst\d*|[bcegrmy]+fp|fitc|tritc|cy\d|mcherry|(alexa|af|atto) ?\d+|dic|bf|phase"
    r"|brightfield|[3-7]\d\d ?nm|405|445|488|514|561|594|633|640|647",
    re.IGNORECASE,
)
_WELL = re.compile(r"[A-P]\d\d")
# Names that are first put in the usual form: in Opera's, p is the plane and not the position, and
# Micro-Manager 1 writes no labels.
_REWRITTEN = (
    (re.compile(r"^(r\d+c\d+f\d+)p(\d+-ch)"), r"\1z\2"),
    (re.compile(r"^img_(\d{9})_(.+)_(\d{3})$"), r"t\1_\2_z\3"),
)
_AXIS_ORDER = f"{POSITION}T?ZC"
# A skipped number is reported only in a run that is long and dense enough to be consecutive.
_MIN_RUN_LENGTH = 3
_MIN_RUN_DENSITY = 0.8  # The share of the run's numbers that have a file.


class Arrangement(NamedTuple):
    """The files in the order of a grid. "?" stands for an axis that the names do not explain."""

    files: list[Path]
    axes: str
    shape: tuple[int, ...]
    channel_names: Sequence[str] = ()
    guess: str = ""

    @classmethod
    def stack(cls, files: list[Path], guess: str = "") -> "Arrangement":
        """Keep the files in their order, on one axis."""
        return cls(files, "?", (len(files),), guess=guess)


class _Field(NamedTuple):
    """One part of the names, with its value in each. A bare word or number has no `label`."""

    axis: str
    label: str
    values: tuple[str, ...]

    @property
    def varies(self) -> bool:
        return len(set(self.values)) > 1

    @property
    def order(self) -> list[str]:
        """Its values, each once, in the order of its axis."""
        return sorted(set(self.values), key=int if self.label else natural_key)

    @property
    def names_dyes(self) -> bool:
        return not self.label and all(map(_DYE_OR_LASER.fullmatch, self.values))

    @property
    def is_explained(self) -> bool:
        """Whether the names themselves say which axis it is."""
        return bool(self.label) or self.names_dyes


def arrange(folder: Path, files: list[Path]) -> Arrangement:
    """Arrange files by their names; if those tell nothing, keep them in their order on one axis."""
    stems = [file.stem for file in files]
    for pattern, replacement in _REWRITTEN:
        stems = [pattern.sub(replacement, stem) for stem in stems]
    fields = _fields(stems)
    varying = sorted(_distinguishing(fields), key=lambda field: _AXIS_ORDER.index(field.axis))
    axes = "".join(field.axis for field in varying)
    if set(axes) == {POSITION}:  # Numbers that vary alone are just as often serial sections.
        if any(len(field.label) > 1 for field in varying):
            return Arrangement.stack(files, "its stage positions are stacked like depth")
        return Arrangement.stack(files)
    if len(files) == 1 or set(axes) == {"?"} or (len(axes) == 1 and not varying[0].is_explained):
        return Arrangement.stack(files)

    if (ordered := _in_grid_order(folder, files, varying)) is None:
        if sum(bool(_LABELLED.search(stem)) for stem in stems) <= len(stems) / 2:
            return Arrangement.stack(files)
        guess = "its file names follow no one pattern, so the files are stacked in their order"
        return Arrangement.stack(files, guess)
    names, guesses = [], list(filter(None, map(_gap_warning, varying)))
    if "C" in axes:
        channel = varying[axes.index("C")]
        names = _channel_names(channel, fields)
        if not channel.is_explained:
            guesses.append(f"its files are taken for the channels {', '.join(names)}")
    shape = tuple(len(field.order) for field in varying)
    return Arrangement(ordered, axes, shape, names, "; ".join(guesses))


def _in_grid_order(folder: Path, files: list[Path], fields: list[_Field]) -> list[Path] | None:
    """Sort the files by these fields; None unless there is exactly one for each combination.

    If all the fields are labelled, a combination without a file is an error.
    """
    keys = zip(*(field.values for field in fields), strict=True)
    by_key, values = dict(zip(keys, files, strict=False)), [field.order for field in fields]
    if len(by_key) != len(files):
        return None
    if len(files) == math.prod(map(len, values)):
        return [by_key[key] for key in itertools.product(*values)]
    if not all(field.label for field in fields):
        return None
    absent = next(key for key in itertools.product(*values) if key not in by_key)
    name = " ".join(field.label + value for field, value in zip(fields, absent, strict=True))
    axes = "".join(field.axis for field in fields)
    raise FileError(
        f"{folder}: its file names give the axes {axes}, but there is no file for {name}; "
        "to stack the files in their order, name the axes, as with --axes ZYX"
    )


def _distinguishing(fields: list[_Field]) -> list[_Field]:
    """Leave out the fields that are constant, or only repeat earlier ones."""
    chosen: list[_Field] = []
    distinct = 1
    for field in fields:
        count = len(set(zip(field.values, *(each.values for each in chosen), strict=True)))
        if count > distinct:
            chosen, distinct = [*chosen, field], count
    return chosen


def _gap_warning(field: _Field) -> str | None:
    """Give a sentence for the user if times or depths are consecutive, but for a few."""
    if not field.label or field.axis not in "TZ":
        return None
    numbers = [int(value) for value in field.order]
    density = len(numbers) / (numbers[-1] - numbers[0] + 1)
    if len(numbers) < _MIN_RUN_LENGTH or not _MIN_RUN_DENSITY <= density < 1:
        return None
    skipped = min(set(range(numbers[0], numbers[-1])) - set(numbers))
    return f"there is no file for {field.label}{skipped}; the gap is closed"


def _fields(stems: list[str]) -> list[_Field]:
    """Cut the names into fields, the labelled ones first; none if their labels differ."""
    matches = [_LABELLED.findall(stem) for stem in stems]
    if len({tuple(label.lower() for label, _ in each) for each in matches}) > 1:
        return []
    fields: list[_Field] = []
    columns = [(column[0][0].lower(), column) for column in zip(*matches, strict=True)]
    for label, column in sorted(columns, key=lambda pair: _RANKS[pair[0]][1]):
        fields.append(_labelled_field(label, [number for _, number in column], fields))

    words = [re.findall(r"[^\W_]+", _LABELLED.sub("_", stem)) for stem in stems]
    if len(set(map(len, words))) > 1:  # Such as "DAPI" beside "Alexa 488".
        words = [[" ".join(each)] for each in words]
    for values in zip(*words, strict=True):
        fields.append(_Field(_axis_of_words(values, fields), "", values))
    return fields


def _labelled_field(label: str, numbers: list[str], earlier: list[_Field]) -> _Field:
    if all(number.startswith("-") for number in numbers):  # A dash, and not a minus sign.
        numbers = [number[1:] for number in numbers]
    axis = _RANKS[label][0]
    # If a better label has the axis, this one means something else, such as a well's column.
    if any(each.axis == axis and (len(each.label) > 1 or each.varies) for each in earlier):
        axis = POSITION
    return _Field(axis, label, tuple(str(int(number)) for number in numbers))


def _axis_of_words(values: tuple[str, ...], earlier: list[_Field]) -> str:
    """Guess the axis of a field with no label."""
    taken = {each.axis for each in earlier if each.varies}
    if POSITION in taken and all(map(_WELL.fullmatch, values)):
        return POSITION
    # Words that differ only in a number, as "img1" and "img2" do, count like numbers.
    is_counter = len({re.sub(r"\d+", "", value) for value in values}) == 1
    if is_counter and not all(map(_DYE_OR_LASER.fullmatch, values)):
        return "?"
    return POSITION if "C" in taken else "C"


def _channel_names(channel: _Field, fields: list[_Field]) -> list[str]:
    """Find words that go with the channels, as in "w1DAPI", or that are the channels."""
    order = channel.order
    for field in fields:
        pairs = set(zip(channel.values, field.values, strict=True))
        is_word = not field.label and field.axis != "?"
        if is_word and len(pairs) == len(order) == len(set(field.values)):
            return [dict(pairs)[value] for value in order]
    return []
