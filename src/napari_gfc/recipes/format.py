"""The recipe format, and its checks. Reading a recipe never runs anything but a known operation.

A recipe describes its last edit by ``operation``, ``parameters`` and ``inputs``, the names of the
layers. Format 2 adds ``history``, a list of all that came before: original images, masks, shapes
and earlier edits. Every edit has ``sources``, the index in that list of each of its inputs. They
point only backwards, so a history has no cycle, and no nesting however long it is.
docs/how-to/recipes.md describes every key.
"""

import json
import os
import re
import reprlib
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from napari_gfc.catalogue.operation import Operation
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.recipes import packing

FORMAT = 2
KEY = "napari_gfc"
"""Where a layer's metadata holds its recipe."""

_IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".webp", ".exr", ".tif", ".tiff", ".zarr")
_MAX_BYTES = {1: 1_000_000, 2: 32_000_000}  # Of a file, by its format.
_MAX_VALUES = 2_000_000  # Parsing takes time and memory for each value, however short.
_MAX_ENTRIES = 20_000
_MAX_DEPTH = 4  # Of the lists and objects within a parameter.
_INTEGER_KEYS = {
    "derived_from",
    "region",
    "shape",
    "box",
    "runs",
    "ndim",
    "shapes",
    "vertices",
}


Recipe = dict[str, Any]
Entry = dict[str, Any]
"""An item of a history. Its "kind" is "original", "labels", "shapes" or "edit"."""


def check_recipe(recipe: Any, *, replayable: bool = True) -> Operation:
    """Return a recipe's last operation, or raise a ValueError that says what is damaged.

    A recipe that names a Python function is a valid record, but is not `replayable`.
    """
    if not isinstance(recipe, Mapping):
        raise ValueError(f"a recipe is a JSON object, but this is {reprlib.repr(recipe)}")
    number = _require(recipe, "format", int | float, "the recipe")
    if number not in _MAX_BYTES:
        advice = "it is newer; update napari-gfc" if number > FORMAT else "it is damaged"
        raise ValueError(
            f"the recipe has format {reprlib.repr(number)}, not 1 to {FORMAT}: {advice}"
        )
    operation = _check_edit(recipe, "inputs", "the recipe")
    if replayable:
        require_replayable(recipe, "the recipe")
    if number > 1:
        history = _require(recipe, "history", list, "the recipe") if "history" in recipe else []
        _check_history(history)
        _check_links(recipe, history, len(history), "the recipe")
    return operation


def require_replayable(edit: Mapping[str, Any], subject: str) -> None:
    """Refuse an edit that was given a Python function."""
    for name, value in edit["parameters"].items():
        if name == "function" or (isinstance(value, Mapping) and "function" in value):
            raise ValueError(
                f"{subject}'s {name!r} was a Python function, which no recipe holds; call it again"
            )


def upgraded(recipe: Recipe, *, replayable: bool = True) -> Recipe:
    """Check a recipe, and convert it to the current format. It gives the same pixels."""
    operation, parameters = check_recipe(recipe, replayable=replayable), recipe["parameters"]
    if recipe["format"] == FORMAT:
        named = _with_named_choices(recipe) | {"format": FORMAT}
        if "history" in recipe:
            history = recipe["history"]
            named["history"] = [
                _with_named_choices(e) if e["kind"] == "edit" else e for e in history
            ]
        return named
    if operation.migrate:
        parameters = operation.load(operation.migrate)(dict(parameters), set(recipe["inputs"]))
    if operation.ignores_fill:
        parameters = {"nodata": "none", **parameters}
    kept: Recipe = {key: recipe[key] for key in ("version", "operation", "inputs") if key in recipe}
    return _with_named_choices({"format": FORMAT, **kept, "parameters": parameters})


def _with_named_choices(edit: Entry) -> Entry:
    """An edit that names no method ran before there was a choice of default."""
    unrecorded, parameters = OPERATIONS[edit["operation"]].unrecorded, edit["parameters"]
    missing = {name: word for name, word in unrecorded.items() if parameters.get(name) is None}
    return {**edit, "parameters": {**parameters, **missing}}


def _require(record: Mapping[str, Any], key: str, kind: Any, subject: str) -> Any:
    if key not in record:
        raise ValueError(f"{subject} has no {key!r}")
    if not isinstance(record[key], kind) or isinstance(record[key], bool):
        raise _damaged(record, key, subject)
    return record[key]


def _damaged(record: Mapping[str, Any], key: str, subject: str) -> ValueError:
    return ValueError(f"{subject}'s {key!r} is damaged: {reprlib.repr(record[key])}")


def _check_edit(edit: Mapping[str, Any], inputs_key: str, subject: str) -> Operation:
    """Check the operation, the parameters, and the roles under "inputs" or "sources"."""
    name = _require(edit, "operation", str, subject)
    parameters = _require(edit, "parameters", Mapping, subject)
    inputs = _require(edit, inputs_key, Mapping, subject)
    if (operation := OPERATIONS.get(name)) is None:
        raise ValueError(
            f"{subject}'s operation is {reprlib.repr(name)}; "
            f"it must be one of {', '.join(OPERATIONS)}"
        )
    for role, given in inputs.items():
        if role not in operation.all_roles or (
            inputs_key == "inputs" and not isinstance(given, str)
        ):
            raise ValueError(f"{subject}'s input {reprlib.repr(role)} is unknown, or has no name")
    if missing := [role for role in operation.required if role not in inputs]:
        raise ValueError(f"{subject} lacks the input {missing[0]!r}")
    known = operation.parameters()
    for key, value in parameters.items():
        if key not in known or key in inputs:
            raise ValueError(f"{subject} sets {reprlib.repr(key)}, which {name} does not take")
        if not _is_plain(value, _MAX_DEPTH):
            raise ValueError(f"{subject}'s parameter {key!r} is damaged: {reprlib.repr(value)}")
    return operation


def _check_links(edit: Mapping[str, Any], history: list[Entry], before: int, subject: str) -> None:
    """Check what format 2 adds to an edit. Its sources must be among the first `before` entries."""
    operation = OPERATIONS[edit["operation"]]

    def suits(role: Any, index: Any) -> bool:
        if role not in operation.all_roles or type(index) is not int or not 0 <= index < before:
            return False
        kind, allowed = history[index]["kind"], operation.all_roles[role].layers
        return kind in ("original", "edit", *allowed)

    tests = {
        "sources": lambda v: isinstance(v, Mapping) and all(map(suits, v, v.values())),
        "placement": lambda v: isinstance(v, Mapping) and _is_plain(v, _MAX_DEPTH),
        "from_image": lambda v: isinstance(v, Mapping) and _is_plain(v, _MAX_DEPTH),
        "region": lambda v: packing.is_box(v) and operation.yields == "intensities",
        "pixels": _is_fingerprint,
        "found": _is_findings,
    }
    for key, is_valid in tests.items():
        if key in edit and not is_valid(edit[key]):
            raise _damaged(edit, key, subject)


def _check_history(history: list[Any]) -> None:
    if len(history) > _MAX_ENTRIES:
        raise ValueError(f"the history has {len(history):,} entries; the limit is {_MAX_ENTRIES:,}")
    inflated = 0
    for index, entry in enumerate(history):
        subject = f"history entry {index}"
        if not isinstance(entry, Mapping):
            raise ValueError(f"{subject} is damaged: {reprlib.repr(entry)}")
        _require(entry, "name", str, subject)
        kind = _require(entry, "kind", str, subject)
        if kind == "edit":
            _check_edit(entry, "sources", subject)
            _check_links(entry, history, index, subject)
        elif kind == "original":
            if "pixels" in entry and not _is_fingerprint(entry["pixels"]):
                raise _damaged(entry, "pixels", subject)
            earlier = entry.get("derived_from")
            if "derived_from" in entry and not (type(earlier) is int and 0 <= earlier < index):
                raise _damaged(entry, "derived_from", subject)
        elif kind in ("labels", "shapes"):
            try:
                inflated += packing.inflated_size(entry)
                if inflated <= packing.MAX_INFLATED_BYTES:
                    packing.check_data(entry)
            except ValueError as error:
                name = reprlib.repr(entry["name"])
                raise ValueError(f"{subject}, {name}, is damaged: {error}") from None
        else:
            raise _damaged(entry, "kind", subject)
    if inflated > packing.MAX_INFLATED_BYTES:
        raise ValueError(
            f"the history's masks and shapes unpack to {inflated:,} bytes; "
            f"the limit is {packing.MAX_INFLATED_BYTES:,}"
        )


def _is_fingerprint(value: Any) -> bool:
    if not (isinstance(value, Mapping) and packing.is_shape(value.get("shape"))):
        return False
    checksum = value.get("sha256", "0" * 64)
    return (
        isinstance(value.get("dtype"), str)
        and isinstance(checksum, str)
        and re.fullmatch("[0-9a-f]{64}", checksum) is not None
        and ("box" not in value or packing.is_box(value["box"], value["shape"]))
    )


def _is_findings(value: Any) -> bool:
    if not (isinstance(value, Mapping) and isinstance(value.get("summary", ""), str)):
        return False
    return all(_is_plain(each, _MAX_DEPTH) for each in value.values())


def _is_plain(value: Any, depth: int) -> bool:
    """Whether a value is text, finite numbers or a regular array of them, at most `depth` deep.

    Each edit checks the range of its own numbers, so whatever it has run with can be loaded.
    """
    if isinstance(value, Mapping):
        return depth > 0 and all(_is_plain(each, depth - 1) for each in (*value, *value.values()))
    if isinstance(value, list | tuple):
        lengths = {len(entry) if isinstance(entry, list | tuple) else None for entry in value}
        is_regular = depth > 0 and len(lengths) <= 1
        return is_regular and all(_is_plain(entry, depth - 1) for entry in value)
    if isinstance(value, int | float):
        return abs(value) <= sys.float_info.max
    return value is None or isinstance(value, str)


def _read_json(path: str | os.PathLike[str]) -> Any:
    """The content of a recipe's file, within the limits on size, but otherwise unchecked."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(_MAX_BYTES[FORMAT] + 1)
        _check_size(content, FORMAT)
        try:
            recipe = json.loads(content, object_hook=_with_whole_numbers)  # In UTF-8, -16 or -32.
        except UnicodeDecodeError:
            raise ValueError("is not Unicode text; save it as UTF-8") from None
        except (ValueError, RecursionError) as error:
            raise ValueError(f"is not JSON: {error}") from None
        if isinstance(recipe, dict) and recipe.get("format") == 1:
            _check_size(content, 1)
    except (OSError, ValueError) as error:
        raise ValueError(f"{path}: {getattr(error, 'strerror', None) or error}") from None
    return recipe


def _with_whole_numbers(record: dict[str, Any]) -> dict[str, Any]:
    """Read indices and sizes that another program has written as 3.0.

    The parser calls this for every object. It must not descend into inner objects, or nested ones
    would take time with the square of their depth.
    """

    def whole(value: Any) -> Any:
        if isinstance(value, list):
            return [whole(entry) for entry in value]
        return int(value) if isinstance(value, float) and value.is_integer() else value

    record |= {key: whole(record[key]) for key in _INTEGER_KEYS & record.keys()}
    if isinstance(sources := record.get("sources"), dict):
        record["sources"] = {role: whole(index) for role, index in sources.items()}
    return record


def _check_size(content: bytes, number: int) -> None:
    if len(content) > (most := _MAX_BYTES[number]):
        raise ValueError(f"is over {most:,} bytes, the limit for a recipe of format {number}")
    if sum(map(content.count, b",[{")) > _MAX_VALUES:
        raise ValueError(f"has over {_MAX_VALUES:,} values, the limit for a recipe")


def load_recipes(path: str | os.PathLike[str]) -> list[Recipe | None]:
    """The checked recipe of a JSON file or of an image, or one for each channel that has one."""
    if Path(path).suffix.lower() in _IMAGE_SUFFIXES:
        from napari_gfc.files import read_image

        if (content := read_image(path, lazy=True).recipe) is None:
            raise ValueError(f"{path}: carries no recipe")
    else:
        content = _read_json(path)
    try:
        return recipes_in(content)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def recipes_in(content: Any) -> list[Recipe | None]:
    """Check one recipe, or those of ``{"channels": [...]}``, and list them."""
    channels = content.get("channels") if isinstance(content, dict) else None
    has_channels = isinstance(channels, list) and any(channels) and "format" not in content
    recipes: list[Any] = content["channels"] if has_channels else [content]
    for recipe in recipes:
        if recipe is not None or not has_channels:
            check_recipe(recipe, replayable=False)
    return recipes


def load_recipe(path: str | os.PathLike[str]) -> Recipe:
    """Read a recipe, and check it.

    Parameters
    ----------
    path : path
        A JSON file in UTF-8, -16 or -32, of at most 32 MB; or 1 MB, if it has format 1. Or an image
        that was saved with its recipe.

    Returns
    -------
    dict
        The recipe, in the format that the file has. No code from the file is run.

    Raises
    ------
    ValueError
        If the file holds no valid recipe. The message names the file and the fault.
    """
    recipe, *others = filter(None, load_recipes(path))
    if others:
        raise ValueError(
            f"{path}: has a recipe for each channel; open it, and take each layer's metadata"
        )
    return recipe


def save_recipe(recipe: Recipe, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a recipe as JSON, whole or not at all.

    Parameters
    ----------
    recipe : dict
        A result's ``metadata["napari_gfc"]``. One that could not be read again is refused.
    path : path
        The file to write.
    overwrite : bool
        Whether a file that exists may be replaced.
    """
    from napari_gfc.files import whole_or_nothing

    try:
        check_recipe(recipe, replayable=False)
        content = _as_text(recipe).encode()
        _check_size(content, recipe["format"])
    except ValueError as error:
        raise ValueError(f"{path}: not written, as it could not be read again: {error}") from None
    with whole_or_nothing(path, overwrite=overwrite) as temporary:
        temporary.write_bytes(content)


def _as_text(recipe: Recipe) -> str:
    """JSON with a line for each key, and for each entry of the history."""

    def spelled(key: str, value: Any) -> str:
        if key != "history":
            return json.dumps(value, allow_nan=False)
        return "[" + ",".join(f"\n    {spelled('', entry)}" for entry in value) + "\n  ]"

    lines = (f"  {json.dumps(key)}: {spelled(key, value)}" for key, value in recipe.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"
