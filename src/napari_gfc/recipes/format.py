"""Recipes: a request as plain JSON. Reading one never runs anything but a known operation."""

import json
import math
import os
import reprlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import napari_gfc as gfc
from napari_gfc.catalogue.operation import Operation
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.requests.inputs import Input
from napari_gfc.requests.request import Request

FORMAT = 2
KEY = "napari_gfc"
"""Where a layer's metadata holds its recipe."""

_MOST_BYTES = 1_000_000
_DEEPEST = 4
# The least and greatest size of a number that is not zero. Beyond them arithmetic overflows.
_ORDINARY = 1e-15, 1e15
_SIZES = {
    "placement": (0, 1e15),
    **dict.fromkeys(("reach", "value_range", "dark"), (0, 1e100)),
    "nodata": (0, math.inf),
}

Recipe = dict[str, Any]


def recipe_of(request: Request, names: Mapping[str, str] | None = None) -> Recipe:
    """Describe a request. `names` are its inputs' names, if those have changed."""
    parameters = dict(request.parameters)
    if "placement" in request.operation.options:
        others = request.inputs.keys() - request.operation.required[:1]
        parameters["placement"] = {role: request.inputs[role].matrix for role in sorted(others)}
    if parameters.get("dtype") is not None:
        parameters["dtype"] = np.dtype(parameters["dtype"]).name
    return {
        "format": FORMAT,
        "version": gfc.__version__,
        "operation": request.operation.name,
        "parameters": _plain(parameters),
        "inputs": dict(names or {role: each.name for role, each in request.inputs.items()}),
    }


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(entry) for entry in value]
    if callable(value):
        return {"function": getattr(value, "__qualname__", type(value).__name__)}
    return 1e100 if value == math.inf else value  # JSON has no infinity; no reach tells them apart.


def checked(recipe: Any) -> Operation:
    """The operation of a sound recipe. Anything else is a ValueError that says what is wrong."""
    if not isinstance(recipe, Mapping):
        raise ValueError(f"a recipe is a JSON object, but this is {reprlib.repr(recipe)}")
    kinds: dict[str, Any] = {
        "format": int | float,
        "operation": str,
        "parameters": Mapping,
        "inputs": Mapping,
    }
    for key, kind in kinds.items():
        if key not in recipe:
            raise ValueError(f"the recipe has no {key!r}")
        if not isinstance(recipe[key], kind) or isinstance(recipe[key], bool):
            raise ValueError(f"the recipe's {key!r} is damaged: {reprlib.repr(recipe[key])}")
        if recipe["format"] not in range(1, FORMAT + 1):
            advice = (
                "it is newer; update napari-gfc" if recipe["format"] > FORMAT else "it is damaged"
            )
            raise ValueError(
                f"the recipe has format {reprlib.repr(recipe['format'])}, not 1 to {FORMAT}: "
                + advice
            )
    if (operation := OPERATIONS.get(recipe["operation"])) is None:
        raise ValueError(
            f"the recipe's operation is {reprlib.repr(recipe['operation'])}; "
            f"it must be one of {', '.join(OPERATIONS)}"
        )
    for role, name in recipe["inputs"].items():
        if role not in operation.roles or not isinstance(name, str):
            raise ValueError(f"the recipe's input {reprlib.repr(role)} is unknown, or has no name")
    if missing := [role for role in operation.required if role not in recipe["inputs"]]:
        raise ValueError(f"the recipe lacks the input {missing[0]!r}")
    for name, value in recipe["parameters"].items():
        if name not in operation.parameters() or name in recipe["inputs"]:
            raise ValueError(
                f"the recipe sets {reprlib.repr(name)}, which {operation.name} does not take"
            )
        if name == "function" or (isinstance(value, Mapping) and "function" in value):
            raise ValueError(
                f"the recipe's {name!r} was a Python function, which no recipe holds; call it again"
            )
        if not _is_plain(value, _DEEPEST, _SIZES.get(name, _ORDINARY)):
            raise ValueError(f"the recipe's parameter {name!r} is damaged: {reprlib.repr(value)}")
    return operation


def upgraded(recipe: Recipe) -> Recipe:
    """A sound recipe of any format, as one of today's that gives the same pixels."""
    operation, parameters = checked(recipe), recipe["parameters"]
    if recipe["format"] == 1 and operation.migrate:
        parameters = operation.load(operation.migrate)(dict(parameters), set(recipe["inputs"]))
    if recipe["format"] == 1 and operation.ignores_fill:
        parameters = {"nodata": "none", **parameters}
    return {**recipe, "format": FORMAT, "parameters": parameters}


def _is_plain(value: Any, depth: int, sizes: tuple[float, float]) -> bool:
    if isinstance(value, Mapping):
        return depth > 0 and all(_is_plain(e, depth - 1, sizes) for e in (*value, *value.values()))
    if isinstance(value, list | tuple):
        lengths = {len(entry) if isinstance(entry, list | tuple) else None for entry in value}
        even = depth > 0 and len(lengths) <= 1
        return even and all(_is_plain(entry, depth - 1, sizes) for entry in value)
    if isinstance(value, int | float):
        return value == 0 or sizes[0] <= abs(value) <= sizes[1]
    return value is None or isinstance(value, str)


def request_of(
    operation: Operation, inputs: Mapping[str, Input], parameters: Mapping[str, Any]
) -> Request:
    """Make a request. A parameter ``placement`` overrides where the inputs lie."""
    parameters, inputs = dict(parameters), dict(inputs)
    placement = parameters.pop("placement", None) or {}
    others = inputs.keys() - operation.required[:1]
    if not isinstance(placement, Mapping) or not placement.keys() <= others:
        raise ValueError(f"placement is {reprlib.repr(placement)}; it must map inputs to matrices")
    for role, rows in placement.items():
        shape = inputs[role].matrix.shape
        try:
            matrix = np.array(rows, float).reshape(shape)
            sound = (
                np.abs(matrix).max() < 1e12 and np.linalg.cond(matrix[:-1, -len(matrix) : -1]) < 1e9
            )
        except (TypeError, ValueError):
            sound = False
        if not sound:
            raise ValueError(
                f"the placement of {role} must be an invertible matrix of shape {shape}"
            )
        matrix[-1] = np.eye(shape[1])[-1]
        inputs[role] = replace(inputs[role], matrix=matrix)
    return Request(operation, inputs, parameters)


def load_recipe(path: str | os.PathLike[str]) -> Recipe:
    """Read a recipe from a JSON file of at most 1 MB, and check it."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
        if len(content) > _MOST_BYTES:
            raise ValueError(f"is over {_MOST_BYTES:,} bytes, the limit for a recipe")
        try:
            recipe = json.loads(content)  # It tells UTF-8, -16 and -32 apart.
        except UnicodeDecodeError:
            raise ValueError("is not Unicode text; save it as UTF-8") from None
        except (ValueError, RecursionError) as error:
            raise ValueError(f"is not JSON: {error}") from None
        checked(recipe)
    except (OSError, ValueError) as error:
        raise ValueError(f"{path}: {getattr(error, 'strerror', None) or error}") from None
    return recipe


def save_recipe(recipe: Recipe, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a recipe as JSON, whole or not at all."""
    from napari_gfc.files import whole_or_nothing

    text = json.dumps(recipe, indent=2, allow_nan=False) + "\n"
    with whole_or_nothing(path, overwrite=overwrite) as temporary:
        temporary.write_text(text, "utf-8")


def as_python(recipe: Recipe) -> str:
    """A script that does what a recipe does, in the current viewer."""
    recipe = upgraded(recipe)
    inputs = [f"{role}=viewer.layers[{name!r}]" for role, name in recipe["inputs"].items()]
    values = [f"{name}={value!r}" for name, value in recipe["parameters"].items()]
    arguments = "".join(f"    {argument},\n" for argument in inputs + values)
    return (
        "import napari\nfrom napari_gfc import layers\n\n"
        "viewer = napari.current_viewer()\n"
        f"result = layers.{recipe['operation']}(\n{arguments})\n"
        "viewer.add_layer(result)\n"
    )
