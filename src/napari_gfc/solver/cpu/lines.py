"""The compiled twin of `repairs.mosaics.sums`."""

import numpy as np

from napari_gfc.runtime.host import HostArray
from napari_gfc.solver.cpu.jit.lanes import LANES, SINGLE, constant
from napari_gfc.solver.cpu.jit.memory import Memory, Variable
from napari_gfc.solver.cpu.jit.tracing import count, either, traced, when
from napari_gfc.solver.cpu.rows import Window

_SPAN = 4 * LANES  # Samples that are summed at once, in registers.


def summed_lines(lines: HostArray, places: HostArray, weights: HostArray, width: int) -> HostArray:
    """See `repairs.mosaics.sums.summed_lines`."""
    sums = np.empty((places.shape[1], width), np.float32)
    _sum_lines()(lines, places[0], places[1], weights, sums)
    return sums


@traced
def _sum_lines(
    lines: Memory, chosen: Memory, starts: Memory, weights: Memory, sums: Memory
) -> None:
    (height, length), width = lines.shape, sums.shape[1]
    for number in count(0, sums.shape[0]):
        for first in count(0, width, _SPAN):
            totals = {lane: Variable(constant(0, SINGLE, LANES)) for lane in range(0, _SPAN, LANES)}
            for term in count(0, weights.shape[0]):
                line, start = chosen.row(number)[term], starts.row(number)[term] + first
                with when((line >= 0) & (line < height) & (start > -_SPAN) & (start < length)):
                    for whole in either((start >= 0) & (start + _SPAN <= length)):
                        for lane, total in totals.items():
                            window = Window(start + lane, None if whole else length)
                            total.value += window.read(lines.row(line)) * weights[term]
            for whole in either(first + _SPAN <= width):
                for lane, total in totals.items():
                    window = Window(first + lane, None if whole else width)
                    window.write(sums.row(number), total.value)
