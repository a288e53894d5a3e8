"""Reading a folder: a stack of its files, or the one multi-file image that it holds."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..blocks import Index, in_memory, lazy_blocks
from ..errors import FileError, reading
from ..metadata.record import Metadata
from ..picture import Picture, Pixels, name_unknown_axes
from ..series import POSITION, Candidate, Selection, SeveralImagesError, choose_series, natural_key
from ..tiff.instruments import NDTIFF_INDEX
from ..tiff.reading import is_tiff, set_members
from .names import Arrangement, arrange

SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff")

ReadFile = Callable[[Path, Selection], Picture]


def read_folder(path: Path, wanted: Selection, read_file: ReadFile) -> Picture:
    """Stack the folder's images along the axes that their names give, or else along Z.

    If the user's axes leave just one for the files, the names are not consulted.
    """
    if len(companions := list(path.glob("[!.]*.companion.ome"))) == 1:
        return read_file(companions[0], wanted)
    if (path / "Full resolution" / NDTIFF_INDEX).is_file():  # NDTiff before version 3.
        path = path / "Full resolution"
    files = _image_files(path)
    if (path / NDTIFF_INDEX).is_file() or _is_one_ome_tiff(path, files):
        return read_file(files[0], wanted)

    per_file = Selection(series=wanted.series, indices=wanted.indices)
    if wanted.axes and len(wanted.axes) <= 1 + _plane_ndim(files[0], per_file, read_file):
        arranged = Arrangement.stack(files)
    else:
        arranged = arrange(path, files)
    grid, outer = np.array(arranged.files, object).reshape(arranged.shape), arranged.axes
    if POSITION in outer:
        _, region, outer = choose_series(path, [Candidate(outer, grid.shape)], wanted)
        grid, per_file = grid[region], per_file._replace(series=None)
    first = read_file(grid.flat[0], per_file._replace(lazy=True))
    shape, dtype = first.data.shape, first.data.dtype
    read = partial(_read_plane, read_file, per_file, grid, shape, dtype)
    data = lazy_blocks(read, grid.shape, shape, dtype)

    outer = "".join("?" if letter in first.axes else letter for letter in outer)
    picture = replace(
        first,
        data=data if wanted.lazy else in_memory(path, data),
        axes=name_unknown_axes(outer + first.axes),
        scale=(*[1.0] * grid.ndim, *first.scale),
        units=(*[None] * grid.ndim, *first.units),
        origin=(*[0.0] * grid.ndim, *first.origin),
        channel_names=(),
        displays=(),
        times=None,
        levels=1,
        viewer=None,
        metadata=Metadata(encoding=first.metadata.encoding),  # The rest is of one file alone.
        sources=tuple(files),
        frames=tuple(grid.flat),
        guess=arranged.guess or first.guess,
    )
    channels = [first]
    if "C" in outer:  # Each channel's files have their own name and lookup table.
        starts = np.moveaxis(grid, outer.index("C"), 0).reshape(picture.sizes["C"], -1)[:, 0]
        channels = [read_file(file, per_file._replace(lazy=True)) for file in starts]
    names = arranged.channel_names or [name for each in channels for name in each.channel_names]
    displays = [display for each in channels for display in each.displays]
    return picture.with_displays(displays).with_channel_names(names)


def _image_files(path: Path) -> list[Path]:
    """List a folder's images in natural order, without hidden files and thumbnails."""
    files = [
        file
        for file in sorted(path.absolute().iterdir(), key=lambda file: natural_key(file.name))
        if file.suffix.lower() in SUFFIXES and not file.name.startswith(".") and not file.is_dir()
    ]
    if not files:
        raise FileError(f"{path}: is a folder with no PNG, JPEG or TIFF files, and no Zarr store")
    return [file for file in files if "_thumb" not in file.stem.lower()] or files


def _plane_ndim(file: Path, wanted: Selection, read_file: ReadFile) -> int:
    """Count a file's axes. A series may be meant for the folder's positions, not for the file."""
    try:
        return read_file(file, wanted._replace(lazy=True, series=None)).data.ndim
    except SeveralImagesError:
        return read_file(file, wanted._replace(lazy=True)).data.ndim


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
    grid: NDArray[np.object_],
    shape: Index,
    dtype: np.dtype[Any],
    index: Index,
) -> Pixels:
    file = grid[index]
    data = read_file(file, wanted).data
    if (data.shape, data.dtype) != (shape, dtype):
        raise FileError(
            f"{file}: is {data.shape} {data.dtype} but {grid.item(0).name} is {shape} {dtype}; "
            "the images of a folder must match"
        )
    return data
