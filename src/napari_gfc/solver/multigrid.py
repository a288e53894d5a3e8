"""Conjugate gradients with a multigrid preconditioner, in torch, in few and large operations.

`coarsening` defines the grids. Write the operator as ``A = D − N``, where ``N`` sums the weighted
neighbours. On a checkerboard, red cells have only black neighbours, so a Gauss-Seidel sweep of one
colour is ``x = D⁻¹ b + D⁻¹ N y``, where ``y`` holds the other colour alone: two operations. After
a black sweep the residual is zero on black cells, and on red ones it is ``D`` times the change
that one more sweep would make. The cycle sweeps in the opposite order on its way up, which makes
it symmetric, as conjugate gradients need. The coarsest grid is inverted as a matrix.

A GPU spends more time launching these operations than running them, and stands still whenever
the host reads a number. So step sizes stay on the device, and convergence is checked only when
it is due at the rate so far.
"""

import itertools
import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from napari_gfc.solver.backend import compiled_twin
from napari_gfc.solver.coarsening import WALL_SHARE, Grid, grids, is_solved
from napari_gfc.solver.equation import Equation

_DENSE_CELLS = 1024
_FIRST_CHECK, _MOST_UNCHECKED = 4, 10
_RED, _BLACK = 0, 1


@compiled_twin
def conjugate_gradients(
    values: Tensor, inside: Tensor, equation: Equation, tolerance: float
) -> None:
    """Replace a contiguous ``(channels, *inside.shape)`` by its solution; see `solve_inside`."""
    levels = grids(inside.shape, equation.spacing, equation.pull, _DENSE_CELLS)
    mask = inside.to(values.dtype)[None]
    cycle = _Level(levels, mask, torch.zeros_like(mask), len(values))
    residual = torch.where(inside, values, 0)
    scale = residual.abs().max().clamp_min(torch.finfo(values.dtype).tiny)  # Squares must fit.
    residual /= scale
    solution, direction = values.zero_(), cycle(residual)
    first = energy = _dot(residual, direction)
    check, eps = _FIRST_CHECK, torch.finfo(values.dtype).eps
    for step in itertools.count(1):
        product = _product(direction, levels[0]).mul_(mask)
        alpha = (energy / _dot(direction, product)).nan_to_num_(0, 0, 0)
        solution.addcmul_(direction, alpha, value=-1)
        residual.addcmul_(product, alpha, value=-1)
        del product
        if step == check:
            moved = direction.abs().max() * alpha * scale
            now, then, moved_by = torch.stack([energy, first, moved]).tolist()
            if is_solved(now, then, eps, step) or moved_by <= tolerance:
                break
            error_left = math.sqrt(now / then)  # It is that of the step before.
            check += _steps_to(max(eps / error_left, tolerance / moved_by), error_left, step - 1)
        error = cycle(residual)
        previous, energy = energy, _dot(residual, error)
        direction = error.addcmul_(direction, (energy / previous).nan_to_num_(0, 0, 0))
    solution *= scale


def _steps_to(wanted: float, reached: float, steps: int) -> int:
    """How many more steps cut the error by the factor `wanted`, if it falls as it has so far."""
    more = steps * math.log(wanted) / math.log(reached) if reached < 1 else math.inf
    return max(round(min(more, _MOST_UNCHECKED)), 1)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return torch.dot(first.flatten(), second.flatten())


def _product(x: Tensor, grid: Grid) -> Tensor:
    """``A x`` on the finest grid. Unlike ``D x − N x``, differences keep a smooth `x` exact."""
    product = x * grid.pull
    for axis, weight in enumerate(grid.weights, 1):
        steps = x.diff(dim=axis)
        product.narrow(axis, 0, steps.shape[axis]).sub_(steps, alpha=weight)
        product.narrow(axis, 1, steps.shape[axis]).add_(steps, alpha=weight)
    return product


class _Level:
    """A grid and all coarser ones. Calling it gives an approximate solution of ``A x = b``.

    Its arrays are *framed*: filled up with zeros to whole coarser cells, and one more all round.
    """

    def __init__(
        self, levels: list[Grid], inside: Tensor, sink: Tensor, channels: int, depth: int = 0
    ) -> None:
        self._grid = grid = levels[depth]
        self._sweeps = 2 if depth < 2 else 4  # Coarse sweeps save whole cycles.
        extra = [-n % factor for n, factor in zip(grid.shape, grid.factors, strict=True)]
        self._frame = [width for more in reversed(extra) for width in (1, 1 + more)]
        self._cells: Any = (..., *(slice(1, 1 + n) for n in grid.shape))
        self._unit = max(grid.weights) or 1.0  # `_neighbours` counts in this weight.
        both = pad(torch.cat([torch.ones_like(inside), 1 - inside]), self._frame)
        degree, walls = torch.add(sink, self._neighbours(both), alpha=self._unit).split(1)
        self._diagonal = degree + grid.pull
        self._coarser = None
        if depth + 1 == len(levels):
            self._inverse = self._inverted(inside)
            return
        sums = self._blocks(pad(torch.cat([inside, walls * inside]), self._frame))
        count, leak = sums.sum(self._within_blocks).split(1)
        self._coarser = _Level(levels, count.sign(), leak * WALL_SHARE, channels, depth + 1)
        colour = torch.arange(2, device=inside.device)
        board = colour.repeat(sum(grid.shape)).as_strided(
            (2, 1, *grid.shape), [1] * (inside.ndim + 1)
        )
        colours = inside * board
        self._red = pad(colours[_RED], self._frame)
        self._steps = colours / self._diagonal
        self._starts, self._x = inside.new_zeros((2, 2, channels, *both.shape[1:]))

    def __call__(self, b: Tensor) -> Tensor:
        if self._coarser is None:
            return (b.flatten(1) @ self._inverse).view(b.shape)
        cells, (red, black) = self._cells, self._x
        torch.mul(b, self._steps, out=self._starts[cells])
        self._sweep(_BLACK, self._starts[_RED], black)
        for colour in [_RED, _BLACK] * (self._sweeps // 2 - 1):
            self._sweep(colour, self._x[1 - colour], self._x[colour])
        # The way up starts from red alone, so black's memory is free for the residual.
        if self._sweeps == 2:
            torch.mul(self._neighbours(black), self._red[cells], out=black[cells])
            known, unit = self._starts[_RED], self._unit
        else:
            self._sweep(_RED, black, black)
            black[cells].sub_(red[cells]).mul_(self._diagonal)
            known, unit = red, 1.0
        correction = self._coarser(self._blocks(black).sum(self._within_blocks))
        for axis in self._within_blocks:
            correction = correction.unsqueeze(axis)
        blocks = self._blocks
        torch.addcmul(blocks(known), correction, blocks(self._red), value=unit, out=blocks(red))
        for colour in [_BLACK, _RED] * (self._sweeps // 2):
            self._sweep(colour, self._x[1 - colour], self._x[colour])
        return red[cells] + black[cells]

    def _sweep(self, colour: int, other: Tensor, out: Tensor) -> None:
        terms = self._starts[colour][self._cells], self._neighbours(other), self._steps[colour]
        torch.addcmul(*terms, value=self._unit, out=out[self._cells])

    def _neighbours(self, framed: Tensor) -> Tensor:
        """``N x``, over the largest weight."""
        cells, weights = framed[self._cells], self._grid.weights
        shape, strides, start = cells.shape, cells.stride(), cells.storage_offset()
        if len(weights) == 2 and weights[0] == weights[1]:
            # Up, left, right and down are the corners of a square, so they are one strided view.
            row = strides[1]
            square = framed.as_strided((2, 2, *shape), (row - 1, row + 1, *strides), start - row)
            return square.sum((0, 1))
        total = torch.zeros_like(cells)
        for (stride, weight), sign in itertools.product(
            zip(strides[1:], weights, strict=True), (-1, 1)
        ):
            shifted = framed.as_strided(shape, strides, start + sign * stride)
            total.add_(shifted, alpha=weight / self._unit)
        return total

    @property
    def _within_blocks(self) -> list[int]:
        return list(range(2, 2 * len(self._grid.shape) + 1, 2))

    def _blocks(self, framed: Tensor) -> Tensor:
        """View each axis as two: the coarser cells, and the cells within each."""
        inner: Any = (..., *[slice(1, -1)] * len(self._grid.shape))
        view = framed[inner]
        for axis, factor in reversed(list(enumerate(self._grid.factors, 1))):
            view = view.unflatten(axis, (-1, factor))
        return view

    def _inverted(self, inside: Tensor) -> Tensor:
        count, mask = math.prod(self._grid.shape), inside.flatten()
        basis = torch.diag(mask).view(count, *self._grid.shape)
        matrix = self._neighbours(pad(basis, self._frame)).view(count, count) * (mask * -self._unit)
        matrix.diagonal().copy_(torch.where(mask > 0, self._diagonal.flatten(), 1))
        inverse = torch.linalg.inv_ex(matrix).inverse * mask
        return (inverse + inverse.T) / 2
