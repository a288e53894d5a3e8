"""The solve with a weight on each link and a pull on each pixel.

The image ``u`` that minimises ``Σ w (∇u − g)² + Σ p (u − v)²`` satisfies

    div(w ∇u) − p u = div(w g) − p v.

No transform diagonalises that, and a multigrid cycle on a regular grid stalls once the weights
differ a thousandfold: its coarse cells straddle the weak links, across which the solution jumps.
So the pixels become the nodes of a graph, which `solver.graph` coarsens along its strong links.
Each level is solved by two steps of flexible conjugate gradients, preconditioned by the next
level (the K-cycle of Notay and Vassilevski, 2008). The finest level takes as many steps as it
needs. Time and memory follow the number of unknown pixels.
"""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from napari_gfc.runtime.interrupts import checkpoint
from napari_gfc.solver.backend import compiled_twin
from napari_gfc.solver.graph import Graph, Level, Vector
from napari_gfc.solver.linear import symmetric

MAX_STEPS = 300
_MAX_DENSE_NODES = 160  # A graph this small is inverted as a matrix.
_MIN_COARSENING = 2.5  # Times fewer nodes, for a level to get two steps. That bounds the work.
_TOLERANCE_64, _TOLERANCE_32 = 1e-12, 1e-7  # Near the rounding of float64 and of float32.


def solve_weighted(
    laplacian: Tensor,
    weights: Tensor,
    pull: Tensor | None = None,
    inside: Tensor | None = None,
    *,
    start: Tensor | None = None,
    tolerance: float | None = None,
) -> Tensor:
    """Solve ``div(weights · ∇u) − pull · u = laplacian``, for a unit spacing.

    Parameters
    ----------
    laplacian : Tensor
        ``(channels, *shape)``. Derivatives are taken with respect to it alone.
    weights : Tensor
        ``(len(shape), *shape)``, laid out as a gradient is. A weight of 0 cuts its link.
    pull : Tensor, optional
        ``shape``: how strongly each pixel is drawn towards 0.
    inside : Tensor, optional
        ``shape``, boolean. Outside it, ``u`` is held at 0.
    start : Tensor, optional
        A first guess, with the shape of `laplacian`.
    tolerance : float, optional
        The error to stop at, as a share of the largest ``|u|``. By default, near rounding.

    Returns
    -------
    Tensor
        ``u``. A connected part that nothing holds or pulls has mean 0, and the mean of
        `laplacian` over it is ignored.

    Raises
    ------
    RuntimeError
        If the solve does not converge.
    """
    # Weights that differ a millionfold need float64, which Apple's GPUs lack.
    device = torch.device("cpu") if laplacian.is_mps else laplacian.device
    inside = torch.ones_like(weights[0], dtype=torch.bool) if inside is None else inside
    pixels = inside.to(device).flatten().nonzero()[:, 0]
    graph = _pixel_graph(weights.detach(), pull, inside.to(device), pixels)
    floating = _FloatingParts(graph)
    cycle = _Cycle(floating.grounded(graph))
    if tolerance is None:
        tolerance = _TOLERANCE_64 if laplacian.dtype == torch.float64 else _TOLERANCE_32

    def on_nodes(plane: Tensor) -> Tensor:
        return plane.detach().to(device).flatten()[pixels].double()

    def operator(values: Tensor) -> Tensor:
        result = torch.zeros((len(values), inside.numel()), dtype=values.dtype, device=device)
        for channel, plane in enumerate(values):
            guess = None if start is None else floating.anchored(on_nodes(start[channel]))
            solution = cycle.solve(floating.centred(-on_nodes(plane)), guess, tolerance)
            result[channel, pixels] = floating.centred(solution).to(values.dtype)
        return result.view(values.shape).to(values.device)

    return symmetric(laplacian, operator)


def _pixel_graph(weights: Tensor, pull: Tensor | None, inside: Tensor, pixels: Tensor) -> Graph:
    """The graph of the pixels inside. A link to a pixel outside becomes a pull."""
    shape, count, device = inside.shape, len(pixels), inside.device
    nodes = torch.full(shape, count, device=device)
    nodes.view(-1)[pixels] = torch.arange(count, device=device)
    positions = inside.nonzero().T.contiguous()
    pulls = torch.zeros(count, dtype=torch.float64, device=device)
    if pull is not None:
        pulls += pull.detach().to(device).flatten()[pixels]
    ends, strengths = [], []
    for axis, along in enumerate(weights.to(device).flatten(1)):
        stride, position = math.prod(shape[axis + 1 :]), positions[axis]
        before, after = (pixels - stride).clamp_min(0), (pixels + stride).clamp_max(len(along) - 1)
        ahead = torch.where(position < shape[axis] - 1, along[pixels], 0)
        behind = torch.where(position > 0, along[before], 0)
        ends.append(nodes.view(-1)[after])
        leaves_mask = ends[-1] == count
        pulls += torch.where(leaves_mask, ahead, 0)
        pulls += torch.where(nodes.view(-1)[before] == count, behind, 0)
        strengths.append(torch.where(leaves_mask, 0, ahead))
    second, strength = torch.stack(ends, 1).flatten(), torch.stack(strengths, 1).flatten().double()
    if not all(((each >= 0) & each.isfinite()).all() for each in (strength, pulls)):
        raise ValueError("weights and pull must be finite and not negative")
    kept = strength.nonzero()[:, 0]
    return Graph(kept // len(shape), second[kept], strength[kept], pulls, positions)


class _FloatingParts:
    """The connected parts of a graph that nothing pulls, whose solution has a free constant."""

    def __init__(self, graph: Graph) -> None:
        self._anchors = None
        if (graph.pull > 0).all():
            return
        size, ends = len(graph.pull), (graph.first.cpu().numpy(), graph.second.cpu().numpy())
        adjacency = sparse.csr_array((np.ones(len(graph.first)), ends), shape=(size, size))
        count, labels = sparse.csgraph.connected_components(adjacency, directed=False)
        self._labels = torch.as_tensor(labels, device=graph.pull.device).long()
        self._is_floating = graph.pull.new_zeros(count).index_add_(0, self._labels, graph.pull) == 0
        self._sizes = self._labels.bincount()
        if self._is_floating.any():
            nodes = torch.arange(size, device=self._labels.device)
            self._anchors = nodes.new_zeros(count).scatter_reduce(0, self._labels, nodes, "amax")

    def grounded(self, graph: Graph) -> Graph:
        """Pull on one node of each part. That fixes its constant, and changes nothing else."""
        if self._anchors is None:
            return graph
        anchors = self._anchors[self._is_floating]
        degrees = graph.degrees[anchors]
        pull = graph.pull.index_add(0, anchors, torch.where(degrees > 0, degrees, 1))
        return Graph(graph.first, graph.second, graph.weights, pull, graph.positions)

    def anchored(self, values: Tensor) -> Tensor:
        """Shift each part so that it is 0 at the node that `grounded` pulls."""
        if self._anchors is None:
            return values
        return values - torch.where(self._is_floating, values[self._anchors], 0)[self._labels]

    def centred(self, values: Tensor) -> Tensor:
        """Shift each part so that its mean is 0."""
        if self._anchors is None:
            return values
        sums = values.new_zeros(len(self._sizes)).index_add_(0, self._labels, values)
        return values - torch.where(self._is_floating, sums / self._sizes, 0)[self._labels]


class _Cycle:
    """A graph and its ever coarser versions, which together solve ``A x = b``."""

    def __init__(self, graph: Graph) -> None:
        self._level_class = level_class(graph.pull)
        self._levels: list[Level] = []
        while len(graph.pull) > _MAX_DENSE_NODES or not self._levels:
            parents, coarse = graph.coarsened()
            self._levels.append(self._level_class(graph, parents, len(coarse.pull)))
            graph = coarse
        self._inverse = self._level_class.view(graph.inverse())

    def solve(self, b: Tensor, guess: Tensor | None, tolerance: float) -> Tensor:
        """Iterate until the cycle's estimate of the error is small at every node."""
        scale = float(b.abs().max()) if len(b) else 0.0
        if not math.isfinite(scale):
            raise ValueError("the values are too large to solve for, or are not finite")
        if scale == 0:
            return b
        residual = self._level_class.view(b / scale)
        x = 0 * residual if guess is None else self._level_class.view(guess / scale)
        if guess is not None:
            residual -= self._levels[0].product(x)
        for done, error in enumerate(self._conjugate_gradients(x, residual, 0)):
            if abs(error).max() <= tolerance * abs(x).max():
                break
            checkpoint()
            if done >= MAX_STEPS:
                raise RuntimeError(f"the weighted solve did not converge in {MAX_STEPS} steps")
        return torch.as_tensor(x) * scale

    def _conjugate_gradients(self, x: Vector, residual: Vector, depth: int) -> Iterator[Vector]:
        """Improve `x` in place, and yield after each step the error estimated before it."""
        previous = None
        while True:
            direction = error = self._approximate(residual, depth)
            if previous is not None:  # The cycle is not linear, so orthogonalise explicitly.
                old, product, energy = previous
                direction = error - (error @ product / energy) * old
            product = self._levels[depth].product(direction)
            if (energy := direction @ product) == 0:
                return
            step = direction @ residual / energy
            x += step * direction
            residual -= step * product
            previous = direction, product, energy
            yield error

    def _approximate(self, b: Vector, depth: int) -> Vector:
        """Smooth, correct by the solution of the next level, and smooth again."""
        level = self._levels[depth]
        x, coarse_b = level.smooth_and_restrict(b)
        if depth + 1 == len(self._levels):
            return level.prolong_and_smooth(x, b, self._inverse @ coarse_b)
        coarse_x = 0 * coarse_b
        steps = 2 if _MIN_COARSENING * len(coarse_b) <= len(b) else 1
        for _ in islice(self._conjugate_gradients(coarse_x, coarse_b, depth + 1), steps):
            pass
        return level.prolong_and_smooth(x, b, coarse_x)


@compiled_twin
def level_class(like: Tensor) -> type[Level]:
    """The class of level that works on tensors such as `like`."""
    return Level
