"""Files as a request's inputs, and a result as a file."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from napari_gfc.catalogue.parameters import Role
from napari_gfc.files import FileError, Picture, read_image
from napari_gfc.files.blocks import in_memory
from napari_gfc.files.picture import Pixels
from napari_gfc.messages import Found
from napari_gfc.recipes.corrections import correction_picture
from napari_gfc.requests.colours import result_encoding
from napari_gfc.requests.inputs import Input, aligned
from napari_gfc.requests.request import Request

_JPEG_MASK_THRESHOLD = 127  # Half of white. JPEG leaves faint ripples round a mask.
_VALUES = ("image", "correction")  # Contents whose colours are never a palette's labels.

Roles = Mapping[str, Role]
"""The declaration of each file, by the key of its path."""


def open_pictures(
    paths: Mapping[str, Path],
    roles: Roles,
    series: int | None,
    axes: str | None,
    *,
    lazy: bool = True,
) -> dict[str, Picture]:
    """Open each role's file lazily, or read the first at once if that is not to be `lazy`.

    `series` and `axes` are those of the first file. Another takes `axes` too if it is then of the
    same shape, since a mask is often saved in the same way as its image.
    """
    (role, path), *others = paths.items()
    main = read_image(path, lazy=lazy, series=series, axes=axes)
    pictures = {role: main}
    for role, path in others:
        picture = read_image(path, lazy=True, axes=axes if _fits(path, axes, main) else None)
        pictures[role] = picture if roles[role].content in _VALUES else _as_labels(path, picture)
    return pictures


def load_picture(picture: Picture, path: Path, series: int | None) -> Picture:
    """A picture that was opened lazily, in memory."""
    if isinstance(picture.data, da.Array) and path.is_file():
        # A TIFF is read much faster in one go. Its warnings were shown on opening.
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            whole = read_image(path, series=series)
            whole = whole if whole.axes == picture.axes else whole.renamed(picture.axes)
            if whole.sizes == picture.sizes:
                return replace(picture, data=whole.data)
    return replace(picture, data=in_memory(path, picture.data))


def _as_labels(path: Path, picture: Picture) -> Picture:
    """Read a palette image's indices as labels, unless it is grey or black is not index 0."""
    if picture.samples != 3:
        return picture
    with warnings.catch_warnings(action="ignore"):
        indexed = read_image(path, lazy=True, indices=True)
    if indexed.data.shape != picture.data.shape[:-1]:
        return picture
    colours = picture.data
    is_grey = (colours == colours[..., :1]).all()
    return picture if is_grey or indexed.data[~colours.any(-1)].any() else indexed


def _fits(path: Path, axes: str | None, main: Picture) -> bool:
    """Whether a file, read with these axes, has the main picture's shape."""
    with suppress(FileError), warnings.catch_warnings(action="ignore"):
        return bool(axes) and read_image(path, lazy=True, axes=axes).sizes == main.sizes
    return False


def as_inputs(
    pictures: Mapping[str, Picture], paths: Mapping[str, Path], roles: Roles
) -> dict[str, Input]:
    """Every picture, laid on the grid of the first."""
    main, inputs = next(iter(pictures.values())), {}
    wanted = main.axes.rstrip("S")
    for role, picture in pictures.items():
        path, own = paths[role], picture.axes.rstrip("S")
        content = roles[role].content
        data, rgb = _grey_or_colour(roles[role], picture, picture is main)
        # Where each channel has a history, the file as a whole is an original.
        recipe = None if "channels" in (picture.recipe or ()) else picture.recipe
        if roles[role].by_index:
            data = _by_letters(data, picture, main, content == "correction")
            grid = np.eye(data.ndim - rgb + 1)
            inputs[role] = Input(path.name, "image", data, grid, rgb, recipe, picture.nodata)
            continue
        if picture is not main:  # One plane serves all, however many axes its file gives it.
            single = [a for a in own if picture.sizes[a] == 1 and a not in "YX"]
            data = data[tuple(0 if letter in single else slice(None) for letter in own)]
            own = "".join(letter for letter in own if letter not in single)
        if len(own) > len(wanted):
            raise ValueError(f"{path}: has the axes {own}, more than the image's {wanted}")
        if content == "mask" and path.suffix.lower() in (".jpg", ".jpeg"):
            data = data > _JPEG_MASK_THRESHOLD
        if set(own) <= set(wanted) and not wanted.endswith(own):
            data, own = _matched_by_name(data, own, main), wanted
        nodata = picture.nodata if content == "image" or picture is main else None
        matrix = aligned(len(own), len(wanted))
        channels = own.index("C") if picture is main and "C" in own else None
        tiles, encoding = picture.tiles, picture.colour_space or None
        inputs[role] = Input(
            path.name, "image", data, matrix, rgb, recipe, nodata, channels, tiles, encoding
        )
    return inputs


def _by_letters(data: Pixels, picture: Picture, main: Picture, is_correction: bool) -> Pixels:
    """Order data's axes as the main picture's, with length 1 for any that it lacks in between.

    If its letters are a guess, or are not the main picture's, it lies on the last axes.
    """
    first, wanted = int(is_correction), main.axes.rstrip("S")
    own = picture.axes.rstrip("S")[first:]
    if picture.guess or (picture.viewer or {}).get("guessed_axes") or not set(own) <= set(wanted):
        return data
    wanted = wanted[min(map(wanted.index, own), default=0) :]
    order = [first + own.index(letter) for letter in wanted if letter in own]
    data = data.transpose(*range(first), *order, *range(first + len(own), data.ndim))
    return data[(*[slice(None)] * first, *(slice(None) if a in own else None for a in wanted))]


def _grey_or_colour(role: Role, picture: Picture, is_main: bool) -> tuple[Pixels, bool]:
    """The data, and whether it is RGB. Inputs have no grey with alpha."""
    data = picture.data
    if picture.nodata is not None and not is_main and role.content != "image":
        data = np.where(data == picture.nodata, data.dtype.type(0), data)
    if picture.alpha and role.content == "mask":
        return _drawn_mask(data), False
    if "S" not in picture.axes or picture.samples >= 3:
        return data, picture.samples >= 3
    if picture.alpha and (role.pasted or (is_main and not data[..., 1].all())):
        return data[..., [0, 0, 0, 1]], True
    return data[..., 0], False


def _drawn_mask(data: Pixels) -> Pixels:
    """The mask in an image with alpha: what is bright if drawn on black, else what is opaque."""
    alpha = data[..., -1]
    bright = data[..., :-1].max(axis=-1) * (alpha > 0)
    opaque, lit = (int((each != 0).sum()) for each in (alpha, bright))
    if opaque == alpha.size or 0 < lit < opaque / 2:
        return bright
    if opaque > alpha.size / 2:  # Some programs mark a region by erasing it.
        share = f"{100 * opaque / alpha.size:.3g} %"
        warnings.warn(f"the mask is taken to be what is opaque, {share} of its file", stacklevel=1)
    return alpha


def _matched_by_name(data: Pixels, own: str, main: Picture) -> Pixels:
    """Give data the main picture's axes, so that a mask of ZYX serves each channel of ZCYX."""
    wanted, colour = main.axes.rstrip("S"), data.shape[len(own) :]
    lengths = main.sizes | dict(zip(own, data.shape, strict=False))
    order = [own.index(letter) for letter in wanted if letter in own]
    data = data.transpose(*order, *range(len(own), data.ndim))
    data = data[tuple(slice(None) if letter in own else None for letter in wanted)]
    return np.broadcast_to(data, (*(lengths[letter] for letter in wanted), *colour))


def result_picture(
    main: Picture,
    request: Request,
    data: Pixels,
    recipe: dict[str, Any] | None,
    found: Found | None = None,
) -> Picture:
    """The result with the main picture's axes and calibration, and its look if that applies."""
    yields = request.operation.yields
    if yields == "correction":
        axes = main.axes if request.main.rgb else main.axes.rstrip("S")
        return correction_picture(data, axes, found or {}, recipe)
    viewer = {key: value for key, value in (main.viewer or {}).items() if key != "layers"}
    main = replace(main, recipe=recipe, viewer=viewer or None, is_labels=yields == "labels")
    if yields == "cut-out":
        return _as_rgba(main, data)
    if yields != "intensities":
        count = len(main.axes.rstrip("S"))
        facts = {name: getattr(main, name)[:count] for name in ("axes", "scale", "units", "origin")}
        plain = replace(main, alpha=False, icc_profile=None, displays=(), display_mode=None)
        return replace(plain, data=data, nodata=None, metadata=main.metadata.for_a_map(), **facts)
    main = _with_encoding(main, request)
    if "S" in main.axes and main.samples < 3:  # Grey with alpha: put the alpha back.
        grey = data[..., :1] if request.main.rgb else data[..., None]
        data = np.concatenate([grey, main.data[..., 1:].astype(data.dtype)], -1)
    given = request.parameters.get("nodata")
    nodata = given if isinstance(given, int | float) else main.nodata
    result = replace(main, data=data).with_nodata(nodata)
    if result.nodata is None and main.with_nodata(nodata).nodata is not None:
        problem = f"{data.dtype} cannot hold the no-data value {nodata:g}"
        warnings.warn(f"{problem}, so missing pixels will look like data", stacklevel=1)
    return result


def _with_encoding(main: Picture, request: Request) -> Picture:
    """Describe the result's colours. A finished picture is no longer shown as its HDR scene was."""
    encoding = result_encoding(request)
    if encoding is None or encoding == main.colour_space:
        return main
    viewer = {key: value for key, value in (main.viewer or {}).items() if key != "limits"}
    return replace(
        main,
        metadata=main.metadata.with_encoding(encoding),
        icc_profile=None,
        displays=tuple(replace(each, limits=None) for each in main.displays),
        viewer=viewer or None,
    )


def _as_rgba(main: Picture, data: Pixels) -> Picture:
    """A picture's facts, on four samples. A grey picture's profile does not fit those."""
    count = len(axes := main.axes.rstrip("S"))
    return replace(
        main,
        data=data,
        axes=f"{axes}S",
        scale=(*main.scale[:count], 1.0),
        units=(*main.units[:count], None),
        origin=(*main.origin[:count], 0.0),
        alpha=True,
        icc_profile=main.icc_profile if main.colours == 3 else None,
        displays=(),
        display_mode=None,
        nodata=None,
    )
