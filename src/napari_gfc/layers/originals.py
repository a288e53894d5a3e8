"""Finding the images that a saved file's history starts from, in that file's folder."""

import contextlib
import difflib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import npe2
from napari.layers import Image, Layer

from napari_gfc.layers.changes import insert, selection_kept
from napari_gfc.layers.photographs import left_in_file
from napari_gfc.layers.placing import TEMPORARY
from napari_gfc.layers.reading import pixels_of
from napari_gfc.layers.workspace import Workspace
from napari_gfc.messages import Progress
from napari_gfc.recipes.checksums import matches
from napari_gfc.recipes.format import KEY, Entry, upgraded
from napari_gfc.recipes.history import entries_of, main_chain

MAX_FILES_TRIED = 200  # Of a folder, those whose names are most like the wanted ones.
_READ_BY_NAPARI = (".jpg", ".jpeg", ".png", ".tif", ".tiff")


class Original(NamedTuple):
    """An image that was found, as a reader gives it."""

    entry: Entry
    path: Path
    data: Any
    keywords: dict[str, Any]


def opened_result(layer: Layer, workspace: Workspace) -> Layer | None:
    """The version of an image that was opened from a file with a history, if there is one."""
    opened = (each for each in workspace.family(layer) if each.source.path)
    return next((each for each in opened if KEY in each.metadata), None)


def in_words(entry: Entry) -> str:
    """An original, so that the user can tell which file it is."""
    shape = [length for length in entry.get("pixels", {}).get("shape", ()) if length > 1]
    shape = shape[:-1] if len(shape) > 2 and shape[-1] in (3, 4) else shape
    size = f" ({' × '.join(map(str, shape[::-1]))} pixels)" if shape else ""
    return f"“{entry['name']}”{size}"


class Search:
    """Looks for the originals of some opened results. Making one reads no pixel."""

    def __init__(self, results: Sequence[Layer], workspace: Workspace) -> None:
        self._workspace, self.saved = workspace, Path(results[0].source.path or "")
        self._histories = {each: entries_of(upgraded(each.metadata[KEY])) for each in results}
        images = (
            e for e in workspace.layers if isinstance(e, Image) and TEMPORARY not in e.metadata
        )
        self._open = [pixels_of(each) for each in images if each not in results]
        self.found: list[Original] = []
        self.missing: list[Entry] = []

    def run(self, progress: Progress = None) -> None:
        """Fill `found` and `missing`. This is slow, and touches no layer."""
        for entries in self._histories.values():
            for entry in entries:
                is_new = _is_recognisable(entry) and not _among(entry, self.missing)
                if is_new and not any(matches(data, entry["pixels"]) for data in self._open):
                    self.missing.append(entry)
        paths = self._candidates() if self.missing else []
        for done, path in enumerate(paths):
            if progress:
                progress(done, len(paths))
            for data, keywords in _images_in(path, self.missing):
                finest = data[0] if keywords.get("multiscale") else data
                for entry in [each for each in self.missing if matches(finest, each["pixels"])]:
                    self.missing.remove(entry)
                    self.found.append(Original(entry, path, data, keywords))
            if not self.missing:
                return

    def add_found(self) -> None:
        """Put what was found in the viewer, hidden. A result's own original goes under it."""
        workspace, layers = self._workspace, self._workspace.layers
        roots = {result: e[main_chain(e)[-1]] for result, e in self._histories.items()}
        with workspace.changing(), selection_kept(layers):
            for entry, _, data, keywords in self.found:
                own = (r for r, root in roots.items() if r in layers and _among(root, [entry]))
                result = next(own, None)
                look = {"name": entry["name"], "visible": False}
                if result is None:  # It must not be taken for a channel of the image under it.
                    layers.append(Image(data, **keywords | look | {"blending": "translucent"}))
                else:
                    original = Image(data, **keywords | look)
                    insert(layers, original, layers.index(workspace.family(result)[0]))
                    workspace.relate(original, result)

    def _candidates(self) -> list[Path]:
        """The other images of the folder, those with the most similar names first."""
        from napari_gfc.files import READABLE_SUFFIXES  # The formats take long to import.

        names = [self.saved.stem, *(entry["name"] for entry in self.missing)]

        def likeness(path: Path) -> float:
            return max(difflib.SequenceMatcher(None, path.stem, name).ratio() for name in names)

        beside = (path for path in sorted(self.saved.parent.iterdir()) if path != self.saved)
        images = (path for path in beside if path.name.lower().endswith(READABLE_SUFFIXES))
        return sorted(images, key=likeness, reverse=True)[:MAX_FILES_TRIED]


def _is_recognisable(entry: Entry) -> bool:
    return entry["kind"] == "original" and "sha256" in entry.get("pixels", {})


def _among(entry: Entry, entries: Sequence[Entry]) -> bool:
    """Channels that were repaired together know each other under other names."""
    return any(entry.get("pixels") == other["pixels"] for other in entries)


def _images_in(path: Path, wanted: Sequence[Entry]) -> Iterator[tuple[Any, dict[str, Any]]]:
    """The images of a file, unless it is damaged or its planes have another size.

    It is read a second way if, after the first, any is still `wanted`.
    """
    from napari_gfc.layers.io import read_layers

    with contextlib.suppress(OSError, ValueError, ImportError):
        sides = _sides_of(path)
        if not any(sides <= {1, *entry["pixels"]["shape"]} for entry in wanted):
            return
        yield from ((data, own) for data, own, kind in read_layers(str(path)) if kind == "image")
        # napari's own reader neither turns a photograph nor parts the channels of a stack.
        if wanted and path.name.lower().endswith(_READ_BY_NAPARI):
            for data, *_ in npe2.read([str(path)], stack=False, plugin_name="napari"):
                yield data, {"metadata": left_in_file(path, path.stem, "napari")}


def _sides_of(path: Path) -> set[int]:
    """The height and the width of a file's planes, unless it holds several images."""
    from napari_gfc import files
    from napari_gfc.files.series import SeveralImagesError

    try:
        sizes = files.read_image(path, lazy=True).sizes
    except SeveralImagesError:
        return set()
    return {sizes.get(axis, 1) for axis in "YX"}
