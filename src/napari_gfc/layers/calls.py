"""An edit of layers, in three steps: read them, compute on any thread, and make the new layer."""

import os
import unicodedata
from collections.abc import Mapping
from typing import Any

from napari.layers import Layer

from napari_gfc.catalogue.parameters import Limits
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.layers.geometry import between, spacing_of
from napari_gfc.layers.reading import as_input, check_type
from napari_gfc.layers.results import ResultTemplate
from napari_gfc.layers.stores import stored
from napari_gfc.recipes.format import (
    KEY,
    Recipe,
    checked,
    load_recipe,
    recipe_of,
    request_of,
    upgraded,
)
from napari_gfc.requests.running import Progress, run

Store = str | os.PathLike[str] | None


class Call:
    """An operation with its arguments, of which some are layers. Making one reads no pixel."""

    def __init__(self, name: str, arguments: Mapping[str, Any]) -> None:
        operation = OPERATIONS[name]
        self.layers: dict[str, Layer] = {}
        for key, role in operation.roles.items():
            value: Any = arguments.get(key)
            numbers = role.numbers and getattr(value, "ndim", 0) < 2
            if key in operation.required or not (value is None or numbers):
                check_type(role, value)
                self.layers[key] = value
        self.main = self.layers.get("shape", self.layers[operation.required[0]])
        inputs = {
            role: as_input(layer, between(self.main, layer)) for role, layer in self.layers.items()
        }
        parameters = {k: v for k, v in arguments.items() if k not in self.layers and v is not None}
        if arguments.get("nodata", "auto") is None:  # Here `None` is not the default.
            parameters["nodata"] = "none"
        request = request_of(operation, inputs, parameters)
        for key in operation.of_kind(Limits).keys() - parameters.keys():
            request = request.with_parameters(**{key: list(map(float, self.main.contrast_limits))})
        if operation.takes("spacing") and "spacing" not in parameters:
            request = request.with_parameters(spacing=spacing_of(self.main, request.solved))
        self.request = request
        self.template = ResultTemplate.of(self.main, request)

    @classmethod
    def from_recipe(cls, recipe: Recipe, viewer: Any) -> "Call":
        """The call that a recipe describes, on the viewer's layers of the same names."""
        operation, recipe = checked(recipe), upgraded(recipe)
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
            data = stored(data, store, self.template, progress)
        return self.template.on_grid(data, stored=store is not None)

    def layer(self, data: Any) -> Layer:
        first = self.layers[self.request.operation.required[0]]
        return self.template.layer(
            data, f"{first.name} {self.request.operation.suffix}", {KEY: self.recipe()}
        )


def _composed(name: str) -> str:
    """Layers are named after files, whose accents macOS keeps as separate characters."""
    return unicodedata.normalize("NFC", name)


def call(name: str, arguments: dict[str, Any]) -> Any:
    """Run an operation at once."""
    how = {key: arguments.pop(key) for key in ("device", "progress", "store")}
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
    device : str or torch.device, optional
        Where to compute. By default the best there is.
    progress : callable, optional
        Called as ``progress(done, total)``. An exception raised in it cancels the work.
    store : path, optional
        A new ``.zarr`` path: the result is computed to it now, and read from it lazily.

    Returns
    -------
    napari.layers.Layer
        The new layer, not yet in the viewer.
    """
    edit = Call.from_recipe(
        load_recipe(recipe) if isinstance(recipe, str | os.PathLike) else recipe, viewer
    )
    return edit.layer(edit.compute(device, progress, store))
