"""Sums of shifted lines, of which the filters, combs and slanted sums in this package are made."""

import math
from collections.abc import Callable, Iterable
from typing import Literal, TypeVar

import numpy as np
import torch

from napari_gfc.chunked.pieces import Values
from napari_gfc.runtime import openmp
from napari_gfc.runtime.threads import parallel_map
from napari_gfc.solver.backend import compiled_twin

Mode = Literal["symmetric", "edge", "reflect", "wrap"]
"""How a line goes on beyond its ends, as in ``np.pad``."""

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def line_sums(
    lines: Values,
    chosen: Values | int,
    starts: Values | int,
    width: int,
    weights: Values | float = 1,
) -> Values:
    """``out[..., x] = Σ_k weights[k] lines[chosen[..., k], starts[..., k] + x]``, in float32.

    `chosen` and `starts` broadcast. What lies off `lines` is 0.
    """
    *shape, count = np.broadcast(chosen, starts).shape
    places = np.empty((2, *shape, count), np.int64)
    places[0], places[1] = chosen, starts
    sums = summed_lines(
        np.ascontiguousarray(lines, np.float32),
        places.reshape(2, math.prod(shape), count),
        np.full(count, weights, np.float32),
        int(width),
    )
    return sums.reshape(*shape, width)


@compiled_twin
def summed_lines(lines: Values, places: Values, weights: Values, width: int) -> Values:
    """`line_sums` of contiguous arrays; `places` has the lines and starts, ``(2, sums, terms)``."""
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(lines, [(1, 1), (width, width)]), width, 1
    )
    chosen, starts = places[0].clip(-1, len(lines)), places[1].clip(-width, lines.shape[1])
    sums = np.zeros((len(chosen), width), np.float32)
    for line, start, weight in zip(chosen.T, starts.T, weights, strict=True):
        sums += weight * windows[line + 1, start + width]
    return sums


def correlated(values: Values, weights: Values, axis: int, mode: Mode = "symmetric") -> Values:
    """``ndimage.correlate1d`` in float32, several times as fast."""
    if values.flags.f_contiguous and not values.flags.c_contiguous:
        return correlated(values.T, weights, ~axis, mode).T
    axis %= values.ndim
    length, taps, before = values.shape[axis], np.arange(len(weights)), len(weights) // 2
    outer, inner = math.prod(values.shape[:axis]), math.prod(values.shape[axis + 1 :])
    sources = np.pad(np.arange(length), (before, len(weights) - 1 - before), mode)
    if inner > 1:
        lines = values.reshape(outer * length, inner)
        chosen = (
            length * np.arange(outer)[:, None, None] + sources[np.arange(length)[:, None] + taps]
        )
        return line_sums(lines, chosen, 0, inner, weights).reshape(values.shape)
    lines = values.reshape(outer, length)
    parts = lines[:, sources[:before]], lines, lines[:, sources[before + length :]]
    padded = np.empty((outer, len(sources)), np.float32)
    sums = line_sums(
        np.concatenate(parts, 1, padded), np.arange(outer)[:, None], taps, length, weights
    )
    return sums.reshape(values.shape)


def running_mean(values: Values, width: int, *axes: int, mode: Mode = "symmetric") -> Values:
    """The mean of `width` neighbours along some axes, in float32."""
    for axis in axes:
        values = correlated(values, np.full(width, 1 / width), axis, mode)
    return values


def blurred(values: Values, sigma: float, *axes: int, truncate: float = 4.0) -> Values:
    """A Gaussian blur along some axes, in float32, which ends at `truncate` times `sigma`."""
    radius = int(truncate * sigma + 0.5)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    for axis in axes:
        values = correlated(values, weights / weights.sum(), axis)
    return values


def product(left: Values, right: Values) -> Values:
    """``left @ right`` on this thread alone. NumPy's threads would spin on, and hold up ours."""
    dtype = np.result_type(left, right)
    a, b = (torch.from_numpy(np.require(each, dtype, "W")) for each in (left, right))
    with openmp.limited(1), torch.autocast("cpu", enabled=False):
        return np.asarray(a @ b)


def for_each(
    work: Callable[[_Item], _Result], items: Iterable[_Item], samples: int
) -> list[_Result]:
    """``work(item)`` for each item, on several threads if all have enough `samples` together."""
    listed = list(items)
    shares = parallel_map(lambda a, b: [*map(work, listed[a:b])], len(listed), samples)
    return [result for share in shares for result in share]
