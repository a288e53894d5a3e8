"""A weighted graph, and the steps on it: one level of the multigrid in `solver.weighted`.

The graph stands for the operator ``(A x)ᵢ = pullᵢ xᵢ + Σⱼ wᵢⱼ (xᵢ − xⱼ)``. `solver.aggregation`
builds and coarsens it.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

Vector = Any
"""What `Level.view` gives: here a tensor, and in the compiled twin a NumPy array."""

CLASS_WIDTH = round(math.log2(6) * 2**52)
"""Weights within a factor of about 6 rank alike, and position decides among them.

That factor is this difference in the bits of a float64, which grow as its logarithm does.
"""

BLOCK_CLASSES = 64
"""A position has fewer bits than this."""

DOMINANT_PULL = 3
"""Smoothing alone solves a node whose pull is this many times its links."""

_JACOBI_DAMPING = 0.7  # Undamped, Jacobi's method would not smooth a checkerboard.


@dataclass(frozen=True)
class Graph:
    """Links from the nodes `first` to the later nodes `second`, sorted by `first`."""

    first: Tensor
    second: Tensor
    weights: Tensor
    pull: Tensor
    positions: Tensor
    """``(axes, nodes)``: a pixel that each node holds."""
    degrees: Tensor
    """The sum of the weights at each node."""

    def inverse(self) -> Tensor:
        """``A⁻¹``, as a dense matrix."""
        matrix = torch.diag((self.pull + self.degrees) * (1 + 1e-14))  # Definite despite rounding.
        matrix[self.first, self.second] = matrix[self.second, self.first] = -self.weights
        return torch.cholesky_inverse(torch.linalg.cholesky(matrix)).contiguous()


class Level:
    """The steps of a cycle on one graph, in torch, on any device."""

    def __init__(self, graph: Graph, parents: Tensor, coarse_size: int) -> None:
        self.links = self.view(graph.first), self.view(graph.second), self.view(graph.weights)
        self.pull, self.parents = self.view(graph.pull), self.view(parents)
        self.inverse_diagonal = 1 / (self.pull + self.view(graph.degrees))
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

    @staticmethod
    def advance(x: Vector, residual: Vector, step: Any, direction: Vector, product: Vector) -> None:
        """Take a step of conjugate gradients, in place."""
        x += step * direction
        residual -= step * product

    def _smoothed(self, x: Vector, b: Vector) -> Vector:
        return x + _JACOBI_DAMPING * self.inverse_diagonal * (b - self.product(x))
