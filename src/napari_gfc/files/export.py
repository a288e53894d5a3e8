"""Preparing a picture to be handed over: its size, its depth, its colours and what it tells."""

import numbers
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from .colours import LINEAR, SRGB, Encoding, converted
from .display import Display
from .levels import rounded, survey, white_of
from .picture import Picture, Pixels, plane_last
from .resizing import reduced, reduced_shape

_KNEE = 0.6  # In linear light. Above it, the highlights of HDR video are rolled off towards white.
_DARK_COUNTS = 0.25  # Of uint16's range. Grey that stays below it holds counts, not a picture.


@dataclass(frozen=True, kw_only=True)
class Export:
    """How a picture is to be handed over. The format is that of the path's suffix.

    Attributes
    ----------
    quality : int, optional
        For JPEG and WebP, from 1 to 100. By default a JPEG is compressed as the input was, or at
        95 if that was no JPEG, and a WebP is lossless.
    size : int, optional
        The longest side, in pixels. A smaller picture is not enlarged.
    bits : {8, 16}, optional
        The depth of a sample. By default the picture's, or the most that the format holds.
    srgb : bool
        Convert the colours to sRGB.
    history : bool
        Keep the recipe, and the names and settings of layers.
    location : bool
        Keep where the picture was taken.
    """

    quality: int | None = None
    size: int | None = None
    bits: int | None = None
    srgb: bool = False
    history: bool = True
    location: bool = True

    def __post_init__(self) -> None:
        if self.quality is not None and self.quality not in range(1, 101):
            raise ValueError(f"quality is {self.quality!r}; it must be a whole number, 1 to 100")
        if self.size is not None and not (
            isinstance(self.size, numbers.Integral) and self.size > 0
        ):
            raise ValueError(f"size is {self.size!r}; it must be a whole number of pixels, above 0")
        if self.bits not in (None, 8, 16):
            raise ValueError(f"bits is {self.bits!r}; it must be 8 or 16")


class Capacity(NamedTuple):
    """What a format holds. Without `dtypes`, it holds any; the last is the deepest."""

    dtypes: tuple[str, ...] = ()
    alpha: bool = True
    hdr_curves: bool = False
    lossy: bool = False

    @property
    def is_linear(self) -> bool:
        return "float32" in self.dtypes


def planned(picture: Picture, export: Export, capacity: Capacity) -> Picture:
    """Give a picture with the shape and type that `exported` will give, without reading a pixel."""
    if export.quality is not None and not capacity.lossy:
        raise ValueError("quality is only for JPEG and WebP")
    if export.bits and capacity.dtypes and f"uint{export.bits}" not in capacity.dtypes:
        raise ValueError(f"this format does not hold whole numbers of {export.bits} bits")
    sizes = picture.sizes | reduced_shape(picture, export.size)
    if picture.alpha and not capacity.alpha:
        sizes["S"] -= 1
    data = np.broadcast_to(np.zeros((), _dtype(picture, export, capacity)), tuple(sizes.values()))
    return replace(_told(picture, export), data=data, alpha=picture.alpha and capacity.alpha)


def exported(picture: Picture, export: Export, capacity: Capacity) -> Picture:
    """Convert a picture as the options say, and as far as its format needs. Lazy data stays so."""
    picture, dtype = _told(picture, export), _dtype(picture, export, capacity)
    space, order = picture.colour_space, picture.axes
    target = _target(picture, export, capacity, dtype)
    flatten = picture.alpha and not capacity.alpha
    is_converted = dtype != picture.data.dtype or target != space or flatten
    if not is_converted and not reduced_shape(picture, export.size):
        return picture
    if picture.is_one_plane and capacity.dtypes:  # It is encoded whole, so compute it only once.
        picture = replace(picture, data=np.asarray(picture.data))
    picture = reduced(picture.transposed(plane_last(order)), export.size)
    if picture.is_labels:
        picture = _with_labels_as(picture, dtype)
    elif is_converted:
        picture = _with_values(picture, target, dtype)
    if flatten:
        picture = _flattened(picture)
    return picture.transposed(order)


def _told(picture: Picture, export: Export) -> Picture:
    """Leave out what the file is not to tell."""
    if not export.history:
        picture = replace(picture, recipe=None, viewer=None)
    if not export.location:
        picture = replace(picture, metadata=picture.metadata.without_location())
    return picture


def _dtype(picture: Picture, export: Export, capacity: Capacity) -> np.dtype[Any]:
    dtype = picture.data.dtype
    if export.bits and dtype.kind in "uif":
        return np.dtype(f"uint{export.bits}")
    is_convertible = dtype.kind == "f" or dtype.name in ("uint8", "uint16")
    if capacity.dtypes and dtype.name not in capacity.dtypes and is_convertible:
        return np.dtype(capacity.dtypes[-1]) if not picture.is_labels else dtype
    return dtype


def _target(picture: Picture, export: Export, capacity: Capacity, dtype: np.dtype[Any]) -> Encoding:
    """Choose the colour space to write."""
    space, was_float = picture.colour_space, picture.data.dtype.kind == "f"
    if picture.is_labels or picture.colours not in (1, 3):
        return space
    if capacity.is_linear:  # Floats of which nothing is known stay as they are.
        if (was_float and not space) or (space.is_linear and not export.srgb):
            return space
        return LINEAR if export.srgb else space.with_curve(1.0)
    keeps_curve = capacity.hdr_curves and dtype == picture.data.dtype
    is_too_bright = (space.is_hdr and not keeps_curve) or (
        was_float and dtype.kind != "f" and space.is_linear
    )
    # Grey of which nothing is known is left alone, as it may be a measurement.
    is_asked = export.srgb and (space or picture.colours == 3)
    return SRGB if is_too_bright or is_asked else space


def _with_labels_as(picture: Picture, dtype: np.dtype[Any]) -> Picture:
    low, high = (int(each) for each in da.compute(picture.data.min(), picture.data.max()))
    if low < np.iinfo(dtype).min or high > np.iinfo(dtype).max:
        raise ValueError(f"labels from {low} to {high} do not fit in {8 * dtype.itemsize} bits")
    return replace(picture, data=picture.data.astype(dtype))


def _with_values(picture: Picture, target: Encoding, dtype: np.dtype[Any]) -> Picture:
    """Convert the colours and the depth."""
    space, is_rescaled = picture.colour_space, dtype != picture.data.dtype
    if not is_rescaled and target == space:
        return picture
    data = picture.data if "S" in picture.axes else picture.data[..., None]
    limits = _limits(picture, dtype)
    shape = [-1 if a == "C" else 1 for a in picture.axes.rstrip("S")]
    low, high = (each.reshape(*shape, 1) if len(limits) > 1 else each[0] for each in limits.T)
    convert = partial(_converted_block, space, target, picture.colours, picture.nodata, dtype)
    data = _blockwise(convert, data, low, high, dtype=dtype)
    if space.is_hdr and not (target.is_hdr or target.is_linear):
        _warn("the HDR picture is written for an ordinary screen, with its highlights rolled off")
    if target != space:
        metadata = picture.metadata.with_encoding(target)
        is_tagged = target == SRGB and picture.colours == 3
        picture = replace(
            picture, metadata=metadata, icc_profile=SRGB.icc(3) if is_tagged else None
        )
    displays = tuple(Display(each.lut) for each in picture.displays)
    viewer = {k: v for k, v in (picture.viewer or {}).items() if k != "limits"}
    if target != space and "layers" in viewer:  # Their gamma was for the old curve.
        viewer["layers"] = [each | {"gamma": 1.0} for each in viewer["layers"]]
    data = data if "S" in picture.axes else data[..., 0]
    return replace(picture, data=data, displays=displays, viewer=viewer or None, nodata=None)


def _limits(picture: Picture, dtype: np.dtype[Any]) -> NDArray[np.float32]:
    """Choose the values that become black and white, for all channels or for each."""
    data, space, rgb = picture.data, picture.colour_space, picture.colours >= 3
    if dtype.kind == "f" and data.dtype.kind == "f":
        white = white_of(data, rgb=rgb, linear=space.is_linear)
        return np.array([[0, white or 1]], np.float32)
    values = data[..., : picture.colours] if picture.alpha else data
    if picture.nodata is not None:
        values = np.where(values == picture.nodata, np.float32("nan"), values)
    shown = [each.limits for each in picture.displays if each.limits]
    is_described = space or picture.metadata.exif.fields
    is_picture = rgb or is_described or data.dtype.name in ("uint8", dtype.name)
    if not is_picture and len(shown) == picture.sizes.get("C", 1):
        return np.array(shown, np.float32)
    white = white_of(values if data.dtype.kind == "f" else data, rgb=rgb, linear=space.is_linear)
    if data.dtype.kind != "f" and white and is_picture:
        return np.array([[0, white]], np.float32)
    found = survey(values)
    if white and (data.dtype.kind == "f" or found.maximum >= _DARK_COUNTS * white):
        if found.high > white * (1 + 0.25 * (not space.is_linear)):
            _warn(f"values above {white:g} become white; `tone` would bring them into range")
        return np.array([[0, white]], np.float32)
    low, high = min(found.minimum, 0) if rgb else found.minimum, found.maximum
    _warn(f"values from {low:g} to {high:g} are stretched from black to white")
    return np.array([[low, high if high > low else low + 1]], np.float32)


def _blockwise(
    function: Callable[..., NDArray[Any]], data: Pixels, *more: Any, dtype: Any
) -> Pixels:
    """Apply a function of whole pixels, which are on the last axis. `more` broadcast to them."""
    if not isinstance(data, da.Array):
        return function(data, *more)
    whole = data.rechunk({data.ndim - 1: -1})
    more = tuple(
        da.from_array(
            each, [c if n > 1 else 1 for c, n in zip(whole.chunks, each.shape, strict=True)]
        )
        if each.ndim
        else each
        for each in more
    )
    return da.map_blocks(function, whole, *more, meta=np.empty((0,) * data.ndim, dtype))


def _converted_block(
    source: Encoding,
    target: Encoding,
    colours: int,
    nodata: float | None,
    dtype: np.dtype[Any],
    data: NDArray[Any],
    low: Any,
    high: Any,
) -> NDArray[Any]:
    if data.dtype == dtype == np.uint8 and not source.is_hdr:  # littleCMS is far faster on these.
        shown = converted(data[..., :colours], source, target)
        return np.concatenate([shown, data[..., colours:]], -1)
    values = data.astype(np.float32)
    if nodata is not None:
        values[(data == nodata).all(-1)] = np.nan
    shown, alpha = (values[..., :colours] - low) / (high - low), values[..., colours:]
    if source.is_hdr and not (target.is_hdr or target.is_linear):
        shown, source = _rolled_off(converted(shown, source, LINEAR)), LINEAR
    if source != target:
        shown = converted(shown, source, target)
    if alpha.size:
        opaque = np.iinfo(data.dtype).max if data.dtype.kind in "ui" else np.max(high)
        shown = np.concatenate([shown, alpha / np.float32(opaque)], -1)
    return shown.astype(dtype) if dtype.kind == "f" else rounded(shown, dtype)


def _rolled_off(light: NDArray[np.float32]) -> NDArray[np.float32]:
    """Bring the brightest of a pixel's colours below 1, and keep their ratios."""
    peak = np.maximum(light.max(-1, keepdims=True), _KNEE)
    excess = peak - _KNEE
    return light * (_KNEE + excess / (1 + excess / (1 - _KNEE))) / peak


def _flattened(picture: Picture) -> Picture:
    """Lay a picture of integers over white."""
    data = np.asarray(picture.data)
    colours, alpha, white = data[..., :-1], data[..., -1:], np.iinfo(data.dtype).max
    if (alpha < white).any():
        _warn("this format has no transparency, so the picture is laid over white")
        colours = rounded(1 - (1 - colours / np.float32(white)) * alpha / white, data.dtype)
    return replace(picture, data=colours, alpha=False, displays=())


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=1)
