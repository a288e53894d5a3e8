"""The least and greatest value of an array, in one pass."""

import functools
import math

import numpy as np

from napari_gfc.runtime.host import HostArray
from napari_gfc.solver.cpu.jit.lanes import INT32, LANES, Value, constant, larger, smaller
from napari_gfc.solver.cpu.jit.memory import Memory, Variable
from napari_gfc.solver.cpu.jit.team import share_out_with
from napari_gfc.solver.cpu.jit.tracing import count, traced

_DTYPES = tuple(map(np.dtype, (np.uint8, np.uint16, np.float32, np.float64)))
_SAMPLES_PER_STEP = 4 * LANES  # Several registers, so that no comparison waits for the last one.
_MIN_SAMPLES = 2**17  # On fewer, NumPy finishes before the threads would start.


def flat_extremes(flat: HostArray) -> tuple[float, float]:
    """See `arrays.ranges.flat_extremes`."""
    if flat.dtype not in _DTYPES or flat.size < _MIN_SAMPLES:
        return NotImplemented
    steps = math.ceil(flat.size / _SAMPLES_PER_STEP)
    has_nan, extremes = share_out_with(_extremes(), steps, flat.nbytes // 4, [2], float, flat)
    lows, highs = extremes.T.tolist()
    return (math.nan, math.nan) if has_nan else (min(lows), max(highs))


@traced
def _extremes(flat: Memory, extremes: Memory, share: Value, start: Value, stop: Value) -> Value:
    """Write the least and the greatest value. Returns 1 if any value is NaN."""

    def read(step: Value) -> Value:
        lanes = flat.read(
            smaller(step * _SAMPLES_PER_STEP, flat.shape[0] - _SAMPLES_PER_STEP),
            count=_SAMPLES_PER_STEP,
        )
        return lanes if flat.floats is flat.element else lanes.to(INT32)

    low, high = Variable(read(start)), Variable(read(start))
    not_nan = Variable(read(start) == read(start))
    for step in count(start, stop):
        lanes = read(step)
        low.value, high.value = smaller(lanes, low.value), larger(lanes, high.value)
        not_nan.value &= lanes == lanes
    extremes.row(share)[0] = low.value.reduce(smaller)
    extremes.row(share)[1] = high.value.reduce(larger)
    return (not_nan.value == 0).any()


def square_extremes(plane: HostArray) -> tuple[float, float]:
    """See `arrays.ranges.square_extremes`."""
    if plane.dtype not in _DTYPES or plane.shape[0] < 2 or plane.shape[1] <= LANES:
        return NotImplemented
    _, ends = share_out_with(_square_extremes(), len(plane) - 1, plane.size, [2], float, plane)
    lows, highs = ends.T.tolist()
    return min(lows), max(highs)


@traced
def _square_extremes(plane: Memory, ends: Memory, share: Value, start: Value, stop: Value) -> None:
    width = plane.shape[1]
    low, high = (Variable(constant(end, plane.floats)) for end in (math.inf, -math.inf))
    for row in count(start, stop):
        for column in count(0, width - 1, LANES):
            first = row * width + smaller(column, width - 1 - LANES)
            corners = [plane.read(first + i).to(plane.floats) for i in (0, 1, width, width + 1)]
            missing = sum((each * 0 for each in corners[1:]), corners[0] * 0)  # 0, or else NaN.
            low.value = smaller(functools.reduce(larger, corners) + missing, low.value)
            high.value = larger(functools.reduce(smaller, corners) + missing, high.value)
    ends.row(share)[0], ends.row(share)[1] = low.value.reduce(smaller), high.value.reduce(larger)
