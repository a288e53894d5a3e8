"""A weighted graph and its coarsening: one level of the multigrid in `solver.weighted`.

The graph stands for the operator ``(A x)ᵢ = pullᵢ xᵢ + Σⱼ wᵢⱼ (xᵢ − xⱼ)``. Smoothing leaves an
error that is nearly constant across strong links, so every node merges with the neighbour across
its strongest link, as in one round of Borůvka's spanning tree algorithm. A chain of such choices
only ever gets stronger, so no group spans a weak link between two strong regions. The coarse
operator is ``Pᵀ A P``, where ``P`` copies each group's value to its nodes. That is again a graph,
whose weights and pulls are sums of the finer ones.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

Vector = Any
"""What `Level.view` gives: here a tensor, and in the compiled twin a NumPy array."""

_STRENGTH_RATIO = 6  # Weights are ranked in classes this wide; within one, position decides.
_DOMINANT_PULL = 3  # Smoothing alone solves a node whose pull is this many times its links.
_JACOBI_DAMPING = 0.7  # Undamped, Jacobi's method would not smooth a checkerboard.
_BLOCK_CLASSES = 64  # A position has fewer bits than this.


@dataclass(frozen=True)
class Graph:
    """Links from the nodes `first` to the later nodes `second`, sorted by `first`."""

    first: Tensor
    second: Tensor
    weights: Tensor
    pull: Tensor
    positions: Tensor
    """``(axes, nodes)``: a pixel that each node holds."""

    @functools.cached_property
    def degrees(self) -> Tensor:
        """The sum of the weights at each node."""
        degrees = torch.zeros_like(self.pull).index_add_(0, self.first, self.weights)
        return degrees.index_add_(0, self.second, self.weights)

    def inverse(self) -> Tensor:
        """``A⁻¹``, as a dense matrix."""
        matrix = torch.diag((self.pull + self.degrees) * (1 + 1e-14))  # Definite despite rounding.
        matrix[self.first, self.second] = matrix[self.second, self.first] = -self.weights
        return torch.cholesky_inverse(torch.linalg.cholesky(matrix)).contiguous()

    def coarsened(self) -> tuple[Tensor, "Graph"]:
        """The coarse node of each node, and the coarse graph.

        Nodes that need no coarse node get the index after the last.
        """
        roots = self._roots()
        (leaders,) = (roots == torch.arange(len(roots), device=roots.device)).nonzero().T
        count = len(leaders)
        numbers = roots.new_full((len(roots) + 1,), count)
        numbers[leaders] = torch.arange(count, device=roots.device)
        parents = numbers[roots]

        ends = parents[self.first], parents[self.second]
        low, high = torch.minimum(*ends), torch.maximum(*ends)
        pull = self.pull.new_zeros(count + 1).index_add_(0, parents, self.pull)
        pull.index_add_(0, low, torch.where(high == count, self.weights, 0))
        (between,) = ((low != high) & (high < count)).nonzero().T
        pairs, merged = (low * count + high)[between].unique(return_inverse=True)
        weights = self.weights.new_zeros(len(pairs)).index_add_(0, merged, self.weights[between])
        coarse = Graph(
            pairs // count, pairs % count, weights, pull[:count], self.positions[:, leaders]
        )
        return parents, coarse

    def _roots(self) -> Tensor:
        """The node that leads each node's group, or the number of nodes if it joins none."""
        size, links = len(self.pull), len(self.weights)
        nodes = torch.arange(size + 1, device=self.pull.device)
        if not links:
            return torch.full_like(nodes[:size], size)
        # Among links of one class, prefer those inside the smallest aligned block of pixels, so
        # that even weights give squares. The link's own number settles the remaining ties.
        weakness = ((self.weights.max() / self.weights).log() / math.log(_STRENGTH_RATIO)).long()
        differing = (each[self.first] ^ each[self.second] for each in self.positions)
        block = functools.reduce(torch.bitwise_or, differing).float().log2().long()
        ranks = (weakness * _BLOCK_CLASSES + block) * links + torch.arange(
            links, device=nodes.device
        )
        none = torch.iinfo(torch.int64).max
        solved = self.pull >= _DOMINANT_PULL * self.degrees
        ranks.masked_fill_(solved[self.first] | solved[self.second], none)
        best = torch.full_like(nodes, none)
        best.scatter_reduce_(0, self.first, ranks, "amin")
        best.scatter_reduce_(0, self.second, ranks, "amin")
        chosen = best % links
        roots = torch.where(best == none, size, self.first[chosen] + self.second[chosen] - nodes)
        roots = torch.where((roots[roots] == nodes) & (nodes < roots), nodes, roots)
        while not torch.equal(further := roots[roots], roots):
            roots = further
        return roots[:size]


class Level:
    """The steps of a cycle on one graph, in torch, on any device."""

    def __init__(self, graph: Graph, parents: Tensor, coarse_size: int) -> None:
        self.links = self.view(graph.first), self.view(graph.second), self.view(graph.weights)
        self.pull, self.parents = self.view(graph.pull), self.view(parents)
        self.inverse_diagonal = self.view(1 / (graph.pull + graph.degrees))
        self.coarse_size = coarse_size

    @staticmethod
    def view(values: Tensor) -> Vector:
        """A tensor's memory, in the form that the methods take."""
        return values

    def product(self, x: Vector) -> Vector:
        """``A x``."""
        first, second, weights = self.links
        flux = weights * (x[first] - x[second])
        return (self.pull * x).index_add_(0, first, flux).index_add_(0, second, -flux)

    def smooth_and_restrict(self, b: Vector) -> tuple[Vector, Vector]:
        """Smooth ``A x = b`` from zero. Return ``x``, and its residual summed over each group."""
        x = self._smoothed(_JACOBI_DAMPING * self.inverse_diagonal * b, b)
        sums = b.new_zeros(self.coarse_size + 1).index_add_(0, self.parents, b - self.product(x))
        return x, sums[:-1]

    def prolong_and_smooth(self, x: Vector, b: Vector, coarse_x: Vector) -> Vector:
        """Add each group's correction to its nodes, and smooth. `x` may be overwritten."""
        x += torch.nn.functional.pad(coarse_x, (0, 1))[self.parents]
        return self._smoothed(self._smoothed(x, b), b)

    def _smoothed(self, x: Vector, b: Vector) -> Vector:
        return x + _JACOBI_DAMPING * self.inverse_diagonal * (b - self.product(x))
