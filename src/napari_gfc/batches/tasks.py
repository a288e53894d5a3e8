"""What a worker is asked to do, and what it answers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from napari_gfc.batches.ledger import Record
from napari_gfc.batches.tuning import Recipes
from napari_gfc.jobs.setup import Setup

Reserve = Callable[[int], object]
"""Waits until so many bytes of memory are free for this task."""


@dataclass(frozen=True)
class Work:
    """What all images of a batch share. Paths are absolute, for workers that start elsewhere."""

    recipes: Recipes
    setup: Setup
    as_tuned: bool
    digest: str
    folder: Path
    staging: Path
    """The folder in which each task makes one for its outputs."""


@dataclass(frozen=True)
class Task:
    """One image."""

    path: Path
    outputs: tuple[str, ...]
    """As seen from the output folder, with slashes. Only frames have several."""
    files: tuple[Path, ...]
    """All that it is read from."""
    series: int | None = None
    is_frames: bool = False
    axes: str | None = None
    others: Mapping[str, Path] = field(default_factory=dict)

    @property
    def inputs(self) -> list[Path]:
        """All files on which the outputs depend."""
        return [*self.files, *(self.others[key] for key in sorted(self.others))]


class Made(NamedTuple):
    """Finished outputs. `staged` has the present path of each of the record's."""

    record: Record
    staged: list[Path]
    thumbnail: bytes


class Failure(NamedTuple):
    """Why an image has no outputs."""

    message: str
    killed_worker: bool = False
