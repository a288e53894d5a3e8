"""Writing any image: choosing the format by suffix, and refusing what it cannot hold."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from .atomic import check_destination, whole_or_nothing
from .errors import FileError, describe
from .jpeg import check_jpeg, write_jpeg
from .memory import format_size
from .notes import MAX_RECIPE_BYTES, to_text
from .ome_zarr.writing import check_zarr, write_zarr
from .picture import Picture
from .png import check_png, write_png
from .streaming import PROGRESS, Progress
from .tiff.writing import check_ome_tiff, check_tiff, write_ome_tiff, write_tiff


class Format(NamedTuple):
    """A format that can be written: its suffixes, its check of a picture, and its writer."""

    suffixes: tuple[str, ...]
    check: Callable[[Path, Picture], None]
    write: Callable[[Path, Picture], None]


FORMATS = (
    Format((".png",), check_png, write_png),
    Format((".jpg", ".jpeg"), check_jpeg, write_jpeg),
    Format((".ome.tif", ".ome.tiff"), check_ome_tiff, write_ome_tiff),  # Before what it ends in.
    Format((".tif", ".tiff"), check_tiff, write_tiff),
    Format((".zarr",), check_zarr, write_zarr),
)


def write_image(
    path: str | os.PathLike[str],
    picture: Picture,
    *,
    overwrite: bool = False,
    progress: Progress = None,
) -> None:
    """Write a picture, whole or not at all, in the format that the suffix names.

    Parameters
    ----------
    path : path-like
        Ends in .png, .jpg, .jpeg, .tif, .tiff, .ome.tif, .ome.tiff or .zarr, in any case.
    picture : Picture
        Dask data is computed once, on the active scheduler, and streamed into TIFF and Zarr.
        The workers of a cluster must see `path`.
    overwrite : bool
        Replace an existing file or Zarr store, once the new one is complete.
    progress : callable, optional
        Called as ``progress(done, total)`` while dask data is streamed. It may raise, to cancel.

    Raises
    ------
    FileError
        If `check_writable` refuses, or the disk does.
    """
    check_writable(path, picture, overwrite=overwrite)
    token = PROGRESS.set(progress)
    try:
        with whole_or_nothing(path, overwrite=overwrite) as temporary:
            _format(Path(path)).write(temporary, picture)
    finally:
        PROGRESS.reset(token)


def check_writable(
    path: str | os.PathLike[str], picture: Picture, *, overwrite: bool = False
) -> None:
    """Refuse now what `write_image` would refuse, without reading a pixel.

    Parameters
    ----------
    path : path-like
        Where the picture is to be written. Its suffix names the format.
    picture : Picture
        Of its data, only the shape and dtype count.
    overwrite : bool
        Whether an existing file or Zarr store may be replaced.

    Raises
    ------
    FileError
        If the suffix is unknown, the path is taken or its folder absent, or the format cannot
        hold the picture or its recipe.
    """
    path = Path(path)
    check_format = _format(path).check
    check_destination(path, overwrite=overwrite)
    if not {"Y", "X"} <= set(picture.axes) or 0 in picture.data.shape:
        raise FileError(f"{path}: data of shape {picture.data.shape} ({picture.axes}) has no plane")
    if 0 in picture.scale or not all(map(math.isfinite, picture.scale + picture.origin)):
        raise FileError(f"{path}: cannot place pixels of size {picture.scale} at {picture.origin}")
    _check_recipe(path, picture)
    check_format(path, picture)


def _format(path: Path) -> Format:
    for each in FORMATS:
        if path.name.lower().endswith(each.suffixes):
            return each
    known = ", ".join(each.suffixes[0] for each in FORMATS)
    raise FileError(f"{path}: the suffix names no format that can be written; use one of {known}")


def _check_recipe(path: Path, picture: Picture) -> None:
    try:
        size = len(to_text(picture.recipe))
    except (TypeError, ValueError) as error:
        raise FileError(f"{path}: the recipe is not plain JSON ({describe(error)})") from error
    if size > MAX_RECIPE_BYTES:
        raise FileError(
            f"{path}: the recipe takes {format_size(size)} but the limit is "
            f"{format_size(MAX_RECIPE_BYTES)}"
        )
