"""Writing any image: choosing the format by suffix, and refusing what it cannot hold."""

import math
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from napari_gfc.messages import Progress

from . import jpeg, webp
from .atomic import check_destination, whole_or_nothing
from .errors import FileError, describe
from .export import Capacity, Export, exported, planned
from .hdr import check_exr, write_exr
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
    capacity: Capacity = Capacity()


def _check_zarr(path: Path, picture: Picture) -> None:
    from .ome_zarr.writing import check_zarr  # zarr is slow to load.

    check_zarr(path, picture)


def _write_zarr(path: Path, picture: Picture, writing: Writing) -> None:
    from .ome_zarr.writing import write_zarr

    write_zarr(path, picture, writing)
    writing.dropped += picture.metadata.blocks
    writing.dropped += ["the colour profile"] * (not picture.colour_space.is_plain)


FORMATS = (
    Format(
        (".png",), check_png, write_png, capacity=Capacity(("uint8", "uint16"), hdr_curves=True)
    ),
    Format(
        (".jpg", ".jpeg"),
        jpeg.check_jpeg,
        jpeg.write_jpeg,
        jpeg.MAX_RECIPE_BYTES,
        Capacity(("uint8",), alpha=False, lossy=True),
    ),
    Format((".ome.tif", ".ome.tiff"), check_ome_tiff, write_ome_tiff),  # It must precede ".tif".
    Format((".tif", ".tiff"), check_tiff, write_tiff),
    Format((".zarr",), _check_zarr, _write_zarr),
    Format(
        (".webp",),
        webp.check_webp,
        webp.write_webp,
        webp.MAX_RECIPE_BYTES,
        Capacity(("uint8",), lossy=True),
    ),
    Format((".exr",), check_exr, write_exr, capacity=Capacity(("float16", "float32"))),
)
# What stands in for a format that is only read. PNG loses nothing, not even 10 bits or HDR.
_STAND_INS = {".heic": ".png", ".heif": ".png", ".hif": ".png", ".avif": ".png", ".hdr": ".exr"}
_MAX_PARTS_NAMED = 8


def write_image(
    path: str | os.PathLike[str],
    picture: Picture,
    *,
    overwrite: bool = False,
    progress: Progress = None,
    compress: bool = True,
    export: Export | None = None,
) -> None:
    """Write a picture, whole or not at all, in the format that the suffix names.

    Parameters
    ----------
    path : path-like
        Ends in .png, .jpg, .jpeg, .webp, .exr, .tif, .tiff, .ome.tif, .ome.tiff or .zarr, in any
        case.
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
    export : Export, optional
        Convert the picture as these options say, and as far as the format needs: floats become
        integers for PNG, say. Without it, the values are written as they are, or refused.

    Raises
    ------
    FileError
        If `check_writable` refuses, or the disk does.

    Warns
    -----
    UserWarning
        If parts of the picture's metadata are not written.
    """
    check_writable(path, picture, overwrite=overwrite, export=export)
    path, picture = Path(path), picture.oriented()
    if export is not None:
        with _naming(path):
            picture = exported(picture, export, _format(path).capacity)
    metadata = picture.metadata.with_size(picture.sizes["Y"], picture.sizes["X"])
    picture = replace(picture, metadata=metadata)
    writing = Writing(progress, compress, quality=export.quality if export else None)
    if metadata.encoding.is_hdr and not _format(path).capacity.hdr_curves:
        writing.dropped.append("the HDR tags")
    sidecar_content = _sidecar_content(path, picture)
    with ExitStack() as outputs:  # Both files are complete before either is renamed.
        if sidecar_content:
            sidecar = whole_or_nothing(sidecar_path(path), overwrite=overwrite)
            outputs.enter_context(sidecar).write_bytes(sidecar_content)
            picture = replace(picture, recipe=link_to(path, sidecar_content))
        temporary = outputs.enter_context(whole_or_nothing(path, overwrite=overwrite))
        _format(path).write(temporary, picture, writing)
    if parts := [*metadata.lost, *writing.dropped]:
        named = ", ".join(parts[:_MAX_PARTS_NAMED] + ["and more"] * (len(parts) > _MAX_PARTS_NAMED))
        warnings.warn(f"{path}: is written without {named}", stacklevel=2)
    if sidecar_content:
        size = format_size(len(sidecar_content))
        warnings.warn(
            f"{path}: the recipe takes {size}, too much for this format; "
            f"it is in {sidecar_path(path).name}, which belongs with the image",
            stacklevel=2,
        )


def check_writable(
    path: str | os.PathLike[str],
    picture: Picture,
    *,
    overwrite: bool = False,
    export: Export | None = None,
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
    export : Export, optional
        As for `write_image`.

    Raises
    ------
    FileError
        If the suffix is unknown, the path is taken or its folder absent, or the format cannot
        hold the picture.
    """
    path = Path(path)
    _format(path)  # A wrong suffix is the first thing to be told.
    check_destination(path, overwrite=overwrite)
    if _sidecar_content(path, as_written(path, picture, export)):
        check_destination(sidecar_path(path), overwrite=overwrite)


def as_written(path: Path, picture: Picture, export: Export | None) -> Picture:
    """Give a picture of the file's shape and type, without reading a pixel; or refuse it."""
    picture = picture.oriented()
    if not {"Y", "X"} <= set(picture.axes) or 0 in picture.data.shape:
        raise FileError(f"{path}: data of shape {picture.data.shape} ({picture.axes}) has no plane")
    if 0 in picture.scale or not all(map(math.isfinite, picture.scale + picture.origin)):
        raise FileError(f"{path}: cannot place pixels of size {picture.scale} at {picture.origin}")
    if export is not None:
        with _naming(path):
            picture = planned(picture, export, _format(path).capacity)
    _format(path).check(path, picture)
    return picture


def writable_suffix(path: str | os.PathLike[str]) -> str:
    """Give a file's own suffix if its format can be written, or else that of the nearest one."""
    name = Path(path).name
    own = (s for each in FORMATS for s in each.suffixes if name.lower().endswith(s))
    suffix = next(own, None)
    return name[-len(suffix) :] if suffix else _STAND_INS.get(Path(name).suffix.lower(), ".tif")


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Turn a refusal of the export's options into a `FileError` about `path`."""
    try:
        yield
    except FileError:
        raise
    except ValueError as error:
        raise FileError(f"{path}: {error}") from error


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
