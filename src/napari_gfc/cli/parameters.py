"""A request's parameters, from options or from a recipe, given what a file says of its axes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from napari_gfc.cli.jobs import Prepare
from napari_gfc.cli.pictures import check_grids
from napari_gfc.files import Picture
from napari_gfc.recipes.format import request_of
from napari_gfc.recipes.request import Request


def from_options(options: Mapping[str, Any]) -> Prepare:
    """Axes are chosen by their names, and spacing is the file's."""

    def prepare(picture: Picture, request: Request) -> Request:
        check_grids(request)
        given, axes = dict(options), picture.axes.rstrip("S")
        for name in ("offset", "gain", "pitch"):
            if isinstance(given.get(name), str):
                given[name] = _numbers(name, given[name])
        if "pitch" in given:
            if "tiles" in request.inputs:
                raise ValueError("--tiles and --pitch both say where the tiles are; give one")
            given["tiles"] = given.pop("pitch")
        if request.operation.name == "deflicker":
            given["axis"] = _stack_axis(given.get("axis"), axes)
        solved = "ZYX" if given.pop("volume", False) else "YX"
        if not set(solved) <= set(axes):
            raise ValueError(
                f"--volume needs a Z axis, but {request.main.name} has the axes {axes}"
            )
        given["axes"] = [axes.index(letter) - request.main.data.ndim for letter in solved]
        given["spacing"] = _spacing(picture, solved)
        if "dtype" in given:
            given["dtype"] = _dtype(given["dtype"])
        return replace(request, parameters=given)

    return prepare


def from_recipe(parameters: Mapping[str, Any]) -> Prepare:
    """The recipe's own. If its axes fall on a file's channels, they are counted without those."""

    def prepare(picture: Picture, request: Request) -> Request:
        if "placement" not in parameters:
            check_grids(request)
        request = request_of(request.operation, request.inputs, parameters)
        if "C" in picture.axes and picture.axes.index("C") in request.solved:
            others = [a for a in range(request.main.data.ndim) if picture.axes[a] != "C"]
            axes = parameters.get("axes") or [-2 - request.main.rgb, -1 - request.main.rgb]
            if max(map(abs, axes)) > len(others):
                raise ValueError(
                    f"the recipe solves {len(axes)} axes, but the file has {picture.axes}"
                )
            request = request.with_parameters(axes=[others[axis] for axis in axes])
        return request

    return prepare


def _numbers(name: str, text: str) -> float | list[float]:
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"--{name} is {text!r}; it must be numbers with commas between") from None
    return numbers[0] if len(numbers) == 1 else numbers


def _dtype(name: str) -> str:
    try:
        return np.dtype(name).name
    except TypeError:
        raise ValueError(f"--dtype is {name!r}; it must be one such as uint16 or float32") from None


def _stack_axis(given: str | None, axes: str) -> int:
    if given is not None and given.removeprefix("-").isdecimal():
        return int(given)
    for letter in [given.upper()] if given else "TZ":
        if letter in set(axes) - set("YX"):
            return axes.index(letter)
    raise ValueError(f"the stack has the axes {axes}; --axis must name one that is not Y or X")


def _spacing(picture: Picture, letters: str) -> list[float]:
    """In the unit of X. A step of unknown size is taken for the size of X."""
    import pint

    width, unit = picture.step("X")
    steps = []
    for step, own in map(picture.step, letters):
        if own != unit:
            try:
                step = pint.Quantity(step, own).to(unit).magnitude if own and unit else width
            except pint.PintError:
                step = width
        steps.append(abs(float(step)))
    return steps
