"""Replaying a history: finding what it starts from, and running the steps that are missing."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.messages import Progress, listening, recording, report
from napari_gfc.recipes import packing
from napari_gfc.recipes.checksums import matches
from napari_gfc.recipes.format import Entry, require_replayable
from napari_gfc.recipes.history import entries_of, identities, main_source, read_from_image
from napari_gfc.recipes.recording import is_unaltered, recipe_of, valid_recipe, with_result
from napari_gfc.requests.colours import result_encoding
from napari_gfc.requests.inputs import Input, aligned
from napari_gfc.requests.request import Request, with_placement
from napari_gfc.requests.running import run, run_region


class MissingInputError(ValueError):
    """An image that a history starts from was not supplied."""

    def __init__(self, role: str, name: str) -> None:
        super().__init__(f"the recipe's {role} is {name!r}, and no layer has that name")
        self.role, self.name = role, name


class Matcher:
    """Matches the available images to the entries of a history.

    Parameters
    ----------
    entries : sequence of dict
        As `entries_of` gives them.
    names : sequence of str
        The names of the available images. An image's number is its index in this list.
    read : callable
        Gives the image of a number.
    by_name : bool
        Whether a name is enough. Otherwise masks always come from the history, and a result
        stands for a step only if it was made by that very step.

    Attributes
    ----------
    doubts : list of str
        A warning for each chosen image whose pixels differ from those of the recorded original.
    """

    def __init__(
        self,
        entries: Sequence[Entry],
        names: Sequence[str],
        read: Callable[[int], Input],
        *,
        by_name: bool,
    ) -> None:
        self._entries, self._names, self._read, self._by_name = entries, names, read, by_name
        self._identities = identities(entries)
        self._uses_of_name = Counter(entry["name"] for entry in entries[:-1])
        self._made_by: dict[int, str | None] = {}
        self.mismatches: list[str] = []

    def choose(self, given: Mapping[int, int] | None = None) -> dict[int, int]:
        """For each entry that need not be rebuilt, the number of the image that stands for it.

        `given` are those that the caller has chosen.
        """
        entries, last = self._entries, len(self._entries) - 1
        chosen, needed = {}, {index: role for role, index in entries[last]["sources"].items()}
        for index in range(last - 1, -1, -1):
            if index not in needed:
                continue
            entry, number = entries[index], (given or {}).get(index)
            if (number := self._find(index) if number is None else number) is not None:
                chosen[index] = number
                self._compare(index, number)
            elif entry["kind"] == "original":
                raise MissingInputError(needed[index], entry["name"])
            elif entry["kind"] == "edit":
                require_replayable(entry, f"the step {entry['name']!r}")
                needed |= {source: role for role, source in entry["sources"].items()}
        return chosen

    def is_same(self, index: int, number: int) -> bool:
        """Whether an image is the very one that an entry recorded."""
        entry, given = self._entries[index], self._read(number)
        if entry["kind"] == "edit":
            return self._identity(number) == self._identities[index]
        is_image = given.kind != "shapes"
        return is_image and "pixels" in entry and matches(given.data, entry["pixels"])

    def _find(self, index: int) -> int | None:
        entry, named = self._entries[index], self._named(index)
        if entry["kind"] in ("labels", "shapes"):  # The layer may have been painted on since.
            is_last_input = index in self._entries[-1]["sources"].values()
            return named if self._by_name and is_last_input else None
        if entry["kind"] == "original" and "pixels" not in entry:
            return named
        is_unique = self._uses_of_name[entry["name"]] == 1
        if named is not None and self._by_name and is_unique:
            return named
        order = sorted(range(len(self._names)), key=lambda number: number != named)
        same = next((number for number in order if self.is_same(index, number)), None)
        return named if same is None and entry["kind"] == "original" else same

    def _named(self, index: int) -> int | None:
        """The image of an entry's name, unless that is the result of this very history."""
        name = self._entries[index]["name"]
        # Layers are named after files, whose accents macOS keeps as separate characters.
        for spell in (str, lambda text: unicodedata.normalize("NFC", text)):
            for number, own in enumerate(self._names):
                if spell(own) == spell(name):
                    return None if self._identity(number) == self._identities[-1] else number
        return None

    def _identity(self, number: int) -> str | None:
        if number not in self._made_by:
            given = self._read(number)
            recipe = valid_recipe(given)
            self._made_by[number] = None
            if recipe and "sources" in recipe and is_unaltered(given, recipe):
                self._made_by[number] = identities(entries_of(recipe))[-1]
        return self._made_by[number]

    def _compare(self, index: int, number: int) -> None:
        entry, name = self._entries[index], self._read(number).name
        if entry["kind"] == "original" and "pixels" in entry and not self.is_same(index, number):
            self.mismatches.append(
                f"{name!r} is not the original that this recipe was made from: "
                f"its pixels differ from those of {entry['name']!r} at that time"
            )
        elif entry["kind"] == "edit" and not self.is_same(index, number):
            report(f"{name!r} was used as it is, though the recorded steps did not make it.")


def last_request(
    entries: Sequence[Entry],
    supplied: Mapping[int, Input],
    prepare: Callable[[Request, Entry], Request],
    *,
    device: Any = None,
    progress: Progress = None,
    quiet: bool = True,
) -> Request:
    """Run the earlier steps that are needed, and return the request of the last one.

    Parameters
    ----------
    entries : sequence of dict
        As `entries_of` gives them.
    supplied : mapping
        The images that stand for some entries, by index. They are not changed.
    prepare : callable
        Completes each request: it places the inputs, and adds what depends on where they are from.
    device, progress
        As the edits take them. Progress counts steps.
    quiet : bool
        Whether to hold back what the steps report, as that was shown when they were made.
    """
    last, uses, steps = len(entries) - 1, Counter[int](), []
    for index in range(last, -1, -1):
        is_missing = uses[index] and index not in supplied and entries[index]["kind"] == "edit"
        if index == last or is_missing:
            steps.append(index)
            uses.update(set(entries[index]["sources"].values()))
    made = dict(supplied)
    for done, index in enumerate(reversed(steps[1:])):
        if progress:
            progress(done, len(steps))
        entry = entries[index]
        request = prepare(_request(entries, index, made), entry)
        sources = set(entry["sources"].values())
        # Checking a history at each of its own steps would take time with the square of them.
        recipe = recipe_of(request, trusted=not sources & supplied.keys())
        uses.subtract(sources)
        made = {each: given for each, given in made.items() if uses[each]}
        main, data = main_source(entry), request.main.data
        is_heard = not quiet and request.region is None
        with nullcontext() if is_heard else listening(), recording() as found:
            if request.region is None:
                data = run(request, device=device)
            else:  # A stroke goes into its input, unless that is the caller's or is needed again.
                patch = run_region(request, device=device)
                data = data.copy() if main in supplied or main in made else data
                data[request.region] = patch
        yields = request.operation.yields
        if yields in ("fractions", "labels"):
            data = request.on_all_axes(data)
        rgb = yields in ("intensities", "correction") and request.main.rgb
        rgb |= yields in ("picture", "cut-out")
        kind = "labels" if yields == "labels" else "image"
        ndim = data.ndim - 1 if rgb else data.ndim
        matrix = np.eye(ndim + 1)
        nodata = request.main.nodata if yields == "intensities" else None
        channels = request.main.channel_axis if yields == "intensities" else None
        tiles = request.main.tiles if yields == "intensities" else None
        encoding = result_encoding(request) if yields in ("intensities", "cut-out") else None
        recipe = with_result(recipe, data, found)
        made[index] = Input(
            entry["name"], kind, data, matrix, rgb, recipe, nodata, channels, tiles, encoding
        )
    return prepare(_request(entries, last, made), entries[last])


def _request(entries: Sequence[Entry], index: int, made: Mapping[int, Input]) -> Request:
    """The request of a step, with its inputs aligned."""
    entry = entries[index]
    given = {i: made[i] for i in entry["sources"].values() if i in made}
    for source in set(entry["sources"].values()) - given.keys():
        _require_proportion(entries[source], given.values())
        given[source] = recorded_input(entries[source])
    operation, main = OPERATIONS[entry["operation"]], given[main_source(entry)]
    inputs = {}
    for role, source in entry["sources"].items():
        each = given[source]
        if operation.all_roles[role].by_index:
            inputs[role] = each
            continue
        if each.ndim > main.ndim:
            raise ValueError(
                f"{each.name!r} has {each.ndim} axes but {main.name!r} has {main.ndim}; "
                "it can have no more"
            )
        inputs[role] = replace(each, matrix=aligned(each.ndim, main.ndim))
    region = None
    if "region" in entry:
        if len(entry["region"]) != main.ndim or not packing.is_box(entry["region"], main.shape):
            raise ValueError(
                f"a stroke of the recipe lies outside {main.name!r}, which has shape {main.shape}"
            )
        region = tuple(slice(*side) for side in entry["region"])
    parameters = dict(entry["parameters"])
    read = {name: parameters[name] for name in sorted(read_from_image(entry))}
    return Request(operation, inputs, parameters, region, read)


def _require_proportion(entry: Entry, images: Iterable[Input]) -> None:
    if entry["kind"] != "labels":
        return
    if not packing.is_in_proportion(entry["shape"], entry["dtype"], images):
        raise ValueError(
            f"the recipe's mask {entry['name']!r} has shape {tuple(entry['shape'])}, far larger "
            "than the image; replay the recipe on an image of that size, or with another mask"
        )


def recorded_input(entry: Entry) -> Input:
    """The labels or shapes that an entry holds."""
    ndim = entry["ndim"] if entry["kind"] == "shapes" else len(entry["shape"])
    return Input(entry["name"], entry["kind"], packing.unpack(entry), np.eye(ndim + 1))


def as_recorded(request: Request, entry: Entry, roles: Collection[str]) -> Request:
    """The request with the inputs in `roles` placed as they were when the step was made."""
    matrices = {role: rows for role, rows in entry.get("placement", {}).items() if role in roles}
    return replace(request, inputs=with_placement(request.inputs, matrices))
