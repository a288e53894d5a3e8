"""Products with a banded matrix along one axis: the twins of resampling and of smoothing.

Output ``j`` is ``Σ weights[j, k] · input[inputs[j, k]]``. Resampling, whose weights sum to 1,
subtracts the first of those inputs and adds it back, which keeps a constant exact. Where a value is
missing, the twins return `NotImplemented`.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from napari_gfc.runtime.host import HostArray, aligned, viewed
from napari_gfc.solver.cpu.fourier import transposed
from napari_gfc.solver.cpu.jit.lanes import LANES, Value, constant, smaller, where
from napari_gfc.solver.cpu.jit.memory import Memory, Variable
from napari_gfc.solver.cpu.jit.team import share_out, share_out_with
from napari_gfc.solver.cpu.jit.tracing import count, traced
from napari_gfc.solver.cpu.rows import Window, across

Table = tuple[HostArray, HostArray, bool]
"""The inputs of each output, their weights, and whether to subtract the first input."""

_CACHED_TABLES = 64
_FLOATS_PER_CACHE_LINE = 16
_DTYPES = (torch.bool, torch.uint8, torch.uint16, torch.float32, torch.float64)


def resample_axis(
    values: Tensor, axis: int, taps: Any, outputs: range, origin: int, complete: bool
) -> Tensor:
    """See `chunked.resampling.resample_axis`."""
    return _multiply(values, axis, _resampling_band, (taps.func, taps.args, outputs, origin))


def smooth(values: Tensor, axis: int, taps: Sequence[float]) -> Tensor:
    """See `solver.filters.smooth`."""
    if not values.is_floating_point():
        return NotImplemented
    return _multiply(values, axis, _smoothing_band, (tuple(taps), values.shape[axis]))


def _smoothing_band(taps: tuple[float, ...], length: int) -> Table:
    """Beyond its ends, the input repeats its first and last samples."""
    inputs = np.arange(length)[:, None] + np.arange(len(taps)) - len(taps) // 2
    return inputs.clip(0, length - 1), np.tile(taps, (length, 1)), False


def _resampling_band(taps: Any, arguments: tuple[Any, ...], outputs: range, origin: int) -> Table:
    inputs, weights = taps(*arguments, outputs)
    return inputs - origin, weights, True


@functools.lru_cache(_CACHED_TABLES)
def _table(band: Any, arguments: tuple[Any, ...], dtype: Any) -> Table:
    inputs, weights, from_first = band(*arguments)
    return np.ascontiguousarray(inputs), np.ascontiguousarray(weights, dtype), from_first


def _multiply(values: Tensor, axis: int, band: Any, arguments: tuple[Any, ...]) -> Tensor:
    """Multiply by the matrix whose inputs and weights are ``band(*arguments)``."""
    if values.dtype not in _DTYPES:
        return NotImplemented
    source, shape = viewed(values), list(values.shape)
    source = source.view(np.uint8) if source.dtype == bool else source
    length, inner = shape[axis], math.prod(shape[axis:][1:])
    dtype = np.result_type(source, np.float32)
    table = _table(band, arguments, dtype)
    shape[axis] = len(table[0])
    out = aligned(shape, dtype)
    arrays: tuple[HostArray, HostArray]
    samples = max(source.size, out.size)
    if inner > 1:
        arrays = source.reshape(-1, length, inner), out.reshape(-1, shape[axis], inner)
        check = share_out(_along_columns(), out.size // inner, samples, *arrays, table)
    else:
        arrays = source.reshape(-1, length), out.reshape(-1, shape[axis])
        blocks, buffer_shape = math.ceil(len(arrays[0]) / LANES), [(length + LANES) * LANES]
        check, _ = share_out_with(
            _along_rows(), blocks, samples, buffer_shape, dtype, *arrays, table
        )
    return torch.from_numpy(out) if check == 0 else NotImplemented


def _weighted_sum(read: Any, table: Any, output: Value) -> Value:
    inputs, weights, from_first = table
    start = output * weights.shape[1]
    first = read(inputs[start])
    origin = where(from_first, first, 0)
    total = Variable(origin + (first - origin) * weights[start])
    for k in count(start + 1, start + weights.shape[1]):
        total.value += (read(inputs[k]) - origin) * weights[k]
    return total.value


@traced
def _along_columns(source: Memory, out: Memory, table: Any, start: Value, stop: Value) -> Value:
    """Along the middle of three axes. Returns 0, or NaN if any result is not finite."""
    (_, length, inner), outputs = source.shape, out.shape[1]
    check = Variable(constant(0, out.element))
    for row in count(start, stop):
        slab, output = source + row // outputs * length * inner, row % outputs
        for window in across(inner):

            def read(index: Value, window: Any = window, slab: Memory = slab) -> Value:
                return window.stream(slab + index * inner).to(out.element)

            result = _weighted_sum(read, table, output)
            out.prefetch((row + 1) * inner + window.start)
            window.write(out + row * inner, result)
            check.value += result * 0  # NaN, unless the result is finite.
    return check.value.sum()


@traced
def _along_rows(
    source: Memory,
    out: Memory,
    table: Any,
    buffers: Memory,
    share: Value,
    start: Value,
    stop: Value,
) -> Value:
    """The same along the last of two axes, on blocks of rows that are transposed in a buffer."""
    (lines, length), outputs, buffer = source.shape, out.shape[1], buffers.row(share)
    check, tile = Variable(constant(0, out.element)), Memory.scratch(LANES * LANES, out.element)
    for block in count(start, stop):
        rows = [smaller(block * LANES + i, lines - 1) for i in range(LANES)]
        for window in across(length):
            _prefetch_next_block(source, block, window)
            given = [window.read(source + row * length).to(out.element) for row in rows]
            for i, lanes in enumerate(transposed(given)):
                buffer.write((window.start + i) * LANES, lanes)
        for window in across(outputs):
            _prefetch_next_block(out, block, window)
            for j in count(0, smaller(outputs - window.start, LANES)):
                result = _weighted_sum(
                    lambda index: buffer.read(index * LANES), table, window.start + j
                )
                tile.write(j * LANES, result)
                check.value += result * 0
            done = transposed([tile.read(i * LANES) for i in range(LANES)])
            for row, lanes in zip(rows, done, strict=True):
                window.write(out + row * outputs, lanes)
    return check.value.sum()


def _prefetch_next_block(array: Memory, block: Value, window: Window) -> None:
    """Prefetch as many samples of the next block as a window covers of this one."""
    first = ((block + 1) * array.shape[1] + window.start) * LANES
    for offset in range(0, LANES * LANES, _FLOATS_PER_CACHE_LINE):
        array.prefetch(first + offset)
