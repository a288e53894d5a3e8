"""Choosing one of the several images of a file or folder."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from .errors import FileError
from .picture import name_unknown_axes

MAX_LISTED = 6
POSITION = "P"
"""The letter that readers give to axes of stage positions, tiles and wells."""

_AUXILIARY = re.compile(r"(thumbnail|label|macro|overview|preview|map)( image)?", re.IGNORECASE)


class Selection(NamedTuple):
    """What a reader is asked for; see `read_image`. `level` counts resolutions from the finest."""

    lazy: bool = False
    series: int | None = None
    axes: str | None = None
    indices: bool = False
    level: int = 0


class Candidate(NamedTuple):
    """An image as its file lists it. `auxiliary` marks a thumbnail, a mask or a slide's label."""

    axes: str
    shape: Sequence[int]
    name: str = ""
    auxiliary: bool = False
    position_names: Sequence[str] = ()

    @property
    def area(self) -> int:
        """The number of pixels in a plane."""
        return math.prod(n for a, n in zip(self.axes, self.shape, strict=True) if a in "YX")


class Chosen(NamedTuple):
    """Which candidate to read, the index that cuts one position from it, and the axes left."""

    number: int
    region: tuple[int | slice, ...]
    axes: str


def choose_series(path: Path, candidates: Sequence[Candidate], wanted: Selection) -> Chosen:
    """Choose the image to read. If there are several and the user chose none, raise an error.

    Each stage position counts as an image, unless the user names the axes and chooses none.
    """
    if not candidates:
        raise FileError(f"{path}: holds no image")
    if (series := wanted.series) is None and wanted.axes:
        candidates = [each._replace(axes=each.axes.replace(POSITION, "?")) for each in candidates]
    images = list(_images(candidates))
    main = [i for i, image in enumerate(images) if not image.auxiliary] or range(len(images))
    if series is None and len(main) == 1:
        return images[main[0]].chosen
    if series is not None and 0 <= series < len(images):
        return images[series].chosen
    listing = "; ".join(f"{i}: {image.summary}" for i, image in enumerate(images[:MAX_LISTED]))
    if len(images) > MAX_LISTED:
        listing += "; ..."
    if series is None:
        message = f"{path}: holds {len(images)} images ({listing}); choose one with --series"
        raise SeveralImagesError(message, main)
    raise FileError(f"{path}: has no series {series}, only ({listing})")


class _Image(NamedTuple):
    """What ``--series`` counts: a candidate, or one of its stage positions."""

    chosen: Chosen
    summary: str
    auxiliary: bool


def _images(candidates: Sequence[Candidate]) -> Iterator[_Image]:
    largest = max(each.area for each in candidates)
    for number, each in enumerate(candidates):
        sizes = list(zip(each.axes, each.shape, strict=True))
        axes = each.axes.replace(POSITION, "")
        shape = tuple(int(n) for a, n in sizes if a != POSITION)
        summary = f"{name_unknown_axes(axes)} {shape} {each.name}".strip()
        auxiliary = each.auxiliary or (
            each.area < largest and bool(_AUXILIARY.fullmatch(each.name))
        )
        indices: list[Sequence[int | slice]]
        indices = [range(n) if a == POSITION else [slice(None)] for a, n in sizes]
        for i, region in enumerate(itertools.product(*indices)):
            position = each.position_names[i] if each.position_names else f"position {i}"
            words = f"{summary} {position}" if POSITION in each.axes else summary
            yield _Image(Chosen(number, region, axes), words, auxiliary)


class SeveralImagesError(FileError):
    """A file holds several images, and none was chosen. `series` leaves out auxiliary ones."""

    def __init__(self, message: str, series: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.series = series


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sort names as people do: z2 before z10, whatever the case."""
    parts = re.split(r"(\d+)", name.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name
