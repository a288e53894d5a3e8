"""The least and greatest value of an array, in one pass."""

import math

import numpy as np

from napari_gfc.runtime.host import HostArray
from napari_gfc.solver.cpu.jit.lanes import INT32, LANES, Value, larger, smaller
from napari_gfc.solver.cpu.jit.memory import Memory, Variable
from napari_gfc.solver.cpu.jit.team import share_out_with
from napari_gfc.solver.cpu.jit.tracing import count, traced

_DTYPES = tuple(map(np.dtype, (np.uint8, np.uint16, np.float32, np.float64)))
_RUN = 4 * LANES  # Several registers, so that no comparison waits for the last one.
_LEAST_SAMPLES = 2**17  # NumPy is done with fewer before the threads would start.


def flat_extremes(flat: HostArray) -> tuple[float, float]:
    """See `arrays.ranges.flat_extremes`."""
    if flat.dtype not in _DTYPES or flat.size < _LEAST_SAMPLES:
        return NotImplemented
    runs = math.ceil(flat.size / _RUN)
    gaps, ends = share_out_with(_extremes(), runs, flat.nbytes // 4, [2], float, flat)
    lows, highs = ends.T.tolist()
    return (math.nan, math.nan) if gaps else (min(lows), max(highs))


@traced
def _extremes(flat: Memory, ends: Memory, share: Value, start: Value, stop: Value) -> Value:
    """Write the least and the greatest value. Returns whether any value is NaN."""

    def read(run: Value) -> Value:
        lanes = flat.read(smaller(run * _RUN, flat.shape[0] - _RUN), count=_RUN)
        return lanes if flat.floats is flat.element else lanes.to(INT32)

    low, high = Variable(read(start)), Variable(read(start))
    numbers = Variable(read(start) == read(start))
    for run in count(start, stop):
        lanes = read(run)
        low.value, high.value = smaller(lanes, low.value), larger(lanes, high.value)
        numbers.value &= lanes == lanes
    ends.row(share)[0], ends.row(share)[1] = low.value.reduce(smaller), high.value.reduce(larger)
    return (numbers.value == 0).any()
