"""The compiled twins of `solver.relaxation`. The channels of a row are the lanes of a vector."""

from typing import Any

import numpy as np

from napari_gfc.runtime.host import HostArray
from napari_gfc.solver.cpu.jit.lanes import DOUBLE, Value, constant
from napari_gfc.solver.cpu.jit.memory import Memory, Variable
from napari_gfc.solver.cpu.jit.team import share_out
from napari_gfc.solver.cpu.jit.tracing import as_long_as, count, traced


def sparse_product(matrix: Any, x: HostArray) -> HostArray:
    """See `solver.relaxation.sparse_product`."""
    out = np.empty((len(matrix.indptr) - 1, x.shape[1]))
    share_out(_multiply(channels=x.shape[1]), len(out), len(matrix.data), matrix, x, out)
    return out


def gauss_seidel(matrix: Any, x: HostArray, b: HostArray, *, backwards: bool) -> None:
    """See `solver.relaxation.gauss_seidel`."""
    _sweep(channels=x.shape[1], backwards=backwards)(matrix, x, b)


def _term(matrix: Any, entry: Value, x: Memory, channels: int) -> Value:
    data, indices, _ = matrix
    return x.read(indices[entry].to(entry.element) * channels, count=channels) * data[entry]


@traced
def _multiply(
    matrix: Any, x: Memory, out: Memory, start: Value, stop: Value, *, channels: int
) -> None:
    indptr = matrix[2]
    for row in count(start, stop):
        total = Variable(constant(0, DOUBLE, channels))
        for entry in count(indptr[row], indptr[row + 1]):
            total.value += _term(matrix, entry, x, channels)
        out.write(row * channels, total.value, count=channels)


@traced
def _sweep(matrix: Any, x: Memory, b: Memory, *, channels: int, backwards: bool) -> None:
    """A row's sum ends on the row that was swept last, so that it hardly has to wait for it."""
    data, indices, indptr = matrix
    rows, sense = x.shape[0], -1 if backwards else 1
    for number in count(0, rows):
        row = rows - 1 - number if backwards else number
        first, last = (indptr[row] + 0 * row, indptr[row + 1] - 1 + 0 * row)[::sense]
        total, entry = Variable(b.read(row * channels, count=channels)), Variable(last)
        for _ in as_long_as(lambda entry=entry, row=row: indices[entry.value] != row):  # type: ignore[misc]
            total.value -= _term(matrix, entry.value, x, channels)
            entry.value -= sense
        inverse = 1 / data[entry.value]
        for passed in count(0, (entry.value - first) * sense):
            total.value -= _term(matrix, first + passed * sense, x, channels)
        x.write(row * channels, total.value * inverse, count=channels)
