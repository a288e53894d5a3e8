"""An edit's declaration."""

import functools
import pkgutil
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar

from napari_gfc.catalogue.parameters import Choice, Effect, Parameter, Role, Switch
from napari_gfc.catalogue.tools import Tool

_Kind = TypeVar("_Kind", bound=Parameter)

Yields = Literal["intensities", "values", "fractions", "labels", "picture", "cut-out", "correction"]

AS_CORRECTION = Switch(
    help="Give the correction instead of the repaired image, to apply it to others.",
    name="as_correction",
)
"""An option of every repair's layer function, command and recipe."""

CHANNEL_ROLES = {
    name: Role(name=name, by_index=True) for name in (f"channel_{number}" for number in range(64))
}
"""Inputs for the other channels of an image, if each is a layer; see `requests.channels`."""


@dataclass(frozen=True, kw_only=True)
class Operation:
    """All that layer functions, widgets, commands and recipes know of a public function."""

    name: str
    module: str
    summary: str
    suffix: str
    """Added to the main input's name, to name the result."""
    title: str = ""
    """The name of its widget, if it has one."""
    widget: str = ""
    """The widget's class, as ``module:Class``, if it needs more than the declared controls."""
    tools: tuple[Tool, ...] = ()
    """Its buttons in the Editor. An edit with a `title` gets a plain one if it declares none."""
    command: str = ""
    """The name of its command, if it has one."""
    yields: Yields = "intensities"
    """What the result is. "intensities" is the main input, edited. "values" (on their own scale),
    "fractions" (0..1) and "labels" have no channels. "picture" is a new RGB image, and "cut-out"
    the main input's colours as RGBA."""
    repair: str = ""
    """If it is a repair, the word by which `find_correction` knows it."""
    lazy: bool = True
    """Whether it takes dask arrays."""
    volumes: bool = True
    """Whether it can solve three axes together."""
    ignores_fill: bool = False
    """Whether ``nodata="auto"`` also takes the flat areas that stitchers and registration leave."""
    shows_correction: bool = False
    """Whether its widget offers to preview the correction instead of the result."""
    inpaints: bool = False
    """Whether it fills missing pixels under its mask."""
    measures_image: bool = False
    """Whether it reads settings from the whole stack, which a preview must then do too."""
    on_host: bool = False
    """Whether it computes on the CPU, whatever ``device`` is. So may one word of a choice."""
    copies: int = 7
    """Its peak memory, in float copies of what it solves. A command refuses what cannot fit."""
    copies_with: Mapping[str, int] | None = None
    """The same, for settings that need more. A key is the name of an input or an option, which
    counts if it is given and not 0, or ``"name=word"`` for one word of a choice."""
    global_solve: bool = True
    """Whether a lazy run still holds several copies of a whole plane."""
    support: str = ""
    """Names a function of the parameters: how many planes on each side one plane depends on.
    It gives `None` if that may be any plane; the preview then runs lazily."""
    migrate: str = ""
    """Names a function of a format 1 recipe's parameters and its inputs' roles, which returns
    the parameters that give the same pixels today."""
    settle: str = ""
    """Names a function of the parameters, the inputs' roles, the number of solved axes and whether
    the image is RGB, which returns explicit values for defaults that depend on those. A preview
    needs them, because it solves one plane of a volume and finds the edges beforehand."""
    arguments: tuple[Parameter, ...] = ()
    """The function's arguments, in their order."""

    def of_kind(self, kind: type[_Kind]) -> dict[str, _Kind]:
        """The arguments of one kind, by name."""
        return {each.name: each for each in self.arguments if isinstance(each, kind)}

    @functools.cached_property
    def roles(self) -> dict[str, Role]:
        """The arguments that are images."""
        return self.of_kind(Role)

    @functools.cached_property
    def shares_channels(self) -> bool:
        """Whether it is a repair that finds one correction from several channels."""
        return bool(self.repair) and self.takes("shared")

    @functools.cached_property
    def all_roles(self) -> dict[str, Role]:
        """The inputs that a request may have: the `roles`, and any for other channels."""
        return self.roles | CHANNEL_ROLES if self.shares_channels else self.roles

    @functools.cached_property
    def required(self) -> list[str]:
        """The images that must be given. The first is the main one."""
        return [name for name, role in self.roles.items() if role.required and not role.numbers]

    @functools.cached_property
    def main_mask(self) -> str | None:
        """The name of the mask that says where to edit, if there is one."""
        return next((name for name, role in self.roles.items() if role.main_mask), None)

    @functools.cached_property
    def pasted(self) -> str | None:
        """The name of the image that is pasted into the main input, if there is one."""
        return next((name for name, role in self.roles.items() if role.pasted), None)

    @property
    def reads_stack(self) -> bool:
        """Whether the result of one plane may need all the others to be read."""
        finders = (role.finder for role in self.roles.values() if role.finder)
        return bool(self.support) or not all(each.per_plane for each in finders)

    @property
    def widget_path(self) -> str:
        """Its widget's class, as ``module:Class`` within `widgets`."""
        return self.widget or f"plain:{self.name}"

    @functools.cached_property
    def all_tools(self) -> list[Tool]:
        """Its `tools`, with their defaults filled in."""
        tools = self.tools or ([Tool(self.title)] if self.title else [])
        return [
            replace(each, hint=each.hint or self.summary, widget=each.widget or self.widget_path)
            for each in tools
        ]

    def main_role(self, given: Container[str]) -> str:
        """Of the `given` inputs, the one on whose grid the result lies."""
        canvases = (name for name, role in self.roles.items() if role.canvas and name in given)
        return next(canvases, self.required[0])

    def given(self, parameters: Mapping[str, Any]) -> "Operation":
        """The operation as these parameters make it: it may yield a "correction" or a "cut-out"."""
        if self.has_effect("adds_alpha", parameters):
            return replace(self, yields="cut-out", suffix="cut out")
        if not self.repair or not parameters.get(AS_CORRECTION.name):
            return self
        AS_CORRECTION.check(parameters[AS_CORRECTION.name])
        return replace(self, yields="correction", suffix=f"{self.repair} correction")

    def has_effect(self, effect: Effect, parameters: Mapping[str, Any]) -> bool:
        """Whether any choice is set to a word that is declared to have this effect."""
        return any(
            declared == effect and parameters.get(name, choice.default) == word
            for name, choice in self.of_kind(Choice).items()
            for word, declared in (choice.effects or {}).items()
        )

    def computes_on_host(self, parameters: Mapping[str, Any]) -> bool:
        """Whether it leaves a GPU unused with these parameters."""
        return self.on_host or not self.takes("device") or self.has_effect("on_host", parameters)

    def copies_for(self, settings: Mapping[str, Any]) -> list[int]:
        """The entries of `copies_with` that apply to these inputs and parameters."""

        def applies(key: str) -> bool:
            name, _, word = key.partition("=")
            value = settings.get(name)
            return value == word if word else bool(value)

        return [copies for key, copies in (self.copies_with or {}).items() if applies(key)]

    @functools.cached_property
    def options(self) -> dict[str, Parameter]:
        """The other arguments, and the images' extras."""
        extras = [extra for role in self.roles.values() for extra in role.extras]
        if self.repair:
            extras.append(AS_CORRECTION)
        return {e.name: e for e in (*self.arguments, *extras) if not isinstance(e, Role)}

    @functools.cached_property
    def offered(self) -> dict[str, Parameter]:
        """The options that commands and widgets can offer."""
        numbers = [role.numbers for role in self.roles.values() if role.numbers]
        every = (*self.options.values(), *numbers)
        return {each.name: each for each in every if type(each) is not Parameter}

    @functools.cached_property
    def unrecorded(self) -> dict[str, str]:
        """The choices that new recipes always name, and what each means in one that does not."""
        return {name: e.unrecorded for name, e in self.of_kind(Choice).items() if e.unrecorded}

    def takes(self, name: str) -> bool:
        """Whether the function has this argument."""
        return any(each.name == name for each in self.arguments)

    def parameters(self) -> set[str]:
        """The names that a recipe may set."""
        numbers = {name for name, role in self.roles.items() if role.numbers}
        return self.options.keys() - {"device", "progress"} | numbers

    def load(self, name: str = "") -> Callable[..., Any]:
        """Import the function, or another of its module, and with it torch."""
        return pkgutil.resolve_name(f"napari_gfc.{self.module}:{name or self.name}")
