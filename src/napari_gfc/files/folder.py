"""A folder of planes as one stack."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from dask import delayed

from .errors import FileError, reading
from .memory import READ_LAZILY, require_memory
from .picture import Picture, Pixels, name_unknown_axes
from .series import natural_key
from .tiff.reading import is_tiff, ome_members

SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff")


def read_folder(path: Path, read_file: Callable[..., Picture], *, lazy: bool) -> Picture:
    """Stack the folder's images in natural order, along Z, or along T if they have a Z."""
    files = [
        file
        for file in sorted(path.absolute().iterdir(), key=lambda file: natural_key(file.name))
        if file.suffix.lower() in SUFFIXES and not file.name.startswith(".") and not file.is_dir()
    ]
    if not files:
        raise FileError(f"{path}: is a folder with no PNG, JPEG or TIFF files, and no Zarr store")
    first = read_file(files[0], lazy=True)
    if _is_one_ome_tiff(path, files):
        return read_file(files[0], lazy=lazy)

    shape, dtype = first.data.shape, first.data.dtype
    read_plane = partial(_read_plane, read_file, files[0].name, shape, dtype)
    data: Pixels
    if lazy:
        data = da.stack(
            [da.from_delayed(delayed(read_plane)(file), shape, dtype) for file in files]
        )
    else:
        what = f"{path}: reading {len(files)} files of {shape} {dtype}"
        require_memory((len(files) + 1) * first.data.nbytes, what, READ_LAZILY)
        data = np.empty((len(files), *shape), dtype)
        for index, file in enumerate(files):
            data[index] = read_plane(file)
    return replace(
        first,
        data=data,
        axes=name_unknown_axes("?" + first.axes),
        scale=(1.0, *first.scale),
        units=(None, *first.units),
        origin=(0.0, *first.origin),
    )


def _is_one_ome_tiff(path: Path, files: list[Path]) -> bool:
    """Tell whether the files are parts of one OME-TIFF, each of which opens as the whole."""
    with reading(files[0]):
        members = ome_members(files[0]) if is_tiff(files[0]) else set()
    if len(members) < 2:
        return False
    if any(file.name not in members for file in files):
        raise FileError(f"{path}: holds a multi-file OME-TIFF among other images; name one file")
    return True


def _read_plane(
    read_file: Callable[..., Picture], first: str, shape: tuple[int, ...], dtype: Any, file: Path
) -> Pixels:
    data = read_file(file, lazy=False).data
    if (data.shape, data.dtype) != (shape, dtype):
        raise FileError(
            f"{file}: is {data.shape} {data.dtype} but {first} is {shape} {dtype}; "
            "the images of a folder must match"
        )
    return data
