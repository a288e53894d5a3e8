"""Reading a folder: a stack of its files, or the one multi-file image that it holds."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..blocks import Index, in_memory, lazy_blocks
from ..errors import FileError, reading
from ..picture import Picture, Pixels, name_unknown_axes
from ..series import POSITION, Candidate, Selection, choose_series, natural_key
from ..tiff.instruments import NDTIFF_INDEX
from ..tiff.reading import is_tiff, set_members
from .names import Arrangement, arrange

SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff")

ReadFile = Callable[[Path, Selection], Picture]


def read_folder(path: Path, wanted: Selection, read_file: ReadFile, axes: str | None) -> Picture:
    """Stack the folder's images along the axes that their names give, or else along Z.

    `axes` are the user's. If they leave just one axis for the files, the names are not consulted.
    """
    if (path / "Full resolution" / NDTIFF_INDEX).is_file():  # NDTiff before version 3.
        path = path / "Full resolution"
    files = [
        file
        for file in sorted(path.absolute().iterdir(), key=lambda file: natural_key(file.name))
        if file.suffix.lower() in SUFFIXES and not file.name.startswith(".") and not file.is_dir()
    ]
    files = [file for file in files if "_thumb" not in file.stem.lower()] or files
    if not files:
        raise FileError(f"{path}: is a folder with no PNG, JPEG or TIFF files, and no Zarr store")
    if (path / NDTIFF_INDEX).is_file() or _is_one_ome_tiff(path, files):
        return read_file(files[0], wanted)

    in_order = Arrangement(files, "?", (len(files),))
    flat = axes is not None and len(axes) <= 1 + _first(files, wanted, read_file).data.ndim
    files, outer, grid, names, guess = in_order if flat else arrange(path, files)
    sources, within = tuple(files), Selection(series=wanted.series)
    if POSITION in outer:
        _, region, outer = choose_series(path, [Candidate(outer, grid)], wanted.series)
        chosen = np.array(files, object).reshape(grid)[region]
        files, grid, within = list(chosen.flat), chosen.shape, Selection()
    first = _first(files, within, read_file)
    shape, dtype = first.data.shape, first.data.dtype
    read = partial(_read_plane, read_file, within, files, grid, shape, dtype)
    data = lazy_blocks(read, grid, shape, dtype)

    outer = "".join("?" if letter in first.axes else letter for letter in outer)
    picture = replace(
        first,
        data=data if wanted.lazy else in_memory(path, data),
        axes=name_unknown_axes(outer + first.axes),
        scale=(*[1.0] * len(grid), *first.scale),
        units=(*[None] * len(grid), *first.units),
        origin=(*[0.0] * len(grid), *first.origin),
        displays=(),
        times=None,
        levels=1,
        viewer=None,
        sources=sources,
        guess=guess or first.guess,
    )
    displays = first.displays
    if "C" in outer and len(displays) == 1:  # Each channel's files have their own lookup table.
        starts = np.moveaxis(np.array(files, object).reshape(grid), outer.index("C"), 0)
        channels = [_first([np.ravel(each)[0]], within, read_file) for each in starts]
        displays = tuple(display for channel in channels for display in channel.displays)
    return picture.with_displays(displays).with_channel_names(names)


def _first(files: list[Path], wanted: Selection, read_file: ReadFile) -> Picture:
    return read_file(files[0], wanted._replace(lazy=True))


def _is_one_ome_tiff(path: Path, files: list[Path]) -> bool:
    """Tell whether the files are parts of one OME-TIFF, each of which opens as the whole."""
    with reading(files[0]):
        members = set_members(files[0]) if is_tiff(files[0]) else set()
    if len(members) < 2:
        return False
    if any(file.name not in members for file in files):
        raise FileError(f"{path}: holds a multi-file OME-TIFF among other images; name one file")
    return True


def _read_plane(
    read_file: ReadFile,
    wanted: Selection,
    files: list[Path],
    grid: Index,
    shape: Index,
    dtype: np.dtype[Any],
    index: Index,
) -> Pixels:
    file = files[np.ravel_multi_index(index, grid)]
    data = read_file(file, wanted).data
    if (data.shape, data.dtype) != (shape, dtype):
        raise FileError(
            f"{file}: is {data.shape} {data.dtype} but {files[0].name} is {shape} {dtype}; "
            "the images of a folder must match"
        )
    return data
