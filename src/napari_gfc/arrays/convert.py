"""Converting pixels to working tensors and back. Integers saturate; unedited bits are kept."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.arrays.devices import CPU, holds
from napari_gfc.arrays.dtypes import is_floating, limits, numpy_dtype, working_dtype
from napari_gfc.arrays.indexing import Box
from napari_gfc.arrays.kinds import Array, cropped, padded
from napari_gfc.arrays.transfers import uploaded
from napari_gfc.runtime.host import aligned
from napari_gfc.runtime.threads import parallel_map
from napari_gfc.solver.backend import compiled_twin
from napari_gfc.solver.linear import is_tracked

_TRANSPOSED_BAND = 32  # Lines that stay in cache while they are read across.


def to_tensor(
    array: Array,
    dtype: torch.dtype,
    device: torch.device | None = None,
    margins: Sequence[tuple[int, int]] = (),
    fill: float = 0,
) -> Tensor:
    """A contiguous tensor, with `margins` of `fill` on its last axes.

    It may share the memory of `array`, so it must not be written.
    """
    if isinstance(array, Tensor):
        # MPS has no float64: widen after leaving it, and narrow before going there.
        moved = array.to(dtype).to(device) if holds(array.device, dtype) else array.cpu().to(dtype)
        return padded(moved, margins, fill).contiguous()
    array, wanted = np.asarray(array), numpy_dtype(dtype)
    shareable = array.flags.carray and min(array.strides) >= 0
    if shareable and array.dtype == wanted and not any(map(any, margins)):
        return _on_device(array, device)
    shape, inner, margin_boxes = _padding(array.shape, tuple(margins))
    cleared = fill == 0 and shape != array.shape  # Zeroed memory beats filling narrow margins.
    whole = aligned(shape, wanted, zeros=cleared)
    if not cleared:
        for place in margin_boxes:
            whole[place] = fill
    if array.size:
        copy_pixels(array, cropped(whole, inner))
    return _on_device(whole, device)


@functools.lru_cache(64)
def _padding(
    shape: tuple[int, ...], margins: tuple[tuple[int, int], ...]
) -> tuple[tuple[int, ...], Box, list[Box]]:
    """The padded shape, the box of the array in it, and boxes that make up the margins."""
    widths = [*[(0, 0)] * (len(shape) - len(margins)), *margins]
    inner = tuple(slice(before, before + n) for (before, _), n in zip(widths, shape, strict=True))
    margin_boxes = [
        (*inner[:axis], margin)
        for axis, side in enumerate(inner)
        if any(widths[axis])
        for margin in (slice(side.start), slice(side.stop, None))
    ]
    return (
        tuple(n + sum(width) for width, n in zip(widths, shape, strict=True)),
        inner,
        margin_boxes,
    )


def has_plain_rows(array: Any) -> bool:
    """Whether torch can view ``(channels, *solved)`` with dense rows: planar, or packed RGB(A)."""
    rgb = len(array) == 3 and array.strides[0] == array.itemsize
    steps = (3, 4) if rgb else (1,)
    return (
        array.flags.behaved
        and min(array.strides) >= 0
        and array.strides[-1] / array.itemsize in steps
    )


def _on_device(array: NDArray[Any], device: torch.device | None) -> Tensor:
    tensor = torch.from_numpy(array)
    return tensor if device is None or device is CPU else uploaded(tensor, device)


@compiled_twin
def copy_pixels(array: NDArray[Any], out: NDArray[Any]) -> None:
    """``out[...] = array``, on several threads."""
    axis = 1 if array.ndim > 1 and len(array) < array.shape[1] else 0  # Split rows, not channels.
    band = max(array.shape[axis], 1)
    if array.ndim > 1 and _is_transposed(array) != _is_transposed(out):
        axis, band = array.ndim - (2 if _is_transposed(out) else 1), _TRANSPOSED_BAND

    def copy(start: int, stop: int) -> None:
        for first in range(start, stop, band):
            share = (*[slice(None)] * axis, slice(first, min(first + band, stop)))
            with np.errstate(over="ignore", invalid="ignore"):
                np.copyto(out[share], array[share], casting="unsafe")

    parallel_map(copy, array.shape[axis], array.size)


def _is_transposed(array: NDArray[Any]) -> bool:
    return min(array.shape[-2:]) > 1 and 0 < array.strides[-2] < array.strides[-1]


@compiled_twin
def store_rounded(values: Tensor, out: NDArray[Any], low: int, high: int) -> None:
    """Round ``(channels, *solved)`` into integers, saturating at `low` and `high`."""
    out[...] = _rounded(values, out.dtype).numpy()


def write(out: NDArray[Any] | Tensor, values: Tensor, original: Array | None = None) -> None:
    """Store `values` in `out`: integers rounded and saturated, floats as they are.

    Where `values` equal `original`, that is stored instead. Working in floats would
    otherwise lose the low bits of large integers, and the sign of zero.
    """
    if original is not None and original.dtype != out.dtype:
        original = None
    exact_in_floats = not is_floating(out.dtype) and working_dtype(out.dtype) == torch.float32
    if isinstance(out, Tensor):
        values = _where_convertible(values, out.dtype)
        converted = _converted(values, out.dtype)
        if isinstance(original, Tensor) and not exact_in_floats and not is_tracked(values):
            original = original.to(values.device)
            converted = _select(original.to(values.dtype) == values, original, converted)
        out.copy_(converted)
        return
    values = values.detach().cpu()
    if is_floating(out.dtype):
        copy_pixels(values.numpy(), out)
    else:
        store_rounded(values, out, *limits(out.dtype))
    if isinstance(original, np.ndarray) and not exact_in_floats and _may_differ(original, values):
        with np.errstate(over="ignore", invalid="ignore"):  # A narrower float may hold infinity.
            same = original.astype(numpy_dtype(values.dtype), copy=False) == values.numpy()
        np.copyto(out, original, where=same)


def _may_differ(original: NDArray[Any], values: Tensor) -> bool:
    """Whether a value can equal its original and have other bits. In one dtype, only −0 can."""
    if original.dtype != numpy_dtype(values.dtype):
        return True
    bits = original.view(f"i{original.itemsize}")
    return bits.min() == np.iinfo(bits.dtype).min


def copy_as(array: Array, dtype: Any) -> NDArray[Any] | Tensor:
    """A copy in another dtype, by the rules of `write`."""
    if isinstance(array, Tensor):
        if array.dtype == dtype:
            return array.clone(memory_format=torch.contiguous_format)
        values = to_tensor(array, working_dtype(array.dtype, dtype))
        return _converted(values, dtype).to(array.device, copy=True)
    out = np.empty(array.shape, dtype)
    if np.can_cast(array.dtype, dtype):
        out[...] = array
    else:
        for index in np.ndindex(array.shape[:-3]):
            write(out[index], to_tensor(array[index], working_dtype(array.dtype, dtype)))
    return out


def _where_convertible(values: Tensor, dtype: torch.dtype) -> Tensor:
    """The values, on the CPU if converting them takes a precision that their device lacks."""
    return values if holds(values.device, working_dtype(values.dtype, dtype)) else values.cpu()


def _converted(values: Tensor, dtype: torch.dtype) -> Tensor:
    return (values if dtype.is_floating_point else _rounded(values, dtype)).to(dtype)


def _rounded(values: Tensor, dtype: Any) -> Tensor:
    low, high = limits(dtype)
    values = values.to(working_dtype(values.dtype, dtype))
    ceiling = float(high) if float(high) <= high else np.nextafter(float(high), 0)
    return values.nan_to_num(0.0).round().clamp(float(low), ceiling)


def _select(condition: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """`torch.where` on views as signed integers, since torch lacks it for wide unsigned ones."""
    bits = {2: torch.int16, 4: torch.int32, 8: torch.int64}[first.element_size()]
    return torch.where(condition, first.view(bits), second.view(bits)).view(first.dtype)
