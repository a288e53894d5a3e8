"""A history on an image that it was not tuned on."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import dask
import numpy as np

from napari_gfc.batches.names import is_image
from napari_gfc.batches.tuning import is_volume, needed_entries
from napari_gfc.catalogue.parameters import Limits
from napari_gfc.catalogue.table import OPERATIONS
from napari_gfc.files import Picture
from napari_gfc.files.memory import available_memory
from napari_gfc.jobs.history import FileReplay
from napari_gfc.jobs.parameters import with_file_defaults
from napari_gfc.recipes.format import Entry, Recipe
from napari_gfc.recipes.history import (
    entries_of,
    last_change_of_kind,
    main_chain,
    original_shape,
    steps_of,
)
from napari_gfc.recipes.replaying import MissingInputError
from napari_gfc.requests.inputs import Input
from napari_gfc.requests.request import Request

_WHOLE_COPIES = 3  # Of an image in memory: the file's, a step's input and that step's result.
_NO_DATA_MARKER = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class BatchReplay(FileReplay):
    """Runs every step, and reads from the file what was read from the tuned image."""

    as_tuned: bool = False

    quiet = False

    def memory(self) -> int:
        """About how many bytes the steps will need at their peak."""
        sizes, floats = self.picture.sizes, 0
        for step in steps_of(self.recipes):
            operation = OPERATIONS[step["operation"]]
            copies = max(
                [operation.copies, *operation.copies_for(step["parameters"] | step["sources"])]
            )
            solved = "ZYXS" if is_volume(step) else "YXS"
            floats = max(floats, copies * math.prod(sizes.get(letter, 1) for letter in solved))
        held = 0 if self.streamed else sum(each.data.nbytes for each in self.pictures.values())
        return floats * max(self.picture.data.dtype.itemsize, 4) + _WHOLE_COPIES * int(held)

    def loaded(self) -> Self:
        """The same in memory; or to be streamed, if it does not fit there and its steps can be."""
        can_stream = hasattr(self.picture.data, "dask") and all(
            OPERATIONS[step["operation"]].lazy for step in steps_of(self.recipes)
        )
        if can_stream and self.memory() > available_memory():
            return replace(self, streamed=True)
        return super().loaded()

    def is_for_a_channel(self, recipe: Recipe) -> bool:
        """Whether it was made on a layer. A command names a file, and takes it whole."""
        entries = entries_of(recipe)
        name, shape = entries[main_chain(entries)[-1]]["name"], original_shape(entries)
        return not is_image(name) and shape is not None and len(shape) < self.picture.data.ndim

    def choose(
        self, entries: Sequence[Entry], offered: Sequence[Input], given: dict[int, int], number: int
    ) -> tuple[dict[int, int], list[str]]:
        start = main_chain(entries)[-1]
        given, chosen = given | {start: number}, {}
        for index, role in needed_entries(entries, given):
            if index in given:
                chosen[index] = given[index]
            elif entries[index]["kind"] == "original":
                name, is_split = (
                    entries[index]["name"],
                    offered[0].ndim < len(self.picture.axes.rstrip("S")),
                )
                if not is_split or (channel := self._channel_called(name, entries[start])) is None:
                    raise MissingInputError(role, name)
                chosen[index] = channel
        return chosen, []

    def _channel_called(self, name: str, tuned: Entry) -> int | None:
        """The channel whose layer would have this name, which is its own or has its number."""
        count, names = self.picture.sizes.get("C", 0), self.picture.channel_names
        named = [n for n, own in enumerate(names) if f" {name}".endswith(f" {own}")]
        if named:  # On a plate, the well's name comes first.
            return max(named, key=lambda number: len(names[number]))
        numbered = re.fullmatch(r"(.* )(\d{1,4})", name)
        if numbered and tuned["name"].startswith(numbered[1]) and int(numbered[2]) < count:
            return int(numbered[2])
        return None

    def fitted(self, request: Request, original: Picture, before: Sequence[Entry]) -> Request:
        if self.as_tuned:
            return request
        read, ranges = request.from_image, {}
        for name, declared in request.operation.of_kind(Limits).items():
            if name not in read:
                continue
            if made_by := last_change_of_kind(before, ()):  # An edge map's range is its own.
                ranges[name] = read[name] if made_by.yields == "fractions" else None
            else:
                is_first = before[-1]["kind"] == "original"
                ranges[name] = _contrast_limits(original, measure=not (is_first or declared.robust))
        kept = {name: value for name, value in request.parameters.items() if name not in read}
        request = with_file_defaults(original, replace(request, parameters=kept, from_image={}))
        return request.with_read(**{name: limits for name, limits in ranges.items() if limits})


def _contrast_limits(picture: Picture, *, measure: bool) -> list[float] | None:
    """Those that a layer of this file starts with, and hands on to its results.

    `None` leaves it to the edit to measure the range, which it does unless told to `measure` here.
    """
    if len(picture.displays) == 1 and (limits := picture.displays[0].limits):
        return list(map(float, limits))
    if picture.data.dtype == np.uint8:
        return [0.0, 255.0]
    if not measure or picture.nodata is not None:
        return None
    low, high = map(float, dask.compute(np.nanmin(picture.data), np.nanmax(picture.data)))
    return [low, high] if -_NO_DATA_MARKER < low < high < _NO_DATA_MARKER else None
