"""An edit of layers, in three steps: read them, compute on any thread, and make the new layer."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.layers import Layer

from napari_gfc.arrays.indexing import Box
from napari_gfc.catalogue.operation import CHANNEL_ROLES
from napari_gfc.catalogue.parameters import Limits
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.layers.geometry import between, spacing_of
from napari_gfc.layers.reading import as_input, check_type
from napari_gfc.layers.results import ResultTemplate
from napari_gfc.layers.stores import needs_store, stored
from napari_gfc.messages import Found, Progress, recording
from napari_gfc.recipes.findings import FOUND
from napari_gfc.recipes.format import KEY, Recipe
from napari_gfc.recipes.history import renamed
from napari_gfc.recipes.recording import recipe_of, with_recorded_masks, with_result
from napari_gfc.requests.request import Request, request_of
from napari_gfc.requests.running import run, with_named_choices, with_patch

Store = str | os.PathLike[str] | None

EDITED = "edited"
"""The suffix of a layer that takes one edit after another."""

_NO_DATA_MARKER = float(np.finfo(np.float32).max)  # Or its negative, or those of float64.


@dataclass(frozen=True)
class Outcome:
    """What was computed, before it becomes a layer or goes into one."""

    call: "Edit"
    data: Any
    recipe: Recipe
    patch: Box | None = None
    """The box that `data` fills, if it is only a part of the image."""
    found: Found | None = None
    """What a repair found."""

    def whole(self) -> "Outcome":
        """The same outcome, with all of the image's pixels."""
        if self.patch is None:
            return self
        data = with_patch(self.call.request.main.data, self.patch, self.data)
        return replace(self, data=self.call.template.on_grid(data), patch=None)

    def layer(self, suffix: str = "", *, visible: bool = True) -> Layer:
        """A new layer. Its name and its recipe follow what the inputs are called by now.

        The name ends in `suffix`, or by default in the edit's own.
        """
        operation = self.call.request.operation
        recipe = renamed(self.recipe, {role: e.name for role, e in self.call.layers.items()})
        suffix = suffix or (operation.suffix if self.call.request.region is None else EDITED)
        name = with_suffix(recipe["inputs"][operation.required[0]], suffix)
        found = {FOUND: self.found} if self.found else {}
        return self.call.template.layer(self.data, name, {KEY: recipe, **found}, visible=visible)


def with_suffix(name: str, suffix: str) -> str:
    """A result's name. A suffix that the name ends in already is counted, not repeated."""
    if not (again := re.fullmatch(rf"(.* {re.escape(suffix)})(?: (\d{{1,6}}))?", name, re.DOTALL)):
        return f"{name} {suffix}"
    return f"{again[1]} {int(again[2] or 1) + 1}"


class Edit:
    """A request, with the layers that it was read from. Making one reads no pixel.

    Parameters
    ----------
    request : Request
        What to run.
    layers : mapping
        The layers of its inputs, by role, as far as those are layers.
    main : Layer or None
        The layer over which the result will lie.
    """

    draft_pixels: int | None = None
    """If set, a preview leaves out rows and columns until it has at most this many pixels."""

    def __init__(self, request: Request, layers: Mapping[str, Layer], main: Any) -> None:
        self.request, self.layers, self.main = request, layers, main
        self.template = ResultTemplate.of(main, request)

    @property
    def mask_layer(self) -> Layer | None:
        """The layer that says where to edit, if there is one."""
        return self.layers.get(self.request.operation.main_mask or "")

    @property
    def pasted_layer(self) -> Layer | None:
        """The layer that is pasted into the main one, if there is one."""
        return self.layers.get(self.request.operation.pasted or "")

    @property
    def needs_store(self) -> bool:
        return needs_store(self.request)

    def compute(
        self, device: Any = None, progress: Progress = None, store: Store = None
    ) -> Outcome:
        """Record and run the request. This is the slow step, and it touches no layer."""
        recipe = recipe_of(self.request)
        request = with_recorded_masks(self.request, recipe)
        with recording() as found:
            data = run(request, device=device, progress=progress)
        if store is not None:
            noted = with_result(recipe, data, found, checksum=False)
            data = stored(data, store, self.template, noted, progress)
        data = replace(self.template, request=request).on_grid(data, stored=store is not None)
        finest = data[0] if isinstance(data, list) else data
        return Outcome(self, data, with_result(recipe, finest, found), found=found)


class Call(Edit):
    """An operation with its arguments, of which some are layers."""

    def __init__(self, name: str, arguments: Mapping[str, Any]) -> None:
        operation, self.arguments = OPERATIONS[name], arguments
        layers: dict[str, Layer] = {}
        for key, role in operation.roles.items():
            value: Any = arguments.get(key)
            numbers = role.numbers and getattr(value, "ndim", 0) < 2
            if key in operation.required or not (value is None or numbers):
                check_type(role, value)
                layers[key] = value
        main = layers[operation.main_role(layers)]
        layers |= _other_channels(main, arguments.get("channels"))
        inputs = {
            role: as_input(
                layer, None if operation.all_roles[role].by_index else between(main, layer)
            )
            for role, layer in layers.items()
        }
        parameters = {key: value for key, value in arguments.items() if key not in layers}
        parameters.pop("channels", None)
        super().__init__(
            with_layer_defaults(Request(operation, inputs, parameters), main), layers, main
        )

    def with_layers(self, others: Mapping[Layer, Layer]) -> "Call":
        """The same call, with other layers in the place of some."""
        own = self.layers.keys() & self.request.operation.roles.keys()
        changed = {role: others.get(self.layers[role], self.layers[role]) for role in own}
        return Call(self.request.operation.name, {**self.arguments, **changed})


def _other_channels(main: Layer, channels: Sequence[Layer] | None) -> dict[str, Layer]:
    """Read the argument ``channels``. The main layer comes first unless it is among them."""
    every = list(channels or ())
    every = every if main in every else [main, *every]
    if len(every) > len(CHANNEL_ROLES):
        raise ValueError(f"channels has {len(every)} layers; the limit is {len(CHANNEL_ROLES)}")
    others = {role: e for role, e in zip(CHANNEL_ROLES, every, strict=False) if e is not main}
    for role, layer in others.items():
        check_type(CHANNEL_ROLES[role], layer)
    return others


def with_layer_defaults(request: Request, main: Layer | None) -> Request:
    """Apply the parameter ``placement``, and take from the main layer what was left out."""
    operation = request.operation
    given = {key: value for key, value in request.parameters.items() if value is not None}
    if request.parameters.get("nodata", "auto") is None:  # Here `None` is not the default.
        given["nodata"] = "none"
    placed = request_of(operation, request.inputs, given)
    request = replace(request, inputs=placed.inputs, parameters=placed.parameters)
    if main is None:
        return request
    request = with_named_choices(request)
    defaults: dict[str, Any] = {
        name: [float(limit) for limit in main.contrast_limits]
        for name, declared in operation.of_kind(Limits).items()
        if _takes_contrast_limits(request, declared, main)
    }
    if operation.takes("spacing") and "spacing" not in given:
        defaults["spacing"] = spacing_of(main, request.solved)
    defaults = {name: value for name, value in defaults.items() if name not in given}
    chosen = operation.of_kind(Limits) if _has_chosen_limits(request, main) else ()
    read = {name: value for name, value in defaults.items() if name not in chosen}
    return request.with_parameters(**defaults).with_read(**read).with_tagged_nodata()


def _has_chosen_limits(request: Request, main: Layer) -> bool:
    """Whether the user has moved the contrast limits. napari moves a lazy layer's by itself."""
    limits = getattr(main, "contrast_limits", None)
    if limits is None or request.main.lazy:
        return False
    return list(limits) != list(main.contrast_limits_range)


def _takes_contrast_limits(request: Request, declared: Limits, main: Layer) -> bool:
    """Whether a layer's contrast limits are the edit's range. If not, it measures the range."""
    limits = list(getattr(main, "contrast_limits", ()))
    # napari takes a marker of missing data for a limit.
    if not limits or any(abs(limit) >= _NO_DATA_MARKER for limit in limits):
        return False
    if request.operation.has_effect("measures_range", request.parameters):
        return False
    # Limits that nobody has set are the extremes, hot pixels included; but 0..255 for 8 bits.
    are_extremes = limits == list(main.contrast_limits_range) and main.dtype != "uint8"
    return not (declared.robust and are_extremes and not request.main.lazy)


def call(name: str, arguments: dict[str, Any]) -> Any:
    """Run an operation at once."""
    how = {key: arguments.pop(key) for key in ("device", "progress", "store")}
    return Call(name, arguments).compute(**how).layer()
