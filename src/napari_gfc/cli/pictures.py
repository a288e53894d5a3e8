"""Files as a request's inputs, and a result as a file."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from napari_gfc.files import Picture, read_image
from napari_gfc.requests.inputs import Input, aligned
from napari_gfc.requests.request import Request


def loaded(picture: Picture, path: Path, series: int | None) -> Picture:
    """A picture that was opened lazily, in memory."""
    if isinstance(picture.data, da.Array):
        picture = read_image(path, series=series)
    if not isinstance(picture.data, da.Array):
        return picture
    data = np.empty(picture.data.shape, picture.data.dtype)
    picture.data.store(data, lock=False, scheduler="threads")  # compute() would hold it twice.
    return replace(picture, data=data)


def as_inputs(pictures: Mapping[str, Picture], paths: Mapping[str, Path]) -> dict[str, Input]:
    """Every picture, laid on the grid of the first."""
    main, inputs = next(iter(pictures.values())), {}
    wanted = main.axes.rstrip("S")
    for role, picture in pictures.items():
        path, own = paths[role], picture.axes.rstrip("S")
        if len(own) > len(wanted):
            raise ValueError(f"{path}: has the axes {own}, more than the image's {wanted}")
        data, rgb = _grey_or_colour(role, picture)
        if role == "mask" and path.suffix.lower() in (".jpg", ".jpeg"):
            data = data > 127  # JPEG leaves faint ripples round a mask.
        if set(own) <= set(wanted) and not wanted.endswith(own):
            data, own = _matched_by_name(data, own, main), wanted
        inputs[role] = Input(path.name, "image", data, aligned(len(own), len(wanted)), rgb)
    return inputs


def _grey_or_colour(role: str, picture: Picture) -> tuple[Any, bool]:
    """The data, and whether it is RGB. Inputs have no grey with alpha."""
    data = picture.data
    if "S" not in picture.axes or picture.samples >= 3:
        return data, picture.samples >= 3
    if picture.alpha and role == "source":
        return data[..., [0, 0, 0, 1]], True
    if picture.alpha and role == "mask":
        return data[..., 0] * (data[..., 1] > 0), False
    return data[..., 0], False


def _matched_by_name(data: Any, own: str, main: Picture) -> Any:
    """Give data the main picture's axes, so that a mask of ZYX serves each channel of ZCYX."""
    wanted, colour = main.axes.rstrip("S"), data.shape[len(own) :]
    lengths = main.sizes | dict(zip(own, data.shape, strict=False))
    order = [own.index(letter) for letter in wanted if letter in own]
    data = data.transpose(*order, *range(len(own), data.ndim))
    data = data[tuple(slice(None) if letter in own else None for letter in wanted)]
    return np.broadcast_to(data, (*(lengths[letter] for letter in wanted), *colour))


def result_picture(main: Picture, request: Request, data: Any, recipe: dict[str, Any]) -> Picture:
    """The result with the main picture's axes and calibration."""
    if "S" not in main.axes:
        return replace(main, data=data, recipe=recipe)
    if request.operation.yields != "intensities":
        facts = {name: getattr(main, name)[:-1] for name in ("axes", "scale", "units", "origin")}
        return replace(main, data=data, recipe=recipe, alpha=False, icc_profile=None, **facts)
    if not request.main.rgb:  # Grey, whose alpha was set aside.
        data = np.concatenate([data[..., None], main.data[..., 1:].astype(data.dtype)], -1)
    return replace(main, data=data, recipe=recipe)
