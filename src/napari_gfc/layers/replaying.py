"""Replaying a recipe on the layers of a viewer."""

import functools
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer, Shapes

from napari_gfc.layers.calls import Edit, Outcome, Store, with_layer_defaults
from napari_gfc.layers.geometry import between, placement_of, to_world
from napari_gfc.layers.originals import in_words
from napari_gfc.layers.placing import TEMPORARY
from napari_gfc.layers.reading import as_input, check_type
from napari_gfc.layers.results import ResultTemplate
from napari_gfc.layers.stores import needs_store
from napari_gfc.messages import Progress
from napari_gfc.recipes.format import Entry, Recipe, check_recipe, load_recipe, upgraded
from napari_gfc.recipes.history import entries_of, last_change_of_kind, main_chain, main_source
from napari_gfc.recipes.replaying import (
    Matcher,
    MissingInputError,
    as_recorded,
    last_request,
    recorded_input,
)
from napari_gfc.requests.request import Request


class Replay:
    """A recipe, and the layers that it may start from. Making one reads no pixel.

    If it is not `by_name`, only the originals are taken from the layers, and the results that the
    recorded steps themselves made.
    """

    def __init__(self, recipe: Recipe, layers: Iterable[Layer], *, by_name: bool = True) -> None:
        self._operation, self._recipe, self._by_name = check_recipe(recipe), recipe, by_name
        self._layers = [
            layer
            for layer in layers
            if isinstance(layer, Image | Labels | Shapes) and TEMPORARY not in layer.metadata
        ]

    @property
    def needs_store(self) -> bool:
        """Whether the last step needs a store, judged by its nearest ancestor among the layers."""
        entries, named = entries_of(self._recipe), {layer.name: layer for layer in self._layers}
        for index in main_chain(entries)[1:]:
            if isinstance(layer := named.get(entries[index]["name"]), Image):
                inputs = dict.fromkeys(self._recipe["inputs"], as_input(layer))
                return needs_store(Request(self._operation, inputs, self._recipe["parameters"]))
        return False

    def last_step(self, device: Any = None, progress: Progress = None) -> Edit:
        """Rebuild the inputs that no layer stands for, and return the edit that remains."""
        entries = entries_of(upgraded(self._recipe))
        read = functools.cache(lambda number: as_input(self._layers[number]))
        names = [layer.name for layer in self._layers]
        matcher = Matcher(entries, names, read, by_name=self._by_name)
        try:
            chosen = matcher.choose()
        except MissingInputError as error:
            if self._by_name:
                raise
            wanted = in_words(next(each for each in entries if each["name"] == error.name))
            raise ValueError(f"To change these steps, open the original of {wanted}.") from None
        for mismatch in matcher.mismatches:
            warnings.warn(mismatch, stacklevel=1)
        found = {index: self._layers[number] for index, number in chosen.items()}
        grids = dict(found)  # The layer on whose grid each entry lies.
        for index, entry in enumerate(entries):
            if entry["kind"] == "edit" and index not in grids and main_source(entry) in grids:
                grids[index] = grids[main_source(entry)]

        def prepare(request: Request, entry: Entry) -> Request:
            main, inputs = grids.get(main_source(entry)), dict(request.inputs)
            recorded = set(inputs)
            for role, index in entry["sources"].items():
                if (layer := found.get(index)) is None:
                    continue
                check_type(declared := request.operation.all_roles[role], layer)
                if declared.by_index:
                    continue
                only_named = entries[index]["kind"] == "original" and "pixels" not in entries[index]
                if main is not None and (only_named or (self._by_name and entry is entries[-1])):
                    inputs[role] = replace(inputs[role], matrix=between(main, layer))
                    recorded.remove(role)
            return with_layer_defaults(
                as_recorded(replace(request, inputs=inputs), entry, recorded), main
            )

        supplied = {index: read(number) for index, number in chosen.items()}
        request = last_request(entries, supplied, prepare, device=device, progress=progress)
        sources = entries[-1]["sources"]
        layers = {role: found[index] for role, index in sources.items() if index in found}
        edit = Edit(request, layers, grids.get(len(entries) - 1))
        if operation := last_change_of_kind(entries, found):
            edit.template = ResultTemplate.of(edit.main, request, yields=operation.yields)
        return edit

    def compute(
        self, device: Any = None, progress: Progress = None, store: Store = None
    ) -> Outcome:
        """Run the steps. This is slow, and changes no layer."""
        return self.last_step(device, progress).compute(device, progress, store)


def replay(
    recipe: Recipe | str | os.PathLike[str],
    viewer: Any,
    *,
    device: Any = None,
    progress: Progress = None,
    store: Store = None,
) -> Layer:
    """Run a recipe again.

    An input is the viewer's layer of the recorded name. Where there is none, it is rebuilt from
    the recipe's history, so the original images are enough. Those are also found under other
    names, by their checksums.

    Parameters
    ----------
    recipe : dict or path
        A result's ``metadata["napari_gfc"]``, or a file that `load_recipe` reads.
    viewer : napari.Viewer or ViewerModel
        Holds the inputs, or the original images. It is not changed.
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

    Warns
    -----
    UserWarning
        If an original image is not the one that the recipe was made from.
    """
    content = load_recipe(recipe) if isinstance(recipe, str | os.PathLike) else recipe
    return Replay(content, viewer.layers).compute(device, progress, store).layer()


def recorded_layer(
    entry: Mapping[str, Any], over: Layer | None = None, placement: Any = None
) -> Labels | Shapes:
    """Make a layer of a mask or of shapes that a history holds. Scripts from `as_python` use it.

    Parameters
    ----------
    entry : dict
        An entry of a recipe's ``history`` whose ``kind`` is "labels" or "shapes".
    over : Layer, optional
        The layer on whose last axes it is to lie.
    placement : array, optional
        The homogeneous matrix from that layer's indices to its own, if they differ.

    Returns
    -------
    Labels or Shapes
        A new layer, not yet in a viewer.
    """
    if (kind := entry.get("kind")) not in ("labels", "shapes"):
        raise ValueError(f"the entry's kind is {kind!r}; it must be 'labels' or 'shapes'")
    given = recorded_input(dict(entry))
    keywords = {} if over is None else placement_of(over, ndim=given.ndim)
    if over is not None and placement is not None:
        last = slice(-given.ndim - 1, None)
        affine = to_world(over)[last, last] @ np.linalg.inv(np.array(placement, float)[:, last])
        keywords = {"affine": affine, "units": keywords["units"]}
    if kind == "labels":
        return Labels(given.data, name=given.name, **keywords)
    shapes = Shapes(ndim=given.ndim, name=given.name, **keywords)
    if given.data:
        types, vertices, widths, edges, faces = map(list, zip(*given.data, strict=True))
        colours = {"edge_color": np.array(edges), "face_color": np.array(faces)}
        shapes.add(vertices, shape_type=types, edge_width=widths, **colours)
    return shapes


def step_preview(step: Edit, layer: Layer, changes: Mapping[str, Any]) -> Edit:
    """An earlier step with changed parameters, to be shown in the place of a later result."""
    request = with_layer_defaults(step.request.with_parameters(**changes), None)
    same_grid = request.main.shape == tuple(layer.level_shapes[0][: layer.ndim])
    if request.operation.yields == "labels" or not (same_grid or request.main.kind == "shapes"):
        raise ValueError(f"This step makes nothing that could show in the place of {layer.name!r}.")
    shown = Edit(request, {}, layer)
    shown.template = replace(shown.template, levels=[])  # Those are the later result's.
    return shown
