"""A blend's source, mask and offset, from where its inputs lie."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from napari_gfc.arrays import checks
from napari_gfc.arrays.indexing import Box
from napari_gfc.requests.inputs import Matrix
from napari_gfc.requests.masks import tightened
from napari_gfc.requests.request import Request
from napari_gfc.requests.resampling import footprint, resampled, whole_pixel_shift
from napari_gfc.retouching.fills import matte_margin

_NEARLY_OPAQUE = 0.9999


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
    moves = [0] * target.ndim
    if (offset := request.parameters.get("offset")) is not None:
        for axis, entry in zip(
            solved, checks.several("offset", offset, len(solved), "each solved axis"), strict=True
        ):
            moves[axis] = checks.whole("an entry of offset", entry)
    lands = tuple(slice(-move, n - move) for move, n in zip(moves, target.shape, strict=True))

    def overlapping(box: Box) -> Box:
        if any(
            max(a.start, b.start) >= min(a.stop, b.stop) for a, b in zip(box, lands, strict=True)
        ):
            raise NoOverlapError(
                f"source {source.name!r} lies wholly outside target {target.name!r}; "
                "move it, or its offset, so that they overlap"
            )
        return box

    wanted = list(lands)
    if keeps_colour := request.parameters.get("keep_colour"):
        for axis in solved:  # The object is found as a whole, even where it overhangs.
            side, length = lands[axis], target.shape[axis]
            wanted[axis] = slice(side.start - length, side.stop + length)
    box = overlapping(footprint(source, tuple(wanted)))
    inside = request.mask_on(box) if request.mask else None
    if inside is not None and whole_pixel_shift(source) is None:
        margin = 1  # Interpolate no more than the blend reads.
        if keeps_colour:
            core = tightened(box, inside, solved)[0]
            margin = matte_margin([core[axis] for axis in solved])
        box, inside = tightened(box, inside, solved, margin)
    values = resampled(source, overlapping(box), smooth=True, fill=np.nan)

    first = values[..., -1] if source.rgb else values
    if source.rgb and values.shape[-1] == 4 and not (first > 0).all():
        values = np.where(first[..., None] > 0, values, np.float32("nan"))
        if inside is None and (first == 0).any():  # Fractions mark a mask as the object's matte.
            alpha = np.nan_to_num(first.astype(np.float32))
            inside = alpha * (_NEARLY_OPAQUE / max(float(alpha.max()), 1e-30))
    if inside is None:
        inside = np.ones((1,) * target.ndim, bool)
    if whole_pixel_shift(source) is None:
        inside = inside * ~np.isnan(first)
    if source.rgb and not target.rgb:
        from napari_gfc.pipeline.grey import LUMA

        values = values[..., :3] @ np.array(LUMA, np.float32)
    elif target.rgb:
        values = (
            values[..., :3]
            if source.rgb
            else np.broadcast_to(values[..., None], (*values.shape, 3))
        )

    # On the axes that are not solved, the function wants whole lengths, or 1 to broadcast.
    for axis, (side, length) in enumerate(zip(box, target.shape, strict=True)):
        if axis in solved:
            values = _stretched(values, axis, side)
        elif side.stop - side.start < length:
            inside = _padded(_stretched(inside, axis, side), axis, side, length)
            values = _padded(values, axis, side, length) if values.shape[axis] > 1 else values
    if (channel := request.channel) is not None:
        inside = inside.max(channel)
    return Paste(values, inside, [box[axis].start + moves[axis] for axis in solved])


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
