"""A recipe as one list of entries, whose last is the recipe's own edit."""

import hashlib
import json
from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any

from napari_gfc.catalogue.operation import Operation
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.recipes.format import FORMAT, Entry, Recipe

_EDIT_KEYS = (
    "version",
    "operation",
    "parameters",
    "from_image",
    "sources",
    "placement",
    "region",
    "pixels",
    "found",
)
_NOT_IN_IDENTITY = ("name", "version", "derived_from", "found", "from_image")


def entries_of(recipe: Recipe, name: str = "result") -> list[Entry]:
    """The history of a checked recipe of today's format, and then its own edit, called `name`.

    An input that the history does not have under its name is an original of which only the name
    is known. That is so for format 1, and where a user has put in the name of another layer.
    """
    entries, sources = list(recipe.get("history", ())), {}
    for role, wanted in recipe["inputs"].items():
        index = recipe.get("sources", {}).get(role)
        if index is None or entries[index]["name"] != wanted:
            index = len(entries)
            entries.append({"kind": "original", "name": wanted})
        sources[role] = index
    own = {key: recipe[key] for key in _EDIT_KEYS if key in recipe}
    return [*entries, {"kind": "edit", "name": name, **own, "sources": sources}]


def as_recipe(entries: Sequence[Entry]) -> Recipe:
    """The recipe of the last entry: the inverse of `entries_of`."""
    *history, last = entries
    own = {key: last[key] for key in _EDIT_KEYS if key in last}
    first: Recipe = {
        key: own.pop(key) for key in ("version", "operation", "parameters") if key in own
    }
    inputs = {role: history[index]["name"] for role, index in last["sources"].items()}
    return {"format": FORMAT, **first, "inputs": inputs, **own, "history": history}


def find_or_append(entries: list[Entry], entry: Entry) -> int:
    """The index of an entry, which is added unless an equal one is there."""
    try:
        return entries.index(entry)
    except ValueError:
        entries.append(entry)
        return len(entries) - 1


def merge_histories(entries: list[Entry], others: Sequence[Entry]) -> int:
    """Add another history to `entries`, sharing what both have. Returns its last entry's index."""
    if entries[: len(others)] == others[: len(entries)]:  # The same, or a continuation.
        entries += others[len(entries) :]
        return len(others) - 1
    places: list[int] = []
    for entry in others:
        places.append(find_or_append(entries, _renumbered(entry, places.__getitem__)))
    return places[-1]


def ancestry(entries: Sequence[Entry], index: int) -> list[Entry]:
    """The history that ends with this entry, without the entries that it does not depend on."""
    needed = {index}
    for each in range(index, -1, -1):
        if each in needed:
            needed.update(entries[each].get("sources", {}).values())
            needed.add(entries[each].get("derived_from", each))
    places = {old: new for new, old in enumerate(sorted(needed))}
    return [_renumbered(entries[old], places.__getitem__) for old in places]


def _renumbered(entry: Entry, place: Callable[[int], int]) -> Entry:
    if entry["kind"] == "edit":
        return entry | {"sources": {role: place(i) for role, i in entry["sources"].items()}}
    if entry["kind"] == "original" and "derived_from" in entry:
        return entry | {"derived_from": place(entry["derived_from"])}
    return entry


def operation_of(edit: Entry) -> Operation:
    """A step's operation, as its parameters make it."""
    return OPERATIONS[edit["operation"]].given(edit["parameters"])


def read_from_image(edit: Entry) -> set[str]:
    """The parameters that were read from a step's image, and that nobody has changed since."""
    read, parameters = edit.get("from_image", {}), edit["parameters"]
    return {name for name in read.keys() & parameters.keys() if parameters[name] == read[name]}


def main_source(edit: Entry) -> int:
    """The index of the input on whose grid an edit's result lies."""
    sources = edit["sources"]
    return sources[OPERATIONS[edit["operation"]].main_role(sources)]


def main_chain(entries: Sequence[Entry]) -> list[int]:
    """The indices of the last entry, its main input, that one's main input, and so on."""
    line = [len(entries) - 1]
    while entries[line[-1]]["kind"] == "edit":
        line.append(main_source(entries[line[-1]]))
    return line


def original_shape(entries: Sequence[Entry]) -> list[int] | None:
    """The shape of the image that the history starts from, if that was recorded."""
    return entries[main_chain(entries)[-1]].get("pixels", {}).get("shape")


def steps_of(recipes: Sequence[Recipe | None]) -> list[Entry]:
    """All steps of an image's recipes, of which each channel may have its own."""
    return [e for recipe in recipes if recipe for e in entries_of(recipe) if e["kind"] == "edit"]


def last_change_of_kind(entries: Sequence[Entry], supplied: Container[int]) -> Operation | None:
    """The last step on the main chain that made a new kind of image, unless it is `supplied`."""
    for index in main_chain(entries)[:-1]:
        if index in supplied:
            break
        if (operation := operation_of(entries[index])).yields != "intensities":
            return operation
    return None


def edit_indices(entries: Sequence[Entry]) -> list[int]:
    """The indices of the steps, in the order in which they were made."""
    return [index for index, entry in enumerate(entries) if entry["kind"] == "edit"]


def identities(entries: Sequence[Entry]) -> list[str]:
    """A digest of each entry. Equal digests mean the same steps on the same originals."""
    digests: list[str] = []
    for entry in entries:
        facts = {key: value for key, value in entry.items() if key not in _NOT_IN_IDENTITY}
        if entry["kind"] == "edit":
            sources = {role: digests[index] for role, index in entry["sources"].items()}
            facts |= {"sources": sources, "pixels": None}
        elif entry["kind"] == "original" and "pixels" not in entry:
            facts["name"] = entry["name"]
        digests.append(hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest())
    return digests


def renamed(recipe: Recipe, names: Mapping[str, str]) -> Recipe:
    """The same recipe, with other names for the inputs in some roles."""
    entries = entries_of(recipe)
    for role, name in names.items():
        index = entries[-1]["sources"][role]
        if entries[index]["name"] != name:
            entries[index] = entries[index] | {"name": name}
    return as_recipe(entries)


def with_separate_entries(recipe: Recipe, roles: Container[str]) -> Recipe:
    """The recipe with separate entries for these roles, where they shared the main input's."""
    *history, last = entries_of(recipe)
    main, sources = main_source(last), dict(last["sources"])
    for role in sources.keys() - OPERATIONS[last["operation"]].required[:1]:
        if role in roles and sources[role] == main:
            sources[role] = len(history)
            history.append({"kind": "original", "name": history[main]["name"]})
    return as_recipe([*history, last | {"sources": sources}])


def last_step_only(recipe: Recipe) -> Recipe:
    """The recipe's own edit, with its main input taken for an original."""
    entries = entries_of(recipe)
    main = main_source(entries[-1])
    entries[main] = {"kind": "original", "name": entries[main]["name"]}
    return as_recipe(ancestry(entries, len(entries) - 1))


def with_settings(recipe: Recipe, index: int, parameters: Mapping[str, Any]) -> Recipe:
    """The same history, but with other parameters for the step at `index`."""
    entries = entries_of(recipe)
    entries[index] = entries[index] | {"parameters": dict(parameters)}
    return as_recipe(entries)


def without_step(recipe: Recipe, index: int) -> Recipe:
    """The same history without a step: what came after it starts from that step's input."""
    entries = entries_of(recipe)
    if operation_of(entries[index]).yields != "intensities":
        raise ValueError("this step makes a new kind of image, so it cannot be left out")
    before, last = main_source(entries[index]), len(entries) - 1
    entries = [_renumbered(entry, lambda i: before if i == index else i) for entry in entries]
    entries = ancestry(entries, before if index == last else last)
    if entries[-1]["kind"] != "edit":
        raise ValueError("this is the only step; undo it, or delete the layer")
    return as_recipe(entries)
