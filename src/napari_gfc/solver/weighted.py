"""The solve with a weight on each link and a pull on each pixel.

The image ``u`` that minimises ``Σ w (∇u − g)² + Σ p (u − v)²`` satisfies

    div(w ∇u) − p u = div(w g) − p v.

No transform diagonalises that, and a multigrid cycle on a regular grid stalls once the weights
differ a thousandfold: its coarse cells straddle the weak links, across which the solution jumps.
So the pixels become the nodes of a graph, which `aggregation` coarsens along its strong links.
Each level is solved by two steps of flexible conjugate gradients, preconditioned by the next
level (the K-cycle of Notay and Vassilevski, 2008). The finest level takes as many steps as it
needs. Time and memory follow the number of unknown pixels.
"""

import math
from collections.abc import Callable, Iterator
from itertools import islice

import torch
from torch import Tensor

from napari_gfc.runtime.interrupts import checkpoint
from napari_gfc.solver.aggregation import coarsened, connected_parts, pixel_graph
from napari_gfc.solver.backend import compiled_twin
from napari_gfc.solver.graph import Graph, Level, Vector
from napari_gfc.solver.linear import is_tracked, symmetric

MAX_STEPS = 300
_MAX_DENSE_NODES = 300  # A graph this small is inverted as a matrix.
_MIN_COARSENING = 2.5  # Times fewer nodes, for a level to get two steps. That bounds the work.
_MAX_DRIFT = 3  # The factor by which a weight may change before the graph is coarsened again.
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
    return WeightedSolver(weights, pull, inside).solve(laplacian, start, tolerance)


class WeightedSolver:
    """`solve_weighted` in two halves, for a series of solves whose weights change."""

    def __init__(self, weights: Tensor, pull: Tensor | None, inside: Tensor | None) -> None:
        # Weights that differ a millionfold need float64, which Apple's GPUs lack.
        self._device = device = torch.device("cpu") if weights.is_mps else weights.device
        inside = torch.ones_like(weights[0], dtype=torch.bool) if inside is None else inside
        self._inside = inside.to(device)
        self._pull = None if pull is None else pull.detach().to(device)
        graph = self._graph(weights)
        self._floating = _FloatingParts(graph)
        self._cycle = _Cycle(self._floating.grounded(graph))
        self._coarsened_weights = weights.detach()
        is_whole = len(graph.pull) == inside.numel()
        self._pixels = None if is_whole else self._inside.flatten().nonzero()[:, 0]

    def reweigh(self, weights: Tensor) -> None:
        """Take other weights, which are 0 on the same links.

        Coarsening takes as long as a step or two, so the coarse graphs stay while they are close.
        """
        weights = weights.detach()
        if any(map(_has_drifted, weights, self._coarsened_weights)):
            del self._cycle  # The new one needs the room.
            self._coarsened_weights = weights
            self._cycle = _Cycle(self._floating.grounded(self._graph(weights)))
        else:
            self._cycle.replace_finest(lambda: self._floating.grounded(self._graph(weights)))

    def solve(
        self,
        laplacian: Tensor,
        start: Tensor | None,
        tolerance: float | None,
        *,
        overwrite: bool = False,
    ) -> Tensor:
        """See `solve_weighted`. It may be allowed to `overwrite` the two tensors."""
        floating, pixels, copy = (
            self._floating,
            self._pixels,
            not overwrite or is_tracked(laplacian),
        )
        if tolerance is None:
            tolerance = _TOLERANCE_64 if laplacian.dtype == torch.float64 else _TOLERANCE_32

        def on_nodes(plane: Tensor) -> Tensor:
            flat = plane.detach().to(self._device).flatten()
            return flat.to(torch.float64, copy=copy) if pixels is None else flat[pixels].double()

        def solved(values: Tensor, channel: int) -> Tensor:
            guess = None if start is None else floating.anchored(on_nodes(start[channel]))
            b = floating.centred(on_nodes(values[channel]).neg_())
            return floating.centred(self._cycle.solve(b, guess, tolerance)).to(values.dtype)

        def operator(values: Tensor) -> Tensor:
            channels = [solved(values, channel) for channel in range(len(values))]
            result = torch.stack(channels) if len(channels) > 1 else channels[0][None]
            if pixels is not None:
                solutions, result = result, result.new_zeros((len(values), self._inside.numel()))
                result[:, pixels] = solutions
            return result.view(values.shape).to(values.device)

        return symmetric(laplacian, operator)

    def _graph(self, weights: Tensor) -> Graph:
        graph = pixel_graph(weights.detach().to(self._device), self._pull, self._inside)
        if not all(map(_is_weight, (graph.weights, graph.pull))):
            raise ValueError("weights and pull must be finite and not negative")
        return graph


def _has_drifted(new: Tensor, old: Tensor) -> bool:
    low, high = (new / old).nan_to_num_(1).aminmax()  # A link that is cut gives 0 / 0.
    return bool(low * _MAX_DRIFT < 1 or high > _MAX_DRIFT)


def _is_weight(values: Tensor) -> bool:
    """Whether all are finite, and none is negative."""
    return not len(values) or all(0 <= each < math.inf for each in values.aminmax())


class _FloatingParts:
    """The connected parts of a graph that nothing pulls, whose solution has a free constant.

    The methods work in place.
    """

    def __init__(self, graph: Graph) -> None:
        self._labels: Tensor | None = None  # Not kept if there is one part, as in a whole plane.
        self._anchors = None
        if not len(graph.pull) or graph.pull.min() > 0:
            return
        labels, firsts = connected_parts(graph)
        if len(firsts) > 1:
            self._labels = labels.long()
            self._sizes = self._labels.bincount()
        self._is_floating = self._means(graph.pull) == 0
        if self._is_floating.any():
            self._anchors = firsts.long()

    def grounded(self, graph: Graph) -> Graph:
        """Pull on one node of each part. That fixes its constant, and changes nothing else."""
        if self._anchors is not None:
            anchors = self._anchors[self._is_floating]
            degrees = graph.degrees[anchors]
            graph.pull[anchors] = torch.where(degrees > 0, degrees, 1)
        return graph

    def anchored(self, values: Tensor) -> Tensor:
        """Shift each part so that it is 0 at the node that `grounded` pulls."""
        return values if self._anchors is None else self._lowered(values, values[self._anchors])

    def centred(self, values: Tensor) -> Tensor:
        """Shift each part so that its mean is 0."""
        return values if self._anchors is None else self._lowered(values, self._means(values))

    def _means(self, values: Tensor) -> Tensor:
        if self._labels is None:
            return values.mean(0, keepdim=True)
        return values.new_zeros(len(self._sizes)).index_add_(0, self._labels, values) / self._sizes

    def _lowered(self, values: Tensor, levels: Tensor) -> Tensor:
        levels = torch.where(self._is_floating, levels, 0)
        return values.sub_(levels if self._labels is None else levels[self._labels])


class _Cycle:
    """A graph and its ever coarser versions, which together solve ``A x = b``."""

    def __init__(self, graph: Graph) -> None:
        finest, stages = graph, list[tuple[Graph, Tensor, int]]()
        while len(graph.pull) > _MAX_DENSE_NODES or not stages:
            parents, coarse = coarsened(graph)
            stages.append((graph, parents, len(coarse.pull)))
            graph = coarse
        # Chosen last: if the coarsening had to fall back to torch, so must the levels.
        self._level_class = level_class(finest)
        self._levels = [self._level_class(*stage) for stage in stages]
        self._inverse = self._level_class.view(graph.inverse())

    def replace_finest(self, make: Callable[[], Graph]) -> None:
        """Drop the finest graph, and then `make` one with the same nodes. The others stay."""
        parents, size = torch.as_tensor(self._levels[0].parents), self._levels[0].coarse_size
        del self._levels[0]
        self._levels.insert(0, self._level_class(make(), parents, size))

    def solve(self, b: Tensor, guess: Tensor | None, tolerance: float) -> Tensor:
        """Iterate until the estimated error is small at every node. Overwrites `b` and `guess`."""
        residual = self._level_class.view(b)
        scale = _largest(residual) if len(b) else 0.0
        if not math.isfinite(scale):
            raise ValueError("the values are too large to solve for, or are not finite")
        if scale == 0:
            return b
        residual /= scale
        x = 0 * residual if guess is None else self._level_class.view(guess.div_(scale))
        if guess is not None:
            residual -= self._levels[0].product(x)
        for done, error in enumerate(map(_largest, self._conjugate_gradients(x, residual, 0))):
            if error <= tolerance * _largest(x):
                break
            checkpoint()
            if done >= MAX_STEPS:
                raise RuntimeError(f"the weighted solve did not converge in {MAX_STEPS} steps")
        return torch.as_tensor(x).mul_(scale)

    def _conjugate_gradients(self, x: Vector, residual: Vector, depth: int) -> Iterator[Vector]:
        """Improve `x` in place, and yield after each step the error estimated before it."""
        level, direction, product, energy = self._levels[depth], None, None, None
        while True:
            error = self._approximate(residual, depth)
            if direction is None:
                direction = error
            else:  # The cycle is not linear, so orthogonalise explicitly.
                direction *= -(error @ product / energy)
                direction += error
            del product
            product = level.product(direction)
            if (energy := direction @ product) == 0:
                return
            level.advance(x, residual, direction @ residual / energy, direction, product)
            yield error
            del error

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


def _largest(values: Vector) -> float:
    return max(float(values.max()), -float(values.min()))


@compiled_twin
def level_class(finest: Graph) -> type[Level]:
    """The class of level that works on this graph, and on the coarser ones."""
    return Level
