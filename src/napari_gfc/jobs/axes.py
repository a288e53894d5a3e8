"""From the letters of a file's axes to the numbers that an edit takes."""

import warnings
from typing import Any

from napari_gfc.catalogue.parameters import StackAxis
from napari_gfc.files import Picture
from napari_gfc.requests.request import Request


def axes_parameter(picture: Picture, request: Request, letters: str) -> dict[str, Any]:
    """The parameter ``axes``. It is left out for YX, so that the recipe suits grey and RGB."""
    own = picture.axes.rstrip("S")
    if missing := set(letters) - set(own):
        raise ValueError(f"{request.main.name} has the axes {own}, and no {min(missing)} to solve")
    if letters == "YX" and own.endswith(letters):
        return {}
    return {"axes": [own.index(letter) - request.main.data.ndim for letter in letters]}


def stack_axis(picture: Picture, given: str | None) -> int:
    """Read the option ``--axis``. By default it is T, or Z if there is only one time point."""
    own = picture.axes.rstrip("S")
    if not (others := [letter for letter in own if letter not in "YX"]):
        raise ValueError("the image is a single plane; this edit needs a stack")
    names = {letter: letter for letter in others} | {str(own.index(a)): a for a in others}
    defaults = sorted("TZ", key=lambda letter: picture.sizes.get(letter, 1) == 1)
    for name in [given.upper()] if given else defaults:
        if name in names:
            return own.index(names[name])
    raise ValueError(f"the stack has the axes {own}; --axis must be one of {', '.join(names)}")


def spacing(picture: Picture, letters: str) -> list[float]:
    """The step along each axis, in the unit of X. An unknown step is taken to equal X's."""
    width, unit = picture.step("X")
    steps = []
    for step, own in map(picture.step, letters):
        if own != unit:
            import pint  # Not at the top: it is slow to load, and most files have one unit.

            try:
                step = pint.Quantity(step, own).to(unit).magnitude if own and unit else width
            except pint.PintError:
                step = width
        steps.append(abs(float(step)))
    return steps


def adapt_axes(picture: Picture, request: Request) -> Request:
    """Replace a recipe's axis numbers where they point to the wrong axes of this file."""
    letters, parameters = picture.axes[: request.main.data.ndim], request.parameters
    if parameters.get("channel_axis") not in (None, "auto"):
        return request

    def letters_of(*numbers: Any) -> set[str]:
        known = range(-len(letters), len(letters))
        return {letters[n] if isinstance(n, int) and n in known else "?" for n in numbers}

    def replaced(changes: dict[str, Any], used: str) -> Request:
        problem = f"the recipe's axes do not suit {request.main.name}, which has {picture.axes}"
        warnings.warn(f"{problem}; using {used}", stacklevel=1)
        return request.with_parameters(**changes)

    axes = parameters.get("axes")
    if name := next(iter(request.operation.of_kind(StackAxis)), None):
        can_tell = request.main.ndim == 2 or set(letters) & set("TZ")
        given = parameters.get(name)
        if given is None and letters.rstrip("S") == "CYX":
            raise ValueError(
                f"{request.main.name} has the axes CYX, and this edit needs a stack; "
                "if those are no channels, name the axes, as with --axes ZYX"
            )
        if can_tell and not letters_of(given) <= {a for a in "TZ" if picture.sizes.get(a, 1) > 1}:
            axis = stack_axis(picture, None)
            if given is None or letters_of(given) == {letters[axis]}:
                return request.with_parameters(**{name: axis})
            return replaced({name: axis}, letters[axis])
    elif axes is None:
        return request.with_parameters(**axes_parameter(picture, request, "YX"))
    elif isinstance(axes, list) and len(axes) == 3:
        can_tell = "Z" in letters or letters_of(*axes) & set("S?")
        if can_tell and letters_of(*axes) - set("TZ") != set("YX"):
            return replaced(axes_parameter(picture, request, "ZYX"), "ZYX")
    return request
