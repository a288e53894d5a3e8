"""The compiled twin of `repairs.mosaics.sums`."""

import numpy as np

from napari_gfc.runtime.host import HostArray
from napari_gfc.solver.cpu.jit.lanes import larger, smaller
from napari_gfc.solver.cpu.jit.memory import Memory
from napari_gfc.solver.cpu.jit.tracing import count, traced, when
from napari_gfc.solver.cpu.rows import across


def summed_lines(lines: HostArray, places: HostArray, weights: HostArray, width: int) -> HostArray:
    """See `repairs.mosaics.sums.summed_lines`."""
    sums = np.zeros((places.shape[1], width), np.float32)
    _add_lines()(lines, places[0], places[1], weights, sums)
    return sums


@traced
def _add_lines(
    lines: Memory, chosen: Memory, starts: Memory, weights: Memory, sums: Memory
) -> None:
    for number in count(0, sums.shape[0]):
        for term in count(0, weights.shape[0]):
            line, start = chosen.row(number)[term], starts.row(number)[term]
            first, stop = larger(0 - start, 0), smaller(lines.shape[1] - start, sums.shape[1])
            with when((line >= 0) & (line < lines.shape[0])):
                source, target = lines.row(line) + (start + first), sums.row(number) + first
                weight = weights[term]
                for window in across(stop - first):
                    window.write(target, window.read(target) + window.read(source) * weight)
