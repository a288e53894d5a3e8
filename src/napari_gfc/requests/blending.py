"""A blend's source, mask and offset, from where its inputs lie."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from napari_gfc.arrays import checks
from napari_gfc.arrays.indexing import Box
from napari_gfc.requests.inputs import Input, Matrix, translation
from napari_gfc.requests.masks import crop_to_mask
from napari_gfc.requests.request import Request
from napari_gfc.requests.resampling import footprint, resampled, whole_pixel_shift
from napari_gfc.retouching.fills import matte_margin

# `blend` takes a mask with fractions for a matte, so an alpha that has none stays just below 1.
_NEARLY_OPAQUE = 0.9999
_SMALLEST_ALPHA = 1e-30  # Avoids dividing by 0 if all is transparent.
_CLEAR_MARGIN = 8  # Pixels, into which resampling may spread an outline.
_MIN_SAMPLES = 2  # Of a thinned source along each axis, for each pixel of the target.


class NoOverlapError(ValueError):
    """The source does not lie over the target."""


class Paste(NamedTuple):
    """What is pasted, which of its pixels, and where its first pixel lands on the solved axes."""

    pixels: Any
    mask: Any
    offset: list[int]


def paste_of(request: Request) -> Paste:
    """The pasted image, its mask and its ``offset``, as `napari_gfc.blend` takes them."""
    target, source, solved = request.main, request.pasted, request.solved
    assert source is not None
    offset, keeps_colour = _offset(request), bool(request.parameters.get("keep_colour"))
    if keeps_colour and request.mask is None:
        source = _what_shows(source)
    # The target's extent, in the coordinates that the source has before the offset moves it.
    bounds = tuple(slice(-move, n - move) for move, n in zip(offset, target.shape, strict=True))
    box, inside = _box_to_read(request, source, bounds)
    _require_overlap(box, bounds, source, target)
    values = resampled(source, box, smooth=True, fill=np.nan)
    values, inside = _apply_transparency(source, values, inside, target.ndim, keeps_colour)
    values = _with_channels_of(target, source, values)

    # On the axes that are not solved, `blend` wants whole lengths, or 1 to broadcast.
    for axis, (side, length) in enumerate(zip(box, target.shape, strict=True)):
        if axis in solved:
            values = _stretched(values, axis, side)
        elif side.stop - side.start < length:
            inside = _padded(_stretched(inside, axis, side), axis, side, length)
            values = _padded(values, axis, side, length) if values.shape[axis] > 1 else values
    if (channel := request.channel) is not None:
        inside = inside.max(channel)
    return Paste(values, inside, [box[axis].start + offset[axis] for axis in solved])


def _offset(request: Request) -> list[int]:
    """The parameter ``offset``, on all the main input's axes."""
    offset, solved = [0] * request.main.ndim, request.solved
    if (given := request.parameters.get("offset")) is not None:
        entries = checks.several("offset", given, len(solved), "each solved axis")
        for axis, entry in zip(solved, entries, strict=True):
            offset[axis] = checks.whole("an entry of offset", entry)
    return offset


def _require_overlap(box: Box, bounds: Box, source: Input, target: Input) -> None:
    if any(max(a.start, b.start) >= min(a.stop, b.stop) for a, b in zip(box, bounds, strict=True)):
        raise NoOverlapError(
            f"source {source.name!r} lies wholly outside target {target.name!r}; "
            "move it, or its offset, so that they overlap"
        )


def _box_to_read(request: Request, source: Input, bounds: Box) -> tuple[Box, Any]:
    """The box on which the source is needed, and the mask on that box, or `None`."""
    solved, wanted = request.solved, list(bounds)
    if keeps_colour := request.parameters.get("keep_colour"):
        for axis in solved:  # The object is found as a whole, even where it overhangs.
            side, length = bounds[axis], request.main.shape[axis]
            wanted[axis] = slice(side.start - length, side.stop + length)
    box = footprint(source, tuple(wanted))
    _require_overlap(box, bounds, source, request.main)
    inside = _mask_on(request, box, as_matte=bool(keeps_colour))
    if inside is None or whole_pixel_shift(source) is not None:
        return box, inside
    margin = 1  # Interpolate no more than the blend reads.
    if keeps_colour and not is_matte(request.mask):
        core = crop_to_mask(box, inside, solved)[0]
        margin = matte_margin([core[axis] for axis in solved])
    return crop_to_mask(box, inside, solved, margin)


def is_matte(mask: Input | None) -> bool:
    """Whether a mask may hold the object's opacity: it is a grey image of floats."""
    return bool(mask and mask.kind == "image" and not mask.rgb and mask.data.dtype.kind == "f")


def _mask_on(request: Request, box: Box, *, as_matte: bool) -> Any:
    """The mask, if there is one. A matte that is turned or scaled keeps its soft outline."""
    if (mask := request.mask) is None:
        return None
    is_plain = not (request.parameters.get("label") or request.parameters.get("grow"))
    if as_matte and is_plain and is_matte(mask) and whole_pixel_shift(mask) is None:
        return resampled(mask, box, smooth=True).clip(0, 1)
    return request.mask_on(box)


def _what_shows(source: Input) -> Input:
    """An RGBA source without its clear margins, and thinned out if it is to shrink a lot."""
    if source.lazy or not (source.rgb and source.data.shape[-1] == 4):
        return source
    shrinking = np.linalg.norm(source.matrix[-3:-1, :-1], axis=1)
    steps = [1] * (source.ndim - 2) + [max(int(each / _MIN_SAMPLES), 1) for each in shrinking]
    data = source.data[tuple(slice(None, None, step) for step in steps)]
    whole = tuple(slice(0, length) for length in data.shape[:-1])
    box, _ = crop_to_mask(whole, data[..., 3], range(source.ndim)[-2:], _CLEAR_MARGIN)
    to_part = translation([-side.start for side in box]) / [*steps, 1]
    return replace(source, data=data[box], matrix=to_part @ source.matrix)


def _apply_transparency(
    source: Input, values: Any, inside: Any, ndim: int, keeps_colour: bool
) -> tuple[Any, Any]:
    """Make transparent pixels missing, and return them with the mask of what is pasted."""
    last_channel = values[..., -1] if source.rgb else values  # The alpha, if there is one.
    if source.rgb and values.shape[-1] == 4:
        if not (last_channel > 0).all():
            values = np.where(last_channel[..., None] > 0, values, np.float32("nan"))
        if keeps_colour or (inside is None and (last_channel == 0).any()):
            inside = _with_alpha(inside, last_channel)
    if inside is None:
        inside = np.ones((1,) * ndim, bool)
    if whole_pixel_shift(source) is None:  # A turned source does not fill its box.
        inside = inside * ~np.isnan(last_channel)
    return values, inside


def _with_alpha(inside: Any, alpha: Any) -> Any:
    """The alpha within the mask, as a matte; or just the mask, if that picks an opaque part."""
    alpha = alpha.astype(np.float32)
    alpha = alpha / max(float(np.nan_to_num(alpha).max()), _SMALLEST_ALPHA)
    selected, clear = np.True_ if inside is None else inside != 0, alpha < _NEARLY_OPAQUE
    if not clear.any() or (not (selected & clear).any() and (~selected & (alpha > 0)).any()):
        return inside
    matte = np.nan_to_num(alpha) * selected
    return matte if ((matte > 0) & (matte < 1)).any() else matte * _NEARLY_OPAQUE


def _with_channels_of(target: Input, source: Input, values: Any) -> Any:
    """The source's values as RGB or as grey, like the target's."""
    if source.rgb and target.rgb:
        return values[..., :3]
    if source.rgb:
        from napari_gfc.pipeline.grey import LUMA

        return values[..., :3] @ np.array(LUMA, np.float32)
    return np.broadcast_to(values[..., None], (*values.shape, 3)) if target.rgb else values


def snapped(placement: Mapping[str, Matrix], source: Matrix) -> dict[str, Matrix]:
    """Move all inputs by under a pixel, to put the origin of `source` on a pixel of the target."""
    origin = np.linalg.lstsq(source[:-1, :-1], -source[:-1, -1])[0]
    move = np.eye(source.shape[1])
    move[:-1, -1] = origin - origin.round()
    return {role: matrix @ move for role, matrix in placement.items()}


def _stretched(values: Any, axis: int, side: slice) -> Any:
    shape = (*values.shape[:axis], side.stop - side.start, *values.shape[axis + 1 :])
    return values if shape == values.shape else np.broadcast_to(values, shape)


def _padded(values: Any, axis: int, side: slice, length: int) -> Any:
    widths = [(side.start, length - side.stop) if a == axis else (0, 0) for a in range(values.ndim)]
    return np.pad(values, widths)
