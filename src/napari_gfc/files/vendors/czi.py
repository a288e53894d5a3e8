"""Zeiss CZI, through czifile.

czifile 2026 needs Python 3.12 and assembles scenes itself. On Python 3.11 there is only czifile
2019, whose subblocks we place ourselves.
"""

from collections import Counter, defaultdict
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from ..blocks import Index, OpenFile, lazy_blocks
from ..display import Display, hex_colour
from ..errors import FileError
from ..picture import Picture, name_unknown_axes
from ..series import Candidate, Selection, choose_series
from ..units import in_micrometers

if TYPE_CHECKING:
    from czifile import CziFile

_SPATIAL = "YXS"
_ZSTANDARD = (5, 6)  # CZI's numbers for its two kinds of this compression.


class _Scene(NamedTuple):
    """One scene's number, the absolute coordinates that each of its axes spans, and its type."""

    number: int
    spans: dict[str, range]
    dtype: np.dtype[Any]
    subblocks: list[dict[str, range]]
    """The spans of those of full resolution, the topmost last."""


def read_czi(path: Path, wanted: Selection) -> Picture:
    """Open one scene, with the tiles of a mosaic in their places. A block is a plane."""
    from czifile import CziFile

    with CziFile(path) as file:
        has_scenes = hasattr(file, "scenes")
        scenes = _scenes(file) if has_scenes else _scenes_2019(path, file)
        xml = ElementTree.fromstring(file.metadata() or "<none/>")
    shapes = [{a: len(r) for a, r in s.spans.items() if len(r) > 1 or a in "YX"} for s in scenes]
    candidates = [Candidate("".join(each).replace("P", "?"), [*each.values()]) for each in shapes]
    number, _, axes = choose_series(path, candidates, wanted)
    scene, sizes = scenes[number], shapes[number]
    outer = [letter for letter in sizes if letter not in _SPATIAL]
    read = partial(_read_plane, scene, outer) if has_scenes else _Planes2019(scene, outer)
    grid, plane = [sizes[a] for a in outer], [sizes[a] for a in _SPATIAL if a in sizes]
    data = lazy_blocks(OpenFile(path, CziFile, read), grid, plane, scene.dtype)
    picture = Picture(data, name_unknown_axes(axes), alpha=sizes.get("S") == 4, tiles=_tiles(scene))
    return _with_metadata(picture, xml)


def _tiles(scene: _Scene) -> tuple[tuple[int, ...], ...]:
    """The boxes of a mosaic's tiles, if all planes have the same ones and they overlap.

    Subblocks that only abut are the pieces in which a fused image is stored, and not tiles.
    """
    if not all("Y" in each and "X" in each for each in (scene.spans, *scene.subblocks)):
        return ()
    top, left = (scene.spans[a].start for a in "YX")
    boxes = Counter(
        (s["Y"].start - top, s["X"].start - left, s["Y"].stop - top, s["X"].stop - left)
        for s in scene.subblocks
    )
    if len(boxes) < 2 or len(set(boxes.values())) > 1:
        return ()
    corners = np.array(list(boxes))
    others, middle = np.delete(corners, len(corners) // 2, 0), corners[len(corners) // 2]
    overlap = ((others[:, :2] < middle[2:]) & (others[:, 2:] > middle[:2])).all(1).any()
    return tuple(map(tuple, corners.tolist())) if overlap else ()


def _with_metadata(picture: Picture, xml: ElementTree.Element) -> Picture:
    with suppress(ValueError):
        bits = xml.findtext("Metadata/Information/Image/ComponentBitCount")
        picture = picture.with_significant_bits(int(bits or 0))
    distances = xml.iterfind("Metadata/Scaling/Items/Distance")
    steps = {each.get("Id", ""): each.findtext("Value") for each in distances}
    picture = picture.with_steps(in_micrometers(1e6, **{a: steps.get(a) for a in "XYZ"}))
    dimensions = "Metadata/Information/Image/Dimensions"
    with suppress(ValueError):
        interval = xml.findtext(f"{dimensions}/T/Positions/Interval/Increment") or 0
        picture = picture.with_steps({"T": (float(interval), "second")})
        offsets = xml.findtext(f"{dimensions}/T/Positions/List/Offsets") or "0"
        picture = picture.with_times([float(each) for each in offsets.split()])
    names = [each.get("Name", "") for each in xml.iterfind(f"{dimensions}/Channels/Channel")]
    # The display range is in fractions of the integer type's.
    top = np.iinfo(picture.data.dtype).max if picture.data.dtype.kind == "u" else 0
    displays = []
    for channel in xml.iterfind("Metadata/DisplaySetting/Channels/Channel"):
        low, high = channel.findtext("Low"), channel.findtext("High")
        limits = (float(low or 0) * top, float(high or 1) * top) if low or high else None
        displays.append(Display.of(colour=hex_colour(channel.findtext("Color")), limits=limits))
    return picture.with_channel_names(names).with_displays(displays)


def _scenes(file: "CziFile") -> list[_Scene]:
    scenes = []
    for number, image in file.scenes.items():
        entries = sorted(image.directory_entries, key=lambda entry: entry.mosaic_index)
        subblocks = [_spans(each) for each in entries if not each.is_pyramid]
        scenes.append(_Scene(number, _spans(image), image.dtype, subblocks))
    return scenes


def _spans(part: Any) -> dict[str, range]:
    return {a: range(i, i + n) for a, i, n in zip(part.dims, part.start, part.shape, strict=True)}


def _read_plane(scene: _Scene, outer: list[str], file: "CziFile", index: Index) -> NDArray[Any]:
    place = {letter: scene.spans[letter][i] for letter, i in zip(outer, index, strict=True)}
    return file.scenes[scene.number](**place).asarray(maxworkers=1)


def _subblocks_2019(file: "CziFile") -> dict[int, list[tuple[dict[str, range], Any]]]:
    """List each scene's subblocks of full resolution, with their spans, the topmost last."""
    scenes = defaultdict(list)
    entries = [each for each in file.subblock_directory if each.stored_shape == each.shape]
    for entry in sorted(entries or file.subblock_directory, key=lambda e: e.mosaic_index or 0):
        spans = {a: range(i, i + n) for a, i, n in zip(entry.axes, entry.start, entry.shape)}  # noqa: B905
        number = spans.pop("S", [0])[0]  # Here S is the scene, and 0 the samples.
        scenes[number].append(({a.replace("0", "S"): span for a, span in spans.items()}, entry))
    return scenes


def _scenes_2019(path: Path, file: "CziFile") -> list[_Scene]:
    scenes = []
    for number, subblocks in sorted(_subblocks_2019(file).items()):
        if any(entry.compression in _ZSTANDARD for _, entry in subblocks):
            raise FileError(f"{path}: Zstandard in CZI needs czifile 2026, and so Python 3.12")
        spans = {
            a: range(min(s[a].start for s, _ in subblocks), max(s[a].stop for s, _ in subblocks))
            for a in sorted(subblocks[0][0], key=_SPATIAL.find)
        }
        dtypes = {np.dtype(entry.dtype).base for _, entry in subblocks}
        scenes.append(_Scene(number, spans, np.result_type(*dtypes), [s for s, _ in subblocks]))
    return scenes


class _Planes2019:
    """Assembles planes, with an index of the subblocks that is made once for each open file."""

    def __init__(self, scene: _Scene, outer: list[str]) -> None:
        self.scene, self.outer = scene, outer
        self.subblocks: dict[Index, list[Any]] = defaultdict(list)

    def __call__(self, file: "CziFile", index: Index) -> NDArray[Any]:
        whole = self.scene.spans
        if not self.subblocks:
            for spans, entry in _subblocks_2019(file)[self.scene.number]:
                place = tuple(spans[a].start - whole[a].start for a in self.outer)
                self.subblocks[place].append((spans, entry))
        plane = np.zeros([len(whole[a]) for a in _SPATIAL], self.scene.dtype)
        for spans, entry in self.subblocks.get(index, ()):
            top, left = (spans[a].start - whole[a].start for a in "YX")
            # This raises for a subblock that spans several planes, as those of line scans do.
            tile = entry.data_segment().data().reshape([len(spans[a]) for a in _SPATIAL])
            plane[top : top + len(tile), left : left + tile.shape[1]] = tile
        return plane

    def __reduce__(self) -> tuple[object, ...]:
        return _Planes2019, (self.scene, self.outer)
