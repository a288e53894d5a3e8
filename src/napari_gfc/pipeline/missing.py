"""Missing data: the one place that says which samples are missing.

A sample is missing if it is NaN or infinite, if a masked array masks it, if its pixel has an
alpha of 0, or if it equals the argument ``nodata``. Edits see all of these as NaN, so a hidden
value cannot reach a visible pixel. Afterwards each gets its own value back.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.arrays import checks
from napari_gfc.arrays.dtypes import is_floating, limits, numpy_dtype, working_dtype
from napari_gfc.arrays.kinds import Array, Work, WorkT, is_lazy, to_numpy
from napari_gfc.arrays.layout import Layout
from napari_gfc.arrays.ranges import extremes
from napari_gfc.chunked.local import local

NoData = float | str | None

LARGE = 1e15
"""Beyond this, sums of squares may overflow in float32."""

_FILL_LINE, _FILL_SQUARE = 64, 8  # Fill is a line or a square of one value, with these sides.
_SHORTEST_FILL = 16  # A line across a whole image that is narrower than this may be chance.


@dataclass(frozen=True)
class MissingValues:
    """The values that stand for missing data in an image."""

    values: tuple[float, ...]
    """Missing wherever they are."""
    fills: tuple[float, ...]
    """Missing where they form a flat area, as stitchers and registration leave."""
    rgb: bool
    """Whether all channels must have the value: pure red is not black."""
    shape: tuple[int, ...]
    """That of a whole plane."""

    @classmethod
    def of(
        cls, nodata: NoData, dtype: Any, layout: Layout, *, rgb: bool, fills: bool
    ) -> "MissingValues":
        """Read the argument ``nodata``. With `fills`, "auto" takes flat areas too."""
        floats, shape = is_floating(dtype), layout.solved_shape
        if nodata is None or (isinstance(nodata, str) and nodata == "none"):
            return cls((), (), rgb, shape)
        if not isinstance(nodata, str):
            return cls(_as_stored(nodata, dtype), (), rgb, shape)
        if nodata != "auto":
            raise ValueError(f"nodata is {nodata!r}; it must be a number, 'auto' or None")
        if not floats:
            top = limits(dtype)[1]
            return cls((), (0.0, float(top)) if fills and top > 1 else (), rgb, shape)
        own = torch.finfo(dtype) if isinstance(dtype, torch.dtype) else np.finfo(dtype)
        # float32's extremes are still sentinels after a conversion to float64.
        tops = {float(own.max), min(float(own.max), torch.finfo(torch.float32).max)}
        sentinels = tuple(sign * top for top in sorted(tops) for sign in (-1, 1))
        return cls(sentinels, (0.0,) * fills, rgb and fills, shape)

    def may_be_in(self, values: Array) -> bool:
        """A quick test, which reads no dask array: false means that all samples are ordinary."""
        if not (self.values or self.fills or is_floating(values.dtype)):
            return False
        if is_lazy(values):
            return True
        if getattr(values, "is_meta", False):
            return False
        low, high = extremes(values)
        special = any(low <= value <= high for value in (*self.values, *self.fills))
        return special or not -LARGE < low <= high < LARGE

    def hide(self, plane: WorkT, opacity: Work | None) -> WorkT:
        """``(..., channels, *solved)`` with NaN for what is missing, or has an `opacity` of 0."""
        ndim = len(self.shape)

        def step(values: Tensor, opacity: Tensor | None) -> Tensor:
            if values.ndim > ndim + 1:
                opacities = [None] * len(values) if opacity is None else opacity
                return torch.stack(list(map(step, values, opacities)))
            values = values.to(working_dtype(values.dtype))
            if opacity is not None:  # First, so that what it hides cannot pass for fill.
                values = torch.where(opacity != 0, values, math.nan)
            elif not self.may_be_in(values):
                return values
            return torch.where(self._find(values.detach()), math.nan, values)

        if is_lazy(plane):
            plane = plane.rechunk({plane.ndim - ndim - 1: -1})
        return local(step, plane, opacity, ndim=ndim, halo=_FILL_LINE * bool(self.fills))

    def _find(self, plane: Tensor) -> Tensor:
        """Mark the missing samples of ``(channels, *solved)``, a float tensor."""
        missing = ~plane.isfinite()
        for value in self.values:
            equal = plane == value
            missing |= equal.all(0) if self.rgb and abs(value) < 1e38 else equal
        for value in self.fills:
            equal = to_numpy(plane) == value
            flat = _flat_areas(equal.all(0, keepdims=True) if self.rgb else equal, self.shape)
            if flat is not None:
                missing |= torch.from_numpy(flat).to(plane.device)
        return missing

    def avoid(self, result: WorkT, low: int, high: int) -> WorkT:
        """Move by one count what would round or saturate to ``nodata``, and so go missing."""

        def step(result: Tensor, value: float) -> Tensor:
            hit = result.clamp(low, high).round() == value
            down = (result < value) & (value > low) | (value >= high)
            moved = value + 1 - 2 * down.to(result.dtype)
            return torch.where(hit.all(0) if self.rgb else hit, moved, result)

        for value in self.values:
            if low <= value <= high:
                result = local(functools.partial(step, value=value), result, ndim=len(self.shape))
        return result


def _as_stored(nodata: Any, dtype: Any) -> tuple[float, ...]:
    """The value as an image of this dtype holds it; nothing if NaN says it already."""
    if isinstance(nodata, float | np.floating) and not abs(float(nodata)) <= 1e100:
        value = float(nodata)
    else:
        value = checks.number("nodata", nodata)
    if is_floating(dtype):
        with np.errstate(over="ignore"):
            value = float(numpy_dtype(dtype).type(value))
    return (value,) * math.isfinite(value)


def _flat_areas(equal: NDArray[np.bool_], shape: Sequence[int]) -> NDArray[np.bool_] | None:
    """The union of the lines and squares that lie wholly in `equal`: a morphological opening."""
    boxes = [
        {axis: min(length, _FILL_LINE)}
        for axis, length in enumerate(shape, 1)
        if length >= _SHORTEST_FILL
    ]
    if len(shape) > 1 and min(shape[-2:]) >= _FILL_SQUARE:
        boxes.append(dict.fromkeys((len(shape) - 1, len(shape)), _FILL_SQUARE))
    found = [area for box in boxes if (area := _opened(equal, box)) is not None]
    return functools.reduce(np.logical_or, found) if found else None


def _opened(marked: NDArray[np.bool_], box: dict[int, int]) -> NDArray[np.bool_] | None:
    """Erode by a box and dilate again, doubling the length covered at each step."""
    shifts = [
        ((slice(None),) * axis, min(2**power, length - 2**power))
        for axis, length in box.items()
        for power in range((length - 1).bit_length())
    ]
    for lead, shift in shifts:
        marked = marked[(*lead, slice(shift, None))] & marked[(*lead, slice(-shift))]
        if not marked.any():
            return None
    for lead, shift in shifts:
        widths = [(0, shift * (axis == len(lead))) for axis in range(marked.ndim)]
        marked, before = np.pad(marked, widths), marked
        marked[(*lead, slice(shift, None))] |= before
    return marked


def split_masked(given: Any) -> tuple[Any, NDArray[np.bool_] | da.Array | None]:
    """The values and the mask of a masked array, lazy or not. Other arrays have no mask."""
    if isinstance(given, np.ma.MaskedArray):
        return given.data, np.ma.getmaskarray(given)
    if is_lazy(given) and isinstance(da.utils.meta_from_array(given), np.ma.MaskedArray):
        return da.ma.getdata(given), da.ma.getmaskarray(given)
    return given, None
