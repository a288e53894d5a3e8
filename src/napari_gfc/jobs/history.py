"""Replaying a whole history on a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from napari_gfc import files
from napari_gfc.catalogue.operation import CHANNEL_ROLES
from napari_gfc.catalogue.parameters import Role
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.files import Picture
from napari_gfc.files.picture import moved_axis
from napari_gfc.jobs import editing
from napari_gfc.jobs.memory import check_in_memory, check_streamed
from napari_gfc.jobs.others import entry_for, role_for
from napari_gfc.jobs.parameters import from_recipe
from napari_gfc.jobs.pictures import as_inputs, load_picture, result_picture
from napari_gfc.jobs.setup import Setup
from napari_gfc.messages import Progress
from napari_gfc.recipes.checksums import matches
from napari_gfc.recipes.format import Entry, Recipe
from napari_gfc.recipes.history import (
    entries_of,
    last_change_of_kind,
    main_chain,
    main_source,
    original_shape,
    steps_of,
)
from napari_gfc.recipes.recording import recipe_of, valid_recipe, with_result
from napari_gfc.recipes.replaying import Matcher, MissingInputError, as_recorded, last_request
from napari_gfc.requests.channels import own_number
from napari_gfc.requests.inputs import Input
from napari_gfc.requests.request import Request

_MAIN = ""  # The key of the file to edit, among those that --with names.
_SMALL_FILE_BYTES = 2**22  # Reading such a file takes little longer than opening it lazily.


def replay_history(
    recipes: Sequence[Recipe | None],
    path: Path,
    others: Mapping[str, Path],
    output: Path,
    setup: Setup,
    progress: Progress = None,
) -> list[str]:
    """Run one history on a file, or one for each of its channels, where `None` leaves it alone.

    `others` has further files, each for a role of the last step or for a name in the history.
    Returns a warning for each file that differs from the recorded original.
    """
    replay = FileReplay.open(recipes, path, others, output, setup)
    replay.check_writable(output)
    result, mismatches = replay.loaded().run(progress)
    editing.write(output, result, setup, progress)
    return mismatches


@dataclass(frozen=True)
class FileReplay:
    """A file, with the histories of its channels and the other files that those need."""

    recipes: Sequence[Recipe | None]
    pictures: Mapping[str, Picture]
    paths: Mapping[str, Path]
    setup: Setup
    streamed: bool

    quiet: ClassVar[bool] = True
    """Whether to hold back what the steps before the last report."""

    @classmethod
    def open(
        cls,
        recipes: Sequence[Recipe | None],
        path: Path,
        others: Mapping[str, Path],
        output: Path,
        setup: Setup,
    ) -> Self:
        """Open the files, and refuse an `output` that would change an input."""
        paths = {_MAIN: path, **others}
        operations = [OPERATIONS[step["operation"]] for step in steps_of(recipes)]
        streamed = editing.is_streamed(operations, path, setup)
        entries = entries_of(next(filter(None, recipes)))
        roles = {_MAIN: Role(), **{key: role_for(key, entries) for key in others}}
        is_small = path.is_file() and path.stat().st_size <= _SMALL_FILE_BYTES
        pictures = editing.open_inputs(paths, roles, output, setup, lazy=streamed or not is_small)
        return cls(recipes, pictures, paths, setup, streamed)

    @property
    def picture(self) -> Picture:
        """The file to edit."""
        return self.pictures[_MAIN]

    def check_writable(self, output: Path) -> None:
        """Refuse an output that cannot hold the file, before the work is done."""
        picture, dtype = self.picture, steps_of(self.recipes)[-1]["parameters"].get("dtype")
        planned = picture.data.astype(dtype) if str(dtype) in np.sctypeDict else picture.data
        picture, setup = replace(picture, data=planned), self.setup
        files.check_writable(output, picture, overwrite=setup.overwrite, export=setup.export)

    def loaded(self) -> Self:
        """The same with the pixels in memory, unless they are to be streamed."""
        if self.streamed:
            return self
        needed = self.picture.data.nbytes + sum(e.data.nbytes for e in self.pictures.values())
        what = f"editing {self.paths[_MAIN].name}"
        files.require_memory(needed, what, "pass --lazy and write Zarr or TIFF")
        pictures = {
            key: load_picture(each, self.paths[key], self.setup.series if key == _MAIN else None)
            for key, each in self.pictures.items()
        }
        return replace(self, pictures=pictures)

    def run(self, progress: Progress = None) -> tuple[Picture, list[str]]:
        """The result, and a warning for each file that differs from the recorded original."""
        # A lazy result reports progress while it is written. Its tasks cannot pickle the bar.
        picture, recipes, progress = self.picture, self.recipes, None if self.streamed else progress
        letter = "C" if "C" in picture.axes else "S"
        count, (first, *more) = picture.sizes.get(letter, 1), recipes
        has_channels = letter == "C" and count > 1
        if first and not more and not (has_channels and self.is_for_a_channel(first)):
            return self._run(first, [picture], 0, progress)
        if more and len(recipes) != count:
            raise ValueError(f"the recipe is for {len(recipes)} channels, and it has {count}")
        axis = picture.axes.index(letter)
        parts = [_channel(picture, axis, number) for number in range(count)]
        outcomes = [
            self._run(recipe, parts, number, progress) if recipe else (parts[number], [])
            for number, recipe in enumerate(recipes if more else [first] * count)
        ]
        results, mismatches = zip(*outcomes, strict=True)
        data = np.stack([result.data for result in results], axis)
        joined = replace(picture, data=data, recipe={"channels": [e.recipe for e in results]})
        if data.dtype != picture.data.dtype:
            joined = replace(joined, displays=(), nodata=None)
        # One history for all channels was made from one of them, so the others differ by design.
        return joined, (max if more else min)(mismatches, key=len)

    def is_for_a_channel(self, recipe: Recipe) -> bool:
        """Whether the history was made on a layer, which is one channel of such a file."""
        shape = [length for letter, length in self.picture.sizes.items() if letter != "C"]
        return original_shape(entries_of(recipe)) == shape

    def choose(
        self, entries: Sequence[Entry], offered: Sequence[Input], given: dict[int, int], number: int
    ) -> tuple[dict[int, int], list[str]]:
        """For each entry that is not made again, the number of the `offered` image that is it.

        `number` is that of the image to edit, and `given` are those that are settled. Also returns
        a warning for each that differs from the recorded original.
        """
        start = _starting_point(entries, offered[number])
        matcher = Matcher(entries, [""] * len(offered), offered.__getitem__, by_name=False)
        return matcher.choose(given | {start: number}), matcher.mismatches

    def fitted(self, request: Request, original: Picture, before: Sequence[Entry]) -> Request:
        """A step's request, given the file or channel, and the history of the step's main input."""
        return request

    def _run(
        self, recipe: Recipe, parts: Sequence[Picture], number: int, progress: Progress
    ) -> tuple[Picture, list[str]]:
        """Replay a history on one of the parts. The others may stand for its other originals."""
        entries, picture = _for_parts(entries_of(recipe), len(parts)), parts[number]
        offered = [as_inputs({_MAIN: each}, self.paths, {_MAIN: Role()})[_MAIN] for each in parts]
        given = _channel_originals(entries, number)
        for key in self.paths.keys() - {_MAIN}:
            if (index := entry_for(key, entries)) is not None:
                roles = {_MAIN: Role(), key: role_for(key, entries)}
                other = _same_channel(self.pictures[key], roles[key], number, len(parts))
                both = {_MAIN: picture, key: other}
                given[index] = len(offered)
                offered.append(as_inputs(both, self.paths, roles)[key])
        try:
            chosen, mismatches = self.choose(entries, offered, given, number)
        except MissingInputError as error:
            is_last = recipe["inputs"].get(error.role) == error.name
            key = error.role if is_last else error.name
            raise ValueError(f"this recipe needs --with {key}=FILE") from None
        start = next(index for index in main_chain(entries) if index in chosen)
        recorded = entries[start].get("pixels")
        same_grid = recorded is not None and matches(offered[number].data, recorded, read=False)

        def prepare(request: Request, entry: Entry) -> Request:
            placed = [  # A file that stands in for a recorded mask lies on the image's own grid.
                role
                for role, index in entry["sources"].items()
                if index not in given or entries[index]["kind"] == "original"
            ]
            unchecked = [  # Their place is known, so their shapes need not match the image's.
                role
                for role in placed
                if role in entry.get("placement", {})
                or (same_grid and entry["sources"][role] not in given)
            ]
            request = from_recipe(picture, as_recorded(request, entry, placed), unchecked)
            request = self.fitted(request, picture, entries[: main_source(entry) + 1])
            if not request.main.lazy:
                check_in_memory(request, request.main.data.nbytes)
            elif self.setup.scheduler is None:
                check_streamed(request)
            return request.with_tagged_nodata()

        supplied = {index: offered[each] for index, each in chosen.items()}
        request = last_request(
            entries,
            supplied,
            prepare,
            device=self.setup.device,
            progress=progress,
            quiet=self.quiet,
        )
        made = recipe_of(request)
        data, found = editing.run_on_all_axes(request, self.setup, progress)
        if operation := last_change_of_kind(entries, chosen):
            request = replace(request, operation=operation)
        made = with_result(made, data, found)
        return result_picture(picture, request, data, made, found), mismatches


def _for_parts(entries: Sequence[Entry], count: int) -> list[Entry]:
    """The history without the other channels of its repairs, if the file has no layer for each.

    A file that is repaired whole shares between its channels in any case.
    """
    roles = {role for e in entries for role in e.get("sources", ()) if role in CHANNEL_ROLES}
    if all(role in list(CHANNEL_ROLES)[:count] for role in roles) and count > 1:
        return list(entries)
    return [
        entry | {"sources": {r: i for r, i in entry["sources"].items() if r not in roles}}
        if entry["kind"] == "edit"
        else entry
        for entry in entries
    ]


def _channel_originals(entries: Sequence[Entry], number: int) -> dict[int, int]:
    """For the original of each other channel of a repair, the part that stands for it.

    A history may run on another channel than its own, and those two then change places.
    """
    chosen = {}
    for index in main_chain(entries)[:-1]:
        sources = entries[index]["sources"]
        for part, role in enumerate(CHANNEL_ROLES):
            if role in sources:
                original = main_chain(entries[: sources[role] + 1])[-1]
                chosen[original] = own_number(sources) if part == number else part
    return chosen


def _starting_point(entries: Sequence[Entry], given: Input) -> int:
    """The entry to start from: the original, or the last step that the file has already had."""

    def edits(history: Sequence[Entry], line: Sequence[int]) -> list[str]:
        return [history[index]["operation"] for index in line[:-1]]

    line = main_chain(entries)[1:]
    if recipe := valid_recipe(given):
        own = entries_of(recipe)
        done = edits(own, main_chain(own))
        for number, index in enumerate(line[:-1]):
            if edits(entries, line[number:]) == done:
                return index
    return line[-1]


def _same_channel(other: Picture, role: Role, number: int, count: int) -> Picture:
    """What goes with one of `count` channels, of a mask or a correction that has one for each."""
    first = int(role.content == "correction")
    axis = other.axes.find("C", first)
    has_channels = count > 1 and axis >= 0 and other.data.shape[axis] in (1, count)
    return _channel(other, axis, number % other.data.shape[axis]) if has_channels else other


def _channel(picture: Picture, axis: int, number: int) -> Picture:
    """One channel, with its own history, as napari would show it in a layer."""
    kept = {
        name: (value := getattr(picture, name))[:axis] + value[axis + 1 :]
        for name in ("axes", "scale", "units", "origin")
    }
    recipes = (picture.recipe or {}).get("channels")
    has_own = isinstance(recipes, list) and len(recipes) == picture.data.shape[axis]
    recipe = recipes[number] if has_own and recipes else None
    data, displays = moved_axis(picture.data, axis, 0)[number], picture.displays[number:][:1]
    return Picture(data, recipe=recipe, nodata=picture.nodata, displays=displays, **kept)
