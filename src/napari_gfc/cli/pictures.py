"""Files as a request's inputs, and a result as a file."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_gfc.files import Picture, read_image, require_memory
from napari_gfc.recipes.inputs import Input, aligned
from napari_gfc.recipes.request import Request

_WORKING_PLANES = 8  # What an edit holds at most, in planes of working floats.


def read_inputs(
    paths: Mapping[str, Path], *, lazy: bool, series: int | None
) -> tuple[Picture, dict[str, Input]]:
    """The main picture, which is the first, and every input laid on its grid."""
    pictures = [
        read_image(path, lazy=lazy, series=None if i else series)
        for i, path in enumerate(paths.values())
    ]
    main = pictures[0]
    return main, {
        role: _as_input(role, path, p, main)
        for (role, path), p in zip(paths.items(), pictures, strict=True)
    }


def _as_input(role: str, path: Path, picture: Picture, main: Picture) -> Input:
    data, rgb = picture.data, picture.samples >= 3
    if "S" in picture.axes and not rgb:
        grey, opacity = data[..., 0], data[..., -1:]
        if picture.alpha and role == "source":
            data, rgb = np.concatenate([data[..., :1]] * 3 + [opacity], -1), True
        else:
            data = grey * (opacity[..., 0] > 0) if picture.alpha and role == "mask" else grey
    if role == "mask" and path.suffix.lower() in (".jpg", ".jpeg"):
        data = data > 127  # JPEG leaves faint ripples round a mask.
    own, wanted = picture.axes.rstrip("S"), main.axes.rstrip("S")
    if len(own) > len(wanted):
        raise ValueError(f"{path}: has the axes {own}, more than the image's {wanted}")
    matrix = aligned(len(own), len(wanted))
    if set(own) <= set(wanted) and not wanted.endswith(own):
        # Axes are matched by name, so a mask of ZYX serves each channel of ZCYX.
        order = [own.index(letter) for letter in wanted if letter in own]
        data = data.transpose(*order, *range(len(own), data.ndim))
        data = data[tuple(slice(None) if letter in own else None for letter in wanted)]
        lengths = [
            data.shape[i] if letter in own else main.sizes[letter]
            for i, letter in enumerate(wanted)
        ]
        data, matrix = (
            np.broadcast_to(data, (*lengths, *data.shape[len(wanted) :])),
            np.eye(len(wanted) + 1),
        )
    return Input(path.name, "image", data, matrix, rgb)


def check_grids(request: Request) -> None:
    """Files have no place in a world, so what goes with an image must have its shape."""
    for role, each in request.inputs.items():
        under = (
            request.inputs["source"]
            if "source" in request.inputs and role == "mask"
            else request.main
        )
        if role != "source" and each.shape[-under.ndim :] != under.shape[-each.ndim :]:
            raise ValueError(
                f"{role} {each.name} has shape {each.shape} but {under.name} has shape "
                f"{under.shape}; they must match"
            )


def check_memory(request: Request) -> None:
    """Refuse, from the shapes, work that cannot fit."""
    data = request.main.data
    if hasattr(data, "dask"):
        return
    solved = math.prod(request.main.shape[axis] for axis in request.solved) * (
        3 if request.main.rgb else 1
    )
    masked = "mask" in request.inputs and request.parameters.get("extent") != "image"
    working = (
        _WORKING_PLANES * solved * np.result_type(data.dtype, np.float32).itemsize * (not masked)
    )
    result = data.size * np.dtype(request.parameters.get("dtype") or data.dtype).itemsize
    way_out = "pass --lazy, and write Zarr or TIFF"
    require_memory(result + working, f"editing {request.main.name}", way_out)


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
