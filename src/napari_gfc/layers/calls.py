"""An edit of layers, in three steps: read them, compute on any thread, and make the new layer."""

import os
import unicodedata
from collections.abc import Mapping
from typing import Any

from napari.layers import Layer

from napari_gfc.layers.geometry import between, spacing_of
from napari_gfc.layers.reading import as_input, check_type
from napari_gfc.layers.results import Inheritance
from napari_gfc.layers.stores import stored
from napari_gfc.recipes.format import KEY, Recipe, checked, load_recipe, recipe_of, request_of
from napari_gfc.recipes.operations import OPERATIONS
from napari_gfc.recipes.running import Progress, run

Store = str | os.PathLike[str] | None


class Call:
    """An operation with its arguments, of which some are layers. Making one reads no pixel."""

    def __init__(self, name: str, arguments: Mapping[str, Any]) -> None:
        operation = OPERATIONS[name]
        self.layers: dict[str, Layer] = {}
        for role in operation.roles:
            value: Any = arguments.get(role)
            numbers = role in ("tiles", "shape") and getattr(value, "ndim", 0) < 2
            if role in operation.required or not (value is None or numbers):
                check_type(role, value)
                self.layers[role] = value
        self.main = self.layers.get("shape", self.layers[operation.required[0]])
        inputs = {
            role: as_input(layer, between(self.main, layer)) for role, layer in self.layers.items()
        }
        parameters = {k: v for k, v in arguments.items() if k not in self.layers and v is not None}
        request = request_of(operation, inputs, parameters)
        if operation.ranged and "value_range" not in parameters:
            request = request.with_parameters(
                value_range=[float(x) for x in self.main.contrast_limits]
            )
        if operation.spaced and "spacing" not in parameters:
            request = request.with_parameters(spacing=spacing_of(self.main, request.solved))
        self.request = request
        self.inheritance = Inheritance.of(self.main, request)

    @classmethod
    def from_recipe(cls, recipe: Recipe, viewer: Any) -> "Call":
        """The call that a recipe describes, on the viewer's layers of the same names."""
        operation = checked(recipe)
        layers = {_composed(layer.name): layer for layer in viewer.layers}
        layers |= {layer.name: layer for layer in viewer.layers}
        inputs = {}
        for role, name in recipe["inputs"].items():
            inputs[role] = layers.get(name, layers.get(_composed(name)))
            if inputs[role] is None:
                raise ValueError(f"the recipe's {role} is {name!r}, and no layer has that name")
        return cls(operation.name, {**recipe["parameters"], **inputs})

    def recipe(self) -> Recipe:
        return recipe_of(self.request, {role: layer.name for role, layer in self.layers.items()})

    def compute(self, device: Any = None, progress: Progress = None, store: Store = None) -> Any:
        """The result's data. This is the slow step, and it touches no layer."""
        data = run(self.request, device=device, progress=progress)
        if store is not None:
            data = stored(data, store, self.inheritance, progress)
        return self.inheritance.on_grid(data, stored=store is not None)

    def layer(self, data: Any) -> Layer:
        first = self.layers[self.request.operation.required[0]]
        return self.inheritance.layer(
            data, f"{first.name} {self.request.operation.suffix}", {KEY: self.recipe()}
        )


def _composed(name: str) -> str:
    """Layers are named after files, whose accents macOS keeps as separate characters."""
    return unicodedata.normalize("NFC", name)


def call(name: str, arguments: dict[str, Any]) -> Any:
    """Run an operation at once. Further keywords may be nested under "options"."""
    arguments = {**arguments.pop("options", {}), **arguments}
    how = {key: arguments.pop(key, None) for key in ("device", "progress", "store")}
    operation = OPERATIONS[name]
    if unknown := arguments.keys() - operation.parameters() - set(operation.roles):
        raise TypeError(f"{name}() got an unexpected keyword argument {min(unknown)!r}")
    edit = Call(name, arguments)
    return edit.layer(edit.compute(**how))


def replay(
    recipe: Recipe | str | os.PathLike[str],
    viewer: Any,
    *,
    device: Any = None,
    progress: Progress = None,
    store: Store = None,
) -> Layer:
    """Run a recipe again.

    Parameters
    ----------
    recipe : dict or path
        A result's ``metadata["napari_gfc"]``, or a file that `save_recipe` wrote.
    viewer : napari.Viewer or ViewerModel
        Holds the inputs, under the names that the recipe gives.
    device, progress, store
        As for every edit.

    Returns
    -------
    napari.layers.Layer
        The new layer, not yet in the viewer.
    """
    edit = Call.from_recipe(
        load_recipe(recipe) if isinstance(recipe, str | os.PathLike) else recipe, viewer
    )
    return edit.layer(edit.compute(device, progress, store))
