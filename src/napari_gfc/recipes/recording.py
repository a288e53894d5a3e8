"""Making the recipe of a request, with the history of its inputs."""

import math
import numbers
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import napari_gfc as gfc
from napari_gfc.arrays.indexing import Box
from napari_gfc.messages import Found, report
from napari_gfc.recipes import packing
from napari_gfc.recipes.checksums import fingerprint, matches, sample_box
from napari_gfc.recipes.format import Entry, Recipe, upgraded
from napari_gfc.recipes.history import as_recipe, entries_of, find_or_append, merge_histories
from napari_gfc.requests.inputs import Input, aligned
from napari_gfc.requests.request import Request
from napari_gfc.requests.running import changed_box, with_named_choices

# Hashing a larger image before and after every stroke would slow the brush noticeably.
_LARGEST_HASHED_STROKE_BYTES = 2**22
_INFINITY = 1e100  # JSON has no infinity. As a reach, this gives the same result.


def recipe_of(request: Request, *, trusted: bool = False) -> Recipe:
    """Describe a request and all that went into it. This reads the inputs' pixels.

    If the inputs are `trusted`, their recipes are neither checked nor compared with their pixels.
    """
    entries: list[Entry] = []
    sources: dict[str, int] = {}
    for role, given in request.inputs.items():
        same = [other for other in sources if request.inputs[other].data is given.data]
        if same and request.inputs[same[0]].name == given.name:
            sources[role] = sources[same[0]]
        elif packed := _packed(request, role):
            sources[role] = find_or_append(entries, {"kind": "", "name": given.name} | packed)
        else:
            sources[role] = _add_image(entries, given, request, trusted)
    return as_recipe([*entries, _edit(request, sources)])


def with_result(
    recipe: Recipe, data: Any, found: Found | None = None, *, checksum: bool = True
) -> Recipe:
    """The recipe with its result's fingerprint, which later tells whether that was altered.

    It also gets what a repair has `found`, without the profile, which may be long.
    """
    *history, last = entries_of(recipe)
    if found:
        last = last | {"found": {key: value for key, value in found.items() if key != "profile"}}
    checksum = checksum and gets_checksum(recipe, data)
    return as_recipe([*history, last | {"pixels": fingerprint(data, () if checksum else None)}])


def gets_checksum(recipe: Recipe, data: Any) -> bool:
    """Whether a result like `data` is hashed. Lazy ones are not, nor strokes on large images."""
    if not isinstance(data, np.ndarray):
        return False
    return "region" not in recipe or data.nbytes <= _LARGEST_HASHED_STROKE_BYTES


def with_recorded_masks(request: Request, recipe: Recipe) -> Request:
    """The request with copies of its masks, which further painting cannot change."""
    inputs = dict(request.inputs)
    for role, index in recipe["sources"].items():
        if (entry := recipe["history"][index])["kind"] == "labels":
            inputs[role] = replace(inputs[role], data=packing.unpack(entry))
    return replace(request, inputs=inputs)


def valid_recipe(given: Input) -> Recipe | None:
    """The recipe that an input carries, in today's format, unless it is damaged or too new."""
    try:
        return None if given.recipe is None else upgraded(given.recipe, replayable=False)
    except (TypeError, ValueError) as error:
        report(
            f"The history of {given.name!r} cannot be read, so it counts as an original: {error}."
        )
        return None


def is_unaltered(given: Input, recipe: Recipe) -> bool:
    """Whether an input still has the pixels that its recipe made, as far as can be told."""
    return "pixels" not in recipe or matches(given.data, recipe["pixels"], read=not given.lazy)


def _packed(request: Request, role: str) -> dict[str, Any] | None:
    """The record of an input that users draw or paint, if it fits in a history."""
    given = request.inputs[role]
    if given.kind == "shapes":
        return packing.pack_shapes(given.data, given.ndim)
    declared = request.operation.all_roles[role]
    if declared.finder and _was_found_in(given, request.main):
        return None  # Its step is recorded instead, so that a batch finds each image's own.
    content = declared.content
    is_labels = given.kind == "labels" or content in ("mask", "labels")
    # A lazy mask is read whole in any case. A lazy segmentation may be read only where it shows.
    if not is_labels or given.rgb or (given.lazy and content != "mask"):
        return None
    images = [each for each in request.inputs.values() if each is not given]
    if not packing.is_in_proportion(given.shape, given.data.dtype, images):
        return None
    return packing.pack_labels(given.data)


def _was_found_in(given: Input, image: Input) -> bool:
    """Whether an input was made from this image, and not painted on since."""
    recipe = valid_recipe(given)
    return bool(recipe and image.name in recipe["inputs"].values() and is_unaltered(given, recipe))


def _add_image(entries: list[Entry], given: Input, request: Request, trusted: bool) -> int:
    """Add the steps that made an input, or else the input as an original."""
    original: Entry = {"kind": "original", "name": given.name}
    if recipe := given.recipe if trusted else valid_recipe(given):
        index = merge_histories(entries, entries_of(recipe, given.name))
        if trusted or is_unaltered(given, recipe):
            return index
        report(f"{given.name!r} is not as its last step left it, so a replay starts from it.")
        original["derived_from"] = index
    if given.kind != "shapes":
        box: Box = ()
        if given.lazy:
            whole = tuple(slice(0, length) for length in given.shape)
            box = sample_box(changed_box(request) if given is request.main else whole, given.shape)
        original["pixels"] = fingerprint(given.data, box)
    return find_or_append(entries, original)


def _edit(request: Request, sources: dict[str, int]) -> Entry:
    operation, parameters = request.operation, dict(with_named_choices(request).parameters)
    others = sorted(request.inputs.keys() - operation.required[:1])
    placed = (role for role in others if not operation.all_roles[role].by_index)
    matrices = {role: request.inputs[role].matrix for role in placed}
    if operation.pasted:
        parameters["placement"], matrices = matrices, {}
    elif operation.yields == "picture":  # Its first input need not be its main one.
        matrices = {role: each.matrix for role, each in request.inputs.items()}
    if parameters.get("amount") == 1:
        del parameters["amount"]
    if parameters.get("dtype") is not None:
        from napari_gfc.arrays.dtypes import result_dtype  # It loads torch.

        parameters["dtype"] = result_dtype(parameters["dtype"], np.empty(0)).name
    nodata = parameters.get("nodata")
    if isinstance(nodata, float | np.floating) and not math.isfinite(nodata):
        parameters["nodata"] = "none"  # NaN and infinity are missing in any case.
    entry = {
        "kind": "edit",
        "version": gfc.__version__,
        "operation": operation.name,
        "parameters": plain(parameters),
        "sources": sources,
    }
    moved = {
        role: matrix
        for role, matrix in matrices.items()
        if not np.array_equal(matrix, aligned(len(matrix) - 1, request.main.ndim))
    }
    if moved:
        entry["placement"] = plain(moved)
    if request.from_image:
        entry["from_image"] = plain(request.from_image)
    if request.region is not None:
        entry["region"] = [[int(side.start), int(side.stop)] for side in request.region]
    return entry


def plain(value: Any) -> Any:
    """A value as JSON can hold it."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, Collection) and not isinstance(value, str):
        return [plain(entry) for entry in value]
    if callable(value):
        return {"function": getattr(value, "__qualname__", type(value).__name__)}
    if isinstance(value, numbers.Real) and not isinstance(value, int):
        return math.copysign(_INFINITY, value) if math.isinf(value) else float(value)
    return value
