"""A request's parameters, from options or from a recipe."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from napari_gfc.catalogue.parameters import Number, StackAxis
from napari_gfc.files import Picture
from napari_gfc.jobs import axes
from napari_gfc.requests.request import Request, request_of


def from_options(picture: Picture, request: Request) -> Request:
    """Fit options to a file: axes are chosen by their letters, and spacing is the file's."""
    _check_grids(request)
    given, operation = dict(request.parameters), request.operation
    for name, declared in operation.offered.items():
        if isinstance(declared, StackAxis):
            given[name] = axes.stack_axis(picture, given.get(name))
        elif isinstance(declared, Number) and isinstance(given.get(name), str):
            given[name] = _numbers(declared, given[name])
    for name, role in operation.roles.items():
        if role.numbers and role.numbers.name in given:
            if name in request.inputs:
                raise ValueError(f"--{name} and --{role.numbers.name} say the same thing; give one")
            given[name] = given.pop(role.numbers.name)
    solved = "ZYX" if given.pop("volume", False) else "YX"
    given |= axes.axes_parameter(picture, request, solved)
    return _with_dtype(with_file_defaults(picture, replace(request, parameters=given)))


def with_file_defaults(picture: Picture, request: Request) -> Request:
    """Take from the file what the request leaves out."""
    read = {}
    if request.operation.takes("spacing") and "spacing" not in request.parameters:
        letters = "".join(picture.axes[axis] for axis in request.solved)
        read["spacing"] = axes.spacing(picture, letters)
    return request.with_read(**read)


def from_recipe(picture: Picture, request: Request, placed: Collection[str]) -> Request:
    """Fit a recipe's step to a file. The inputs in `placed` are known to lie as they should."""
    if "placement" not in request.parameters:
        _check_grids(request, placed)
    fitted = request_of(request.operation, request.inputs, request.parameters)
    request = replace(request, inputs=fitted.inputs, parameters=fitted.parameters)
    return _with_dtype(axes.adapt_axes(picture, request))


def _check_grids(request: Request, placed: Collection[str] = ()) -> None:
    """Files have no place in a world, so what goes with an image must have its shape."""
    for role, each in request.inputs.items():
        if role in placed or each.kind == "shapes" or request.operation.all_roles[role].by_index:
            continue
        under = (request.pasted or request.main) if each is request.mask else request.main
        if each is not request.pasted and each.shape[-under.ndim :] != under.shape[-each.ndim :]:
            raise ValueError(
                f"{role} {each.name} has shape {each.shape} but {under.name} has shape "
                f"{under.shape}; they must match"
            )


def _numbers(declared: Number, text: str) -> str | float | list[float]:
    if text in declared.words:
        return text
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        kinds = [*declared.words, "numbers with commas between" if declared.several else "a number"]
        raise ValueError(
            f"--{declared.name} is {text!r}; it must be {' or '.join(kinds)}"
        ) from None
    return numbers[0] if len(numbers) == 1 else numbers


def _with_dtype(request: Request) -> Request:
    """The output is planned from ``dtype``, before the edit can check it."""
    if (name := request.parameters.get("dtype")) is None:
        return request
    if not (isinstance(name, str) and np.dtype(np.sctypeDict.get(name, object)).kind in "biuf"):
        raise ValueError(f"dtype is {name!r}; it must be one such as uint16 or float32")
    return request.with_parameters(dtype=np.dtype(name).name)
