"""The recipe of a batch: reading it, and telling what else it needs."""

import hashlib
import json
import os
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from napari_gfc.catalogue.operation import AS_CORRECTION, CHANNEL_ROLES
from napari_gfc.catalogue.parameters import Limits, Role, StackAxis
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.files import read_image
from napari_gfc.jobs.others import entry_for, role_for
from napari_gfc.recipes.format import (
    FORMAT,
    Entry,
    Recipe,
    load_recipes,
    recipes_in,
    require_replayable,
    upgraded,
)
from napari_gfc.recipes.history import (
    ancestry,
    as_recipe,
    entries_of,
    main_chain,
    main_source,
    operation_of,
    original_shape,
    read_from_image,
    steps_of,
    with_separate_entries,
)

Recipes = Sequence[Recipe | None]
"""One recipe, or one for each channel, where `None` leaves that channel alone."""

CORRECTION = "correction"
_CORRECT = OPERATIONS["apply_correction"]
_UNMARKED_RELEASES = ("0.1.", "0.2.")  # Their recipes do not say what was read from the image.
_ONLY_RECORDS = ("name", "version", "pixels", "found", "from_image", "derived_from")


class OtherInput(NamedTuple):
    """Something that a recipe takes besides the image. `key` is its word for ``--with``."""

    key: str
    name: str
    role: Role
    required: bool


def read_recipes(
    recipe: Recipe | str | os.PathLike[str], others: Mapping[str, Path]
) -> tuple[Recipes, dict[str, Path]]:
    """The recipes to run, and their other inputs. Refuse what would fail for every image."""
    others, recipes = dict(others), []
    if not isinstance(recipe, str | os.PathLike):
        recipes = recipes_in(recipe)
    elif _is_correction(Path(recipe)):
        others[CORRECTION] = Path(recipe)
        inputs = {"image": "image", CORRECTION: CORRECTION}
        recipes = [
            {"format": FORMAT, "operation": _CORRECT.name, "parameters": {}, "inputs": inputs}
        ]
    else:
        recipes = load_recipes(recipe)
    recipes = [each and with_separate_entries(upgraded(each), others) for each in recipes]
    if CORRECTION in others:
        recipes = [each and _with_one_correction(each) for each in recipes]
    _check_others(recipes, others)
    return recipes, others


def other_inputs(recipes: Recipes, keys: Collection[str] = ()) -> list[OtherInput]:
    """What may be given besides the image, and is not among the `keys` or replaced by them."""
    found: dict[str, OtherInput] = {}
    for entries in map(entries_of, filter(None, recipes)):
        line, given = main_chain(entries), {entry_for(key, entries) for key in keys}
        for index, role in needed_entries(entries, given):
            entry = entries[index]
            is_wanted = entry["kind"] != "edit" or role == CORRECTION
            if is_wanted and index not in {*line, *given, *_other_channels(entries)}:
                key = role if entry_for(role, entries) == index else entry["name"]
                declared = role_for(key, entries)
                required = entry["kind"] == "original" and not _may_be_a_channel(entries, key)
                found.setdefault(key, OtherInput(key, entry["name"], declared, required))
        if _only_repair(entries) is not None and entry_for(CORRECTION, entries) is None:
            found[CORRECTION] = OtherInput(CORRECTION, "", _CORRECT.roles[CORRECTION], False)
    return list(found.values())


def needed_entries(entries: Sequence[Entry], given: Collection[Any]) -> Iterator[tuple[int, str]]:
    """The index and the role of each entry that the last step rests on, down to those `given`."""
    needed = {index: role for role, index in entries[-1]["sources"].items()}
    for index in reversed(range(len(entries) - 1)):
        if index in needed:
            yield index, needed[index]
            if index not in given and entries[index]["kind"] == "edit":
                require_replayable(entries[index], f"the step {entries[index]['name']!r}")
                needed |= {source: role for role, source in entries[index]["sources"].items()}


def needs_a_stack(recipes: Recipes) -> bool:
    """Whether any step compares planes, or solves a volume."""
    return any(
        OPERATIONS[step["operation"]].of_kind(StackAxis) or is_volume(step)
        for step in steps_of(recipes)
    )


def is_volume(step: Entry) -> bool:
    """Whether a step solves three axes together."""
    return isinstance(axes := step["parameters"].get("axes"), list) and len(axes) > 2


def warn_if_unmarked(recipes: Recipes) -> None:
    """Say so if an old recipe may hold the tuned image's range, as if the user had set it."""
    for step in steps_of(recipes):
        is_old = str(step.get("version")).startswith(_UNMARKED_RELEASES)
        has_range = OPERATIONS[step["operation"]].of_kind(Limits).keys() & step["parameters"]
        if is_old and (has_range or is_volume(step)):
            warnings.warn(
                f"a recipe of napari-gfc {step['version']} does not say which numbers were read "
                "from the tuned image, so its range and spacing serve all images",
                stacklevel=1,
            )
            return


def digest(recipes: Recipes, options: Mapping[str, Any], *, as_tuned: bool) -> str:
    """The same text for the same work, whichever image it was tuned on."""

    def essence(entry: Entry) -> Entry:
        kept = {key: value for key, value in entry.items() if key not in _ONLY_RECORDS}
        if entry["kind"] == "edit" and not as_tuned:
            own, parameters = read_from_image(entry), entry["parameters"]
            kept["parameters"] = {k: "own" if k in own else v for k, v in parameters.items()}
        return kept

    work = [
        (list(map(essence, entries)), len(original_shape(entries) or ())) if entries else None
        for entries in (recipe and entries_of(recipe) for recipe in recipes)
    ]
    return hashlib.sha256(json.dumps([work, options], sort_keys=True).encode()).hexdigest()[:16]


def _is_correction(path: Path) -> bool:
    if path.suffix.lower() not in (".tif", ".tiff", ".zarr"):
        return False
    picture = read_image(path, lazy=True)
    parameters = (picture.recipe or {}).get("parameters")
    is_declared = isinstance(parameters, dict) and parameters.get(AS_CORRECTION.name)
    return bool(is_declared or (picture.recipe is None and "found" in (picture.viewer or {})))


def _only_repair(entries: Sequence[Entry]) -> int | None:
    """The index of the step that repairs the image, if there is exactly one."""
    steps = ((index, operation_of(entries[index])) for index in main_chain(entries)[:-1])
    repairs = [index for index, each in steps if each.repair and each.yields == "intensities"]
    return repairs[0] if len(repairs) == 1 else None


def _with_one_correction(recipe: Recipe) -> Recipe:
    """The recipe with a given correction applied, where it would find one in each image."""
    entries = entries_of(recipe)
    if entry_for(CORRECTION, entries) is not None or (index := _only_repair(entries)) is None:
        return recipe
    # The correction takes a new first entry, so every index grows by one.
    entries = [
        e | {"sources": {role: i + 1 for role, i in e["sources"].items()}}
        if e["kind"] == "edit"
        else {key: value for key, value in e.items() if key != "derived_from"}
        for e in entries
    ]
    repair, kept = entries[index], _CORRECT.options.keys() - {"axes"}
    entries[index] = repair | {
        "operation": _CORRECT.name,
        "parameters": {key: value for key, value in repair["parameters"].items() if key in kept},
        "sources": {"image": main_source(repair), CORRECTION: 0},
        "placement": {},
    }
    entries = [{"kind": "original", "name": CORRECTION}, *entries]
    return as_recipe(ancestry(entries, len(entries) - 1))


def _other_channels(entries: Sequence[Entry]) -> set[int]:
    """The originals of the other channels that a repair shared with."""
    return {
        main_chain(entries[: index + 1])[-1]
        for entry in entries
        for role, index in entry.get("sources", {}).items()
        if role in CHANNEL_ROLES
    }


def _may_be_a_channel(entries: Sequence[Entry], key: str) -> bool:
    """Whether an original may be another channel of the image, as a guide for its edges is."""
    shape = entries[entry_for(key, entries) or 0].get("pixels", {}).get("shape")
    role = role_for(key, entries)
    is_guide = not (role.pasted or role.by_index)
    return is_guide and shape is not None and shape == original_shape(entries)


def _check_others(recipes: Recipes, keys: Collection[str]) -> None:
    histories = [entries_of(recipe) for recipe in recipes if recipe]
    for entries in histories:
        if any(operation_of(entries[i]).yields == "picture" for i in main_chain(entries)[:-1]):
            raise ValueError("the recipe's input is a Shapes layer; replay it in napari")
    for key in keys:
        if all(entry_for(key, each) in (None, *main_chain(each)) for each in histories):
            known = " or ".join(f"--with {each.key}=FILE" for each in other_inputs(recipes))
            raise ValueError(f"this recipe has no input {key!r}; it takes {known or 'no --with'}")
    if missing := [each for each in other_inputs(recipes, keys) if each.required]:
        options = " ".join(f"--with {each.key}=FILE" for each in missing)
        raise ValueError(f"this recipe needs {options}; a folder gives each image its own")
