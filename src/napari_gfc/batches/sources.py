"""The images among some files, folders and patterns, and the place of each among the outputs."""

import glob
import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from napari_gfc.batches.ledger import STATE
from napari_gfc.batches.names import is_image
from napari_gfc.batches.report import REPORT, SHEET
from napari_gfc.files.atomic import is_zarr_store
from napari_gfc.files.errors import describe
from napari_gfc.files.series import natural_key

_WILDCARD = re.compile(r"[*?[]")


class Source(NamedTuple):
    """A file or a store. `path` is as the user spelled it, and `name` is its mirrored path."""

    path: Path
    name: Path
    error: str = ""


def find_sources(
    inputs: Sequence[Path], output: Path, others: Collection[Path]
) -> tuple[list[Source], list[Path]]:
    """The images in natural order, and the files that were passed over.

    Outputs mirror the innermost folder that holds all inputs. Searching a folder or a pattern finds
    nothing in `output`, nor any of `others`, which are the batch's masks and its recipe.
    """
    groups = [_expanded(path) for path in inputs]
    try:
        base = os.path.commonpath([absolute(root) for root, _ in groups])
    except ValueError:
        raise ValueError("the inputs are on different drives; run a batch for each") from None
    paths = _outside([path for _, matches in groups for path in matches], inputs, output)
    avoided = {each.resolve() for each in (output, *others)}
    search = _Search(avoided - {paths[0].resolve()} if len(paths) == 1 else avoided)
    named = set(inputs)
    for path in paths:
        search.add(path, path.resolve(), is_named=path in named)
    found = {absolute(path): (path, error) for path, error in search.found}
    sources = [Source(path, key.relative_to(base), error) for key, (path, error) in found.items()]
    sources.sort(key=lambda source: [natural_key(part) for part in source.name.parts])
    return sources, list(dict.fromkeys(search.passed_over))


def _outside(paths: Sequence[Path], inputs: Sequence[Path], output: Path) -> Sequence[Path]:
    """The paths without the outputs of an earlier run, which a pattern may match too."""
    destination = output.resolve()
    inside = {path for path in paths if path.resolve().is_relative_to(destination)}
    whole = {path for path in inside if path.resolve() == destination}
    if whole == set(paths):
        raise ValueError(f"{output}: is an input; choose another folder for --output")
    if inside == set(paths):
        return paths
    # The shell may have expanded the pattern, but before the first run nothing there is an output.
    if (named := (inside - whole) & set(inputs)) and not (output / STATE).is_dir():
        raise ValueError(f"{min(named)}: lies in the output folder; choose another for --output")
    return [path for path in paths if path not in inside]


def absolute(path: Path) -> Path:
    """The path from the root, without "..". Links keep their own names."""
    return Path(os.path.abspath(path))  # noqa: PTH100


def _expanded(path: Path) -> tuple[Path, list[Path]]:
    """The folder that an input's outputs mirror, and the paths that the input stands for."""
    if os.path.lexists(path):
        is_tree = path.is_dir() and not is_zarr_store(path)
        return path if is_tree else absolute(path).parent, [path]
    if not _WILDCARD.search(str(path)):
        raise ValueError(f"{path}: no such file or folder")
    root = next((each for each in path.parents if each.is_dir()), Path())
    matches = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    found = {root / match for match in matches}
    # What lies in a store, or in a folder that matches too, is not an input of its own.
    whole = {each for each in found if each.is_dir()}
    if not (outermost := [each for each in found if whole.isdisjoint(each.parents)]):
        raise ValueError(f"{path}: no file matches this pattern")
    return root, sorted(outermost)


@dataclass
class _Search:
    """A search through folders, which follows links but enters no folder twice."""

    avoided: set[Path]
    found: list[tuple[Path, str]] = field(default_factory=list)
    passed_over: list[Path] = field(default_factory=list)

    def add(self, path: Path, real: Path, *, is_named: bool) -> None:
        """Add a file, a store, or all that a folder holds. `real` is the path without links."""
        is_wanted = real not in self.avoided and (is_named or not path.name.startswith("."))
        if not path.is_dir():
            if is_wanted and is_image(path.name):
                self.found.append((path, ""))
            else:
                self.passed_over.append(path)
        elif is_wanted:
            self.avoided.add(real)
            try:
                self._enter(path, real, is_named)
            except OSError as error:
                self.found.append((path, f"cannot be read: {describe(error)}"))

    def _enter(self, folder: Path, real: Path, is_named: bool) -> None:
        if is_zarr_store(folder):
            self.found.append((folder, ""))
        elif is_named or not (folder / STATE).is_dir():  # Or else it is another batch's output.
            for entry in _entries(folder):
                path = folder / entry.name
                target = path.resolve() if entry.is_symlink() else real / entry.name
                self.add(path, target, is_named=False)


def _entries(folder: Path) -> Iterator[os.DirEntry[str]]:
    """What a folder holds, links last, without the report of a batch that wrote it."""
    own = (REPORT, SHEET) if (folder / STATE).is_dir() else ()
    with os.scandir(folder) as scan:
        entries = sorted(scan, key=lambda entry: (entry.is_symlink(), entry.name))
    return (entry for entry in entries if entry.name not in own)
