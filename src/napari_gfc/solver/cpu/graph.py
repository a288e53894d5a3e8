"""The compiled twin of `solver.graph.Level`.

It smooths by Gauss-Seidel, which is sequential, where torch takes two steps of Jacobi. The cycles
therefore differ, and the solutions that they converge to are the same. Links are sorted by their
earlier node, so one flat loop over them is a sweep: a node is final before any link reads it.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from napari_gfc.runtime.host import viewed
from napari_gfc.solver.cpu.jit.lanes import Value
from napari_gfc.solver.cpu.jit.memory import Memory
from napari_gfc.solver.cpu.jit.tracing import count, traced
from napari_gfc.solver.graph import Level

Array = NDArray[Any]


def level_class(like: Tensor) -> type[Level]:
    """See `solver.weighted.level_class`."""
    # Compile now, while a failure can still fall back.
    values, nodes = np.empty(0), np.empty(0, np.int64)
    links = nodes, nodes, values
    _add_fluxes()(values, values, links)
    _sweep_forwards()(values, values, links, values, nodes)
    _sweep_backwards()(values, values, values, links, values, nodes)
    return CompiledLevel


class CompiledLevel(Level):
    """A `Level` on NumPy arrays."""

    @staticmethod
    def view(values: Tensor) -> Array:
        return viewed(values)

    def product(self, x: Array) -> Array:
        out = self.pull * x
        _add_fluxes()(out, x, self.links)
        return out

    def smooth_and_restrict(self, b: Array) -> tuple[Array, Array]:
        x, sums = b * self.inverse_diagonal, np.zeros(self.coarse_size + 1)
        _sweep_forwards()(x, sums, self.links, self.inverse_diagonal, self.parents)
        return x, sums[:-1]

    def prolong_and_smooth(self, x: Array, b: Array, coarse_x: Array) -> Array:
        out, padded = b.copy(), np.append(coarse_x, 0)
        _sweep_backwards()(out, x, padded, self.links, self.inverse_diagonal, self.parents)
        return out


def _link(links: Any, number: Value) -> tuple[Value, ...]:
    """The two nodes of a link, and its weight."""
    return tuple(each[number] for each in links)


@traced
def _add_fluxes(out: Memory, x: Memory, links: Any) -> None:
    for number in count(0, links[0].shape[0]):
        first, second, weight = _link(links, number)
        flux = weight * (x[first] - x[second])
        out[first] += flux
        out[second] -= flux


@traced
def _sweep_forwards(x: Memory, sums: Memory, links: Any, inverse: Memory, parents: Memory) -> None:
    """`x` starts as ``b / diagonal``. The sweep leaves only the later nodes' part as residual."""
    for number in count(0, links[0].shape[0]):
        first, second, weight = _link(links, number)
        x[second] += weight * inverse[second] * x[first]
    for number in count(0, links[0].shape[0]):
        first, second, weight = _link(links, number)
        sums[parents[first]] += weight * x[second]


@traced
def _sweep_backwards(
    out: Memory, x: Memory, coarse_x: Memory, links: Any, inverse: Memory, parents: Memory
) -> None:
    """`out` starts as ``b``. Earlier nodes count with their corrected `x`, later ones as swept."""
    total = links[0].shape[0]
    for number in count(0, total):
        first, second, weight = _link(links, number)
        out[second] += weight * (x[first] + coarse_x[parents[first]])
    for node in count(0, out.shape[0]):
        out[node] *= inverse[node]
    for number in count(0, total):
        first, second, weight = _link(links, total - 1 - number)
        out[first] += weight * inverse[first] * out[second]
