"""A correction as a file: an image whose first axis holds the gain and the offset."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_gfc.files import FileError, Picture, read_image, write_image
from napari_gfc.files.blocks import in_memory
from napari_gfc.files.picture import guess_axes, name_unknown_axes
from napari_gfc.messages import Found
from napari_gfc.repairs.correction import Correction

_FLAT_SUFFIXES = (".png", ".jpg", ".jpeg", ".webp", ".exr")


def correction_picture(packed: Any, axes: str, found: Found, recipe: Any = None) -> Picture:
    """The file's picture, for the packed correction of an image that has these `axes`."""
    first = "C" if "C" not in axes else name_unknown_axes("?" + axes)[0]
    viewer = {"one_layer": True, "found": found}
    return Picture(packed, first + axes, recipe=recipe, viewer=viewer)


def check_suffix(path: str | os.PathLike[str]) -> None:
    """Refuse a format that cannot hold a correction."""
    if Path(path).suffix.lower() in _FLAT_SUFFIXES:
        raise FileError(f"{path}: a correction needs floats; write .tif or .zarr")


def save_correction(
    correction: Correction, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write a correction, whole or not at all.

    The file is a float32 image whose first axis holds the gain and the offset. napari opens it as
    a correction's layer, and ``napari-gfc correct`` takes it.

    Parameters
    ----------
    correction : Correction
        From `find_correction`. It must have at least two axes.
    path : path
        Ends in ``.tif`` or ``.zarr``.
    overwrite : bool
        Whether a file that exists may be replaced.
    """
    if not isinstance(correction, Correction):
        raise TypeError(f"correction is a {type(correction).__name__}; it must be a Correction")
    check_suffix(path)
    packed = correction.packed()
    if packed.ndim < 3:
        raise ValueError(f"correction has shape {packed.shape[1:]}; it must have at least two axes")
    picture = correction_picture(packed, guess_axes(packed.shape[1:]), correction.found)
    # The letters are a guess, so they must not be matched against those of another file.
    viewer = (picture.viewer or {}) | {"guessed_axes": True}
    write_image(path, replace(picture, viewer=viewer), overwrite=overwrite)


def load_correction(path: str | os.PathLike[str], *, lazy: bool = False) -> Correction:
    """Read a correction that `save_correction`, napari or the command line wrote.

    Parameters
    ----------
    path : path
        A TIFF file or a Zarr store.
    lazy : bool
        Whether to leave the gain and the offset in the file, as dask arrays.

    Returns
    -------
    Correction
        For `apply_correction`.
    """
    picture = read_image(path, lazy=True)
    data = picture.data if lazy else in_memory(Path(path), picture.data)
    noted = ((picture.viewer or {}).get("found"), (picture.recipe or {}).get("found"))
    try:
        return Correction.unpacked(data, next((e for e in noted if isinstance(e, dict)), {}))
    except ValueError as error:
        raise FileError(f"{path}: {error}") from None
