"""Level and contrast of ``(channels, *solved)``, compiled. `chunked.contrast` defines eq. 25."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from napari_gfc.runtime.host import HostArray, aligned, viewed
from napari_gfc.solver.cpu.jit.lanes import DOUBLE, INDEX, LANES, Value, constant, smaller, where
from napari_gfc.solver.cpu.jit.memory import Memory, Variable
from napari_gfc.solver.cpu.jit.team import share_out, share_out_with
from napari_gfc.solver.cpu.jit.tracing import count, traced, when
from napari_gfc.solver.cpu.pixels import add_pixels
from napari_gfc.solver.cpu.plane import Plane, floats_of
from napari_gfc.solver.cpu.rows import Window, across

_WINDOWS_PER_PARTIAL_SUM = 32  # float32 adds up this many accurately enough.

_Moments = tuple[float, float]


def moments(plane: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """See `chunked.contrast.moments`."""
    if plane.ndim != ndim + 1:
        return NotImplemented
    both = _moments(_flat(plane), None, gaps=True)
    mean, deviation = plane.new_tensor(both).T.reshape(2, -1, *[1] * ndim)
    return mean, deviation


def changed(plane: Plane, change: Tensor) -> Tensor:
    """See `Plane.changed`."""
    return _add_to(change, plane.pixels, None)


def change_from(plane: Plane, other: Tensor) -> Tensor:
    """See `Plane.change_from`."""
    out = _flat(other)
    share_out(_subtract(), _window_count(out), out.size, out, _flat(plane.pixels))
    return torch.from_numpy(out.reshape(other.shape))


def levelled(plane: Plane, change: Tensor) -> Tensor:
    """See `Plane.levelled`."""
    return _add_to(change, plane.pixels, plane.inside)


def _add_to(change: Tensor, values: Tensor, outside_of: Tensor | None) -> Tensor:
    total, levels = viewed(change), [0.0] * change.shape[0]
    if outside_of is not None:
        levels = _means_outside(total.reshape(len(total), -1), outside_of)
    add_pixels(values.numpy(), total, levels)
    return torch.from_numpy(total)


def mean_outside(plane: Plane) -> Tensor:
    """See `Plane.mean_outside`."""
    assert plane.inside is not None
    means = np.array(_means_outside(_flat(plane.pixels), plane.inside), floats_of(plane))
    return torch.from_numpy(means.reshape(-1, *[1] * len(plane.spacing)))


def _means_outside(values: HostArray, mask: Tensor) -> list[float]:
    *sums, pixels = _sum_shares(_sum_outside(), len(values) + 1, values, viewed(mask))
    return [total / (pixels or 1) for total in sums]


def filled(plane: Plane, level: Tensor, change: Tensor | None = None) -> Tensor:
    """See `Plane.filled`."""
    assert plane.inside is not None
    values, inside = _flat(plane.pixels), _flat(plane.inside)
    out = aligned(values.shape, floats_of(plane)) if change is None else _flat(change)
    loop = _fill(adding=change is not None)
    share_out(loop, _window_count(out), out.size, out, values, inside, _flat(level))
    return torch.from_numpy(out.reshape(plane.pixels.shape))


def matched(plane: Plane, change: Tensor, flat: float) -> Tensor:
    """See `Plane.matched`."""
    total, other = _flat(change), _flat(plane.pixels)
    terms, both = [], _moments(other, total, gaps=plane.gaps)
    for (wanted_mean, wanted), (mean, deviation) in zip(both[::2], both[1::2], strict=True):
        gain = 1.0 if wanted == 0 else 0.0  # For a result that is flat.
        if deviation > flat * wanted:
            gain = wanted / deviation
        terms.append((mean, gain - 1, wanted_mean - mean))
    share_out(_add_corrected(), _window_count(total), total.size, total, other, np.array(terms))
    return torch.from_numpy(total.reshape(plane.pixels.shape))


def _flat(plane: Tensor) -> HostArray:
    return viewed(plane).reshape(plane.shape[0], -1)


def _window_count(values: HostArray) -> int:
    return math.ceil(values.shape[1] / LANES)


def _sum_shares(loop: Any, length: int, values: HostArray, *arguments: Any) -> list[float]:
    """Add up the sums of all shares. For so few numbers, Python is quicker than NumPy.

    Shares are whole runs of windows, so that the rounding does not depend on their number.
    """
    runs = math.ceil(_window_count(values) / _WINDOWS_PER_PARTIAL_SUM)
    _, sums = share_out_with(loop, runs, values.size, [length], float, values, *arguments)
    return list(map(sum, sums.T.tolist()))


def _moments(values: HostArray, change: HostArray | None, *, gaps: bool) -> list[_Moments]:
    """For each channel in turn, the mean and deviation of `values`, and of ``values + change``."""
    samples = []
    for channel, row in enumerate(values):
        # Subtracting one sample keeps the sums from cancelling, and a constant exact.
        sample = row[first := 0 if math.isfinite(row[0]) else np.isfinite(row).argmax()]
        both = [sample] if change is None else [sample, sample + change[channel, first]]
        samples += [float(each) if math.isfinite(each) else 0.0 for each in both]
    origins = np.array(samples, (values if change is None else change).dtype)
    sums = _sum_shares(_sum_powers(gaps=gaps), 3 * len(samples), values, change, origins)
    return [_from_sums(sample, sums[3 * i : 3 * i + 3]) for i, sample in enumerate(samples)]


def _from_sums(origin: float, sums: list[float]) -> _Moments:
    mean, square = sums[1] / (sums[0] or 1), sums[2] / (sums[0] or 1)
    return origin + mean, math.sqrt(max(square - mean * mean, 0))


def _windows(values: Memory, start: Value, stop: Value) -> Iterator[Window]:
    return across(values.shape[1], start * LANES, stop * LANES)


def _runs(values: Memory, start: Value, stop: Value) -> Iterator[Window]:
    length, run = values.shape[1], _WINDOWS_PER_PARTIAL_SUM * LANES
    return across(length, start * run, smaller(stop * run, length))


@traced
def _sum_powers(
    values: Memory,
    change: Memory | None,
    origins: Memory,
    out: Memory,
    share: Value,
    start: Value,
    stop: Value,
    *,
    gaps: bool,
) -> None:
    """Sum the zeroth, first and second powers of `values`, and of ``values + change``."""
    (channels, length), series = values.shape, 2 if change else 1
    # Squares of integer pixels fit float32, so short runs of them are summed in that.
    element = DOUBLE if values.floats == values.element else values.floats
    for channel in count(0, channels):
        totals = [Variable(constant(0)) for _ in range(3 * series)]
        for run in count(start, stop):
            sums = [Variable(constant(0, element)) for _ in totals]
            for window in _runs(values, run, run + 1):
                lanes = [window.stream(values + channel * length)]
                if change:
                    lanes.append(lanes[0] + window.stream(change + channel * length))
                for which, value in enumerate(lanes):
                    value = (value - origins[channel * series + which]).to(element)
                    one = constant(1, element)
                    if gaps:
                        value, one = (where(value.finite(), each, 0) for each in (value, one))
                    value, one = window.only(value), window.only(one)
                    for total, power in zip(
                        sums[3 * which : 3 * which + 3], (one, value, value * value), strict=True
                    ):
                        total.value += power
            for total, part in zip(totals, sums, strict=True):
                total.value += part.value
        for index, total in enumerate(totals):
            out.row(share)[channel * len(totals) + index] = total.value.sum()


@traced
def _sum_outside(
    values: Memory, inside: Memory, sums: Memory, share: Value, start: Value, stop: Value
) -> None:
    """Sum each channel outside the mask, and count those pixels."""
    for channel in count(0, values.shape[0]):
        total, pixels = Variable(constant(0)), Variable(constant(0, INDEX, 0))
        for window in _runs(values, start, stop):
            outside = window.read(inside, beyond=1) == 0
            with when(outside.any()):
                total.value += where(outside, window.stream(values.row(channel)), 0)
                pixels.value += outside.count()
        sums.row(share)[channel] = total.value.sum()
        sums.row(share)[values.shape[0]] = pixels.value


@traced
def _fill(
    out: Memory,
    values: Memory,
    inside: Memory,
    levels: Memory,
    start: Value,
    stop: Value,
    *,
    adding: bool,
) -> None:
    for channel in count(0, values.shape[0]):
        own, target, level = values.row(channel), out.row(channel), levels[channel]
        for window in _windows(values, start, stop):
            filling = window.read(target) + level if adding else level
            window.write(target, where(window.read(inside) == 0, window.read(own), filling))


@traced
def _subtract(other: Memory, values: Memory, start: Value, stop: Value) -> None:
    for channel in count(0, values.shape[0]):
        for window in _windows(values, start, stop):
            change = window.read(values.row(channel)) - window.read(other.row(channel))
            window.write(other.row(channel), where(change.finite(), change, 0))


@traced
def _add_corrected(
    change: Memory, values: Memory, terms: Memory, start: Value, stop: Value
) -> None:
    for channel in count(0, values.shape[0]):
        at = channel * values.shape[1]
        mean, gain_less_one, shift = (terms[3 * channel + i] for i in range(3))
        for window in _windows(values, start, stop):
            total = window.read(values + at) + window.read(change + at)
            corrected = total + ((total - mean) * gain_less_one + shift)
            window.write(change + at, where(total.finite(), corrected, total))
