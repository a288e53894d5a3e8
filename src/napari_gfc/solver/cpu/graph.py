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
from napari_gfc.solver.cpu.rows import across
from napari_gfc.solver.graph import Graph, Level

Array = NDArray[Any]


def level_class(finest: Graph) -> type[Level]:
    """See `solver.weighted.level_class`."""
    # Compile now, while a failure can still fall back.
    values, nodes = np.empty(0), viewed(finest.first[:0])
    for weights in viewed(finest.weights[:0]), values:
        links = nodes, nodes, weights
        _multiply()(links, values, values, values)
        _sweep_forwards()(links, values, nodes, values, values, values)
        _sweep_backwards()(links, values, nodes, values, values)
    _advance()(values, values, 0.0, values, values)
    return CompiledLevel


class CompiledLevel(Level):
    """A `Level` on NumPy arrays."""

    def __init__(self, graph: Graph, parents: Tensor, coarse_size: int) -> None:
        super().__init__(graph, parents, coarse_size)
        smoother = self.links, self.inverse_diagonal, self.parents
        self._multiply = _multiply().partial(self.links, self.pull)
        self._forwards = _sweep_forwards().partial(*smoother)
        self._backwards = _sweep_backwards().partial(*smoother)

    @staticmethod
    def view(values: Tensor) -> Array:
        return viewed(values)

    def product(self, x: Array) -> Array:
        self._multiply(x, out := np.empty_like(x))
        return out

    def smooth_and_restrict(self, b: Array) -> tuple[Array, Array]:
        x, sums = np.empty_like(b), np.zeros(self.coarse_size + 1)
        self._forwards(b, x, sums)
        return x, sums[:-1]

    def prolong_and_smooth(self, x: Array, b: Array, coarse_x: Array) -> Array:
        self._backwards(x, np.append(coarse_x, 0))
        return x

    @staticmethod
    def advance(x: Array, residual: Array, step: Any, direction: Array, product: Array) -> None:
        _advance()(x, residual, float(step), direction, product)


def _link(links: Any, number: Value) -> tuple[Value, ...]:
    """The two nodes of a link, and its weight."""
    return tuple(each[number] for each in links)


@traced
def _advance(x: Memory, residual: Memory, step: Value, direction: Memory, product: Memory) -> None:
    for window in across(x.shape[0]):
        window.write(x, window.read(x) + window.read(direction) * step)
        window.write(residual, window.read(residual) - window.read(product) * step)


def _scale(out: Memory, values: Memory, factors: Memory) -> None:
    for window in across(out.shape[0]):
        window.write(out, window.read(values) * window.read(factors))


@traced
def _multiply(links: Any, pull: Memory, x: Memory, out: Memory) -> None:
    _scale(out, x, pull)
    for number in count(0, links[0].shape[0]):
        first, second, weight = _link(links, number)
        flux = weight * (x[first] - x[second])
        out[first] += flux
        out[second] -= flux


@traced
def _sweep_forwards(
    links: Any, inverse: Memory, parents: Memory, b: Memory, x: Memory, sums: Memory
) -> None:
    """A sweep from zero leaves only the later nodes' part as residual."""
    _scale(x, b, inverse)
    for number in count(0, links[0].shape[0]):
        first, second, weight = _link(links, number)
        x[second] += weight * inverse[second] * x[first]
    for number in count(0, links[0].shape[0]):
        first, second, weight = _link(links, number)
        sums[parents[first]] += weight * x[second]


@traced
def _sweep_backwards(
    links: Any, inverse: Memory, parents: Memory, x: Memory, coarse_x: Memory
) -> None:
    """The forward sweep's `x` has ``b`` and the earlier nodes in it, all but their correction."""
    total = links[0].shape[0]
    for number in count(0, total):
        first, second, weight = _link(links, number)
        x[second] += weight * inverse[second] * coarse_x[parents[first]]
    for number in count(0, total):
        first, second, weight = _link(links, total - 1 - number)
        x[first] += weight * inverse[first] * x[second]
