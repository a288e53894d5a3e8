"""An image before and after, side by side and small."""

import io

import dask.array as da
import numpy as np
from numpy.typing import NDArray
from PIL import Image

from napari_gfc.files import Picture

_SIDE = 200  # Pixels, at most, on the longer side of each half.
_GAP = 4
_BACKGROUND = 0.16
_GAMMA = 2.2
_PERCENTILES = 0.2, 99.8  # Of the values that are shown as black and white.
_CHANNEL_COLOURS = np.array([[0, 1, 0], [1, 0, 1], [0, 0.4, 1], [1, 0.6, 0]], np.float32)

Small = NDArray[np.float32]


def before_and_after(before: Picture, after: Picture) -> bytes:
    """A JPEG of both middle planes. If their values mean the same, they have the same contrast."""
    first, second = _small(before), _small(after)
    limits = _limits(before, first)
    is_alike = (before.data.dtype, first.shape) == (after.data.dtype, second.shape)
    is_alike &= _is_linear(before) == _is_linear(after)
    halves = [
        _shown(before, first, limits),
        _shown(after, second, limits if is_alike else _limits(after, second)),
    ]
    height, left = max(map(len, halves)), halves[0].shape[1] + _GAP
    sheet = np.full((height, left + halves[1].shape[1], 3), _BACKGROUND, np.float32)
    for half, start in zip(halves, (0, left), strict=True):
        sheet[: len(half), start : start + half.shape[1]] = half
    file = io.BytesIO()
    Image.fromarray((255 * sheet + 0.5).astype(np.uint8)).save(file, "JPEG", quality=85)
    return file.getvalue()


def _is_linear(picture: Picture) -> bool:
    return picture.data.dtype.kind == "f" and picture.colour_space.is_linear


def _small(picture: Picture) -> Small:
    """The middle plane as ``(channels, rows, columns)``. Each pixel is a mean of four samples."""
    longest = max(picture.sizes["Y"], picture.sizes["X"])
    sampled = slice(None, None, stride := max(longest // (2 * _SIDE), 1))
    colours = "S" if "S" in picture.axes else "C"
    kept = {"Y": sampled, "X": sampled, colours: slice(len(_CHANNEL_COLOURS))}
    data = picture.data[tuple(kept.get(a, n // 2) for a, n in picture.sizes.items())]
    data = data.compute(scheduler="threads") if isinstance(data, da.Array) else data
    axes = [letter for letter in picture.axes if letter in kept]
    data = data.transpose([axes.index(letter) for letter in (colours, *"YX") if letter in axes])
    if longest > _SIDE:
        step = longest / stride / (2 * _SIDE)
        for axis in (-2, -1):
            count = 2 * max(int(data.shape[axis] / step / 2), 1)
            data = data.take(np.linspace(0, data.shape[axis] - 1, count).astype(int), axis)
    with np.errstate(over="ignore", invalid="ignore"):
        small = np.real(data).reshape(-1, *data.shape[-2:]).astype(np.float32)
        if picture.nodata is not None:
            small[small == picture.nodata] = np.nan
        if longest > _SIDE:
            small = (small[:, :-1:2] + small[:, 1::2]) / 2
            small = (small[:, :, :-1:2] + small[:, :, 1::2]) / 2
    return small


def _limits(picture: Picture, small: Small) -> Small:
    """Black and white for each channel, as ``(2, channels, 1, 1)``. Colours share theirs."""
    if "S" in picture.axes and picture.data.dtype == np.uint8:
        return np.array([0, 255], np.float32).reshape(2, 1, 1, 1)
    groups = [small[: picture.colours]] if "S" in picture.axes else small
    samples = [each[..., ::2, ::2] for each in groups]
    known = [each[np.isfinite(each)] for each in samples]
    limits = [np.percentile(each, _PERCENTILES) if each.size else (0, 1) for each in known]
    return np.array(limits, np.float32).T[..., None, None]


def _shown(picture: Picture, small: Small, limits: Small) -> Small:
    """The plane as RGB in 0..1."""
    (low, high), values = limits, small[:-1] if picture.alpha else small
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.fmin(np.fmax((values - low) / np.where(high > low, high - low, 1), 0), 1)
    if _is_linear(picture):
        values **= 1 / _GAMMA
    if picture.alpha:
        dtype = picture.data.dtype
        opacity = np.nan_to_num(small[-1] / (np.iinfo(dtype).max if dtype.kind in "iu" else 1))
        values = _BACKGROUND + (values - _BACKGROUND) * opacity.clip(0, 1)
    planes = np.moveaxis(values, 0, -1)
    if len(values) == 1 or ("S" in picture.axes and len(values) == 3):
        return planes
    return np.minimum(planes @ _CHANNEL_COLOURS[: len(values)], 1)
