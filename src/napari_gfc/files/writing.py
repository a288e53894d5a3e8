"""Writing any image: choosing the format by suffix, and refusing what it cannot hold."""

import math
import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from napari_gfc.messages import Progress

from . import jpeg
from .atomic import check_destination, whole_or_nothing
from .errors import FileError, describe
from .memory import format_size
from .notes import to_text
from .picture import Picture
from .png import check_png, write_png
from .sidecar import link_to, sidecar_path
from .streaming import Writing
from .tiff.writing import check_ome_tiff, check_tiff, write_ome_tiff, write_tiff

# XML parsers refuse a text of 10 MB, and libpng a chunk of 8 MB.
MAX_RECIPE_BYTES = 5_000_000


class Format(NamedTuple):
    """A format that can be written: its suffixes, its check of a picture, and its writer."""

    suffixes: tuple[str, ...]
    check: Callable[[Path, Picture], None]
    write: Callable[[Path, Picture, Writing], None]
    max_recipe_bytes: int = MAX_RECIPE_BYTES


def _check_zarr(path: Path, picture: Picture) -> None:
    from .ome_zarr.writing import check_zarr  # zarr is slow to load.

    check_zarr(path, picture)


def _write_zarr(path: Path, picture: Picture, writing: Writing) -> None:
    from .ome_zarr.writing import write_zarr

    write_zarr(path, picture, writing)


FORMATS = (
    Format((".png",), check_png, write_png),
    Format((".jpg", ".jpeg"), jpeg.check_jpeg, jpeg.write_jpeg, jpeg.MAX_RECIPE_BYTES),
    Format((".ome.tif", ".ome.tiff"), check_ome_tiff, write_ome_tiff),  # It must precede ".tif".
    Format((".tif", ".tiff"), check_tiff, write_tiff),
    Format((".zarr",), _check_zarr, _write_zarr),
)


def write_image(
    path: str | os.PathLike[str],
    picture: Picture,
    *,
    overwrite: bool = False,
    progress: Progress = None,
    compress: bool = True,
) -> None:
    """Write a picture, whole or not at all, in the format that the suffix names.

    Parameters
    ----------
    path : path-like
        Ends in .png, .jpg, .jpeg, .tif, .tiff, .ome.tif, .ome.tiff or .zarr, in any case.
    picture : Picture
        Dask data is computed once, on the active scheduler, and streamed into TIFF and Zarr.
        The workers of a cluster must see `path`. A recipe too large for the format goes in a
        file beside it, ``path + ".recipe.json"``, with a warning.
    overwrite : bool
        Replace an existing file or Zarr store, once the new one is complete.
    progress : callable, optional
        Called as ``progress(done, total)`` as the work goes on. It may raise, to cancel.
    compress : bool
        Compress TIFF losslessly, with Deflate. Without, it can be memory-mapped.

    Raises
    ------
    FileError
        If `check_writable` refuses, or the disk does.
    """
    check_writable(path, picture, overwrite=overwrite)
    path = Path(path)
    sidecar_content = _sidecar_content(path, picture)
    with ExitStack() as outputs:  # Both files are complete before either is renamed.
        if sidecar_content:
            sidecar = whole_or_nothing(sidecar_path(path), overwrite=overwrite)
            outputs.enter_context(sidecar).write_bytes(sidecar_content)
            picture = replace(picture, recipe=link_to(path, sidecar_content))
        temporary = outputs.enter_context(whole_or_nothing(path, overwrite=overwrite))
        _format(path).write(temporary, picture, Writing(progress, compress))
    if sidecar_content:
        size = format_size(len(sidecar_content))
        warnings.warn(
            f"{path}: the recipe takes {size}, too much for this format; "
            f"it is in {sidecar_path(path).name}, which belongs with the image",
            stacklevel=2,
        )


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
        hold the picture.
    """
    path = Path(path)
    check_format = _format(path).check
    check_destination(path, overwrite=overwrite)
    if not {"Y", "X"} <= set(picture.axes) or 0 in picture.data.shape:
        raise FileError(f"{path}: data of shape {picture.data.shape} ({picture.axes}) has no plane")
    if 0 in picture.scale or not all(map(math.isfinite, picture.scale + picture.origin)):
        raise FileError(f"{path}: cannot place pixels of size {picture.scale} at {picture.origin}")
    if _sidecar_content(path, picture):
        check_destination(sidecar_path(path), overwrite=overwrite)
    check_format(path, picture)


def _format(path: Path) -> Format:
    for each in FORMATS:
        if path.name.lower().endswith(each.suffixes):
            return each
    known = ", ".join(each.suffixes[0] for each in FORMATS)
    raise FileError(f"{path}: the suffix names no format that can be written; use one of {known}")


def _sidecar_content(path: Path, picture: Picture) -> bytes | None:
    """Give the recipe as the content of a JSON file, if it is too large for the image's format."""
    try:
        text = to_text(picture.recipe)
    except (TypeError, ValueError) as error:
        raise FileError(f"{path}: the recipe is not plain JSON ({describe(error)})") from error
    return text.encode() if len(text) > _format(path).max_recipe_bytes else None
