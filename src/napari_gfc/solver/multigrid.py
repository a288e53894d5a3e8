"""Conjugate gradients with a multigrid preconditioner, in torch, in few and large operations.

`coarsening` defines the grids. Write the operator as ``A = D − N``, where ``N`` sums the weighted
neighbours. On a checkerboard, red cells have only black neighbours, so a Gauss-Seidel sweep of one
colour is ``x = D⁻¹ b + D⁻¹ N y``, where ``y`` is the other colour's array: two operations. After
a black sweep the residual is zero on black cells, and on red ones it is what ``N y`` has gained
since their own sweep. The cycle sweeps in the opposite order on its way up, which makes it
symmetric, as conjugate gradients need. The coarsest grid is inverted as a matrix.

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
from napari_gfc.solver.coarsening import Grid, grids, is_solved, wall_share
from napari_gfc.solver.equation import Equation

_MAX_DENSE_CELLS = 1024  # A grid this small is inverted as a matrix.
_DEPTHS_SWEPT_TWICE = 2, 4  # More sweeps there save more launches than they take.
_FIRST_CHECKED_STEP, _MAX_UNCHECKED_STEPS = 4, 10
_RED, _BLACK = 0, 1


@compiled_twin
def conjugate_gradients(
    values: Tensor, inside: Tensor, equation: Equation, tolerance: float
) -> None:
    """Replace a contiguous ``(channels, *inside.shape)`` by its solution; see `solve_inside`."""
    levels = grids(inside.shape, equation.spacing, equation.pull, _MAX_DENSE_CELLS)
    mask = inside.to(values.dtype)[None]
    cycle = _Level(levels, mask, None, _checkerboard(inside), len(values))
    residual = torch.where(inside, values, 0)
    scale = residual.abs().max().clamp_min(torch.finfo(values.dtype).tiny)  # Squares must fit.
    residual /= scale
    solution, direction = values.zero_(), cycle(residual)
    first = energy = _dot(residual, direction)
    check, eps = _FIRST_CHECKED_STEP, torch.finfo(values.dtype).eps
    for step in itertools.count(1):
        product = _product(direction, levels[0]).mul_(mask)
        alpha = (energy / _dot(direction, product)).nan_to_num_(0, 0, 0)
        solution.addcmul_(direction, alpha, value=-1)
        residual.addcmul_(product, alpha, value=-1)
        del product
        if step == check:
            moved = direction.abs().max() * alpha * scale
            last_energy, first_energy, moved_by = torch.stack([energy, first, moved]).tolist()
            # The factor by which a step has cut the error, on average.
            rate = abs(last_energy / first_energy) ** (0.5 / (step - 1)) if first_energy else 0
            last_energy *= min(rate, 1) ** 2  # It was measured before this step.
            if is_solved(last_energy, first_energy, eps, step) or moved_by <= tolerance:
                break
            to_rounding = eps * math.sqrt(first_energy / last_energy)
            check += _steps_to(max(to_rounding, tolerance / moved_by), rate)
        error = cycle(residual)
        previous, energy = energy, _dot(residual, error)
        direction = error.addcmul_(direction, (energy / previous).nan_to_num_(0, 0, 0))
    solution *= scale


def _steps_to(wanted: float, rate: float) -> int:
    """How many more steps cut the error by the factor `wanted`, if each cuts it by `rate`."""
    more = math.log(wanted) / math.log(rate) if rate < 1 else math.inf
    return max(round(min(more, _MAX_UNCHECKED_STEPS)), 1)


def _checkerboard(like: Tensor) -> Tensor:
    """``(2, 1, *shape)``: 1 on the red cells, and on the black. It is a view of one line."""
    line = torch.arange(2, device=like.device).repeat(sum(like.shape))
    return line.as_strided((2, 1, *like.shape), [1] * (like.ndim + 2))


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
        self,
        levels: list[Grid],
        inside: Tensor,
        sink: Tensor | None,
        checkerboard: Tensor,
        channels: int,
        depth: int = 0,
    ) -> None:
        self._grid = grid = levels[depth]
        self._sweeps_twice = depth in _DEPTHS_SWEPT_TWICE
        extra = [-n % factor for n, factor in zip(grid.shape, grid.factors, strict=True)]
        self._frame = [width for more in reversed(extra) for width in (1, 1 + more)]
        self._cells: Any = (..., *(slice(1, 1 + n) for n in grid.shape))
        self._unit = max(grid.weights) or 1.0  # `_neighbours` counts in this weight.
        if sink is None:
            sink = self._neighbours(pad(1 - inside, self._frame)).mul_(inside).mul_(self._unit)
        framed = pad(torch.cat([inside, sink]), self._frame)
        degree = torch.add(sink, self._neighbours(framed[:1]), alpha=self._unit)
        self._diagonal = degree.add_(max(grid.pull, torch.finfo(degree.dtype).tiny))  # Never 0.
        self._coarser = None
        if depth + 1 == len(levels):
            self._inverse = self._inverted(inside)
            return
        count, sinks = self._blocks(framed).sum(self._within_blocks).split(1)
        sinks = sinks * wall_share(count / math.prod(grid.factors))
        self._coarser = _Level(levels, count.sign(), sinks, checkerboard, channels, depth + 1)
        self._gains, colours = inside / self._diagonal, checkerboard[:, :, *map(slice, grid.shape)]
        self._steps, self._red = self._gains * colours, pad(inside * colours[_RED], self._frame)
        self._start, *self._x = inside.new_zeros((3, channels, *framed.shape[1:]))

    def __call__(self, b: Tensor) -> Tensor:
        if self._coarser is None:
            return (b.flatten(1) @ self._inverse).view(b.shape)
        cells, blocks, (red, black) = self._cells, self._blocks, self._x
        torch.mul(b, self._gains, out=self._start[cells])  # A red sweep from zero.
        self._sweep(_BLACK, self._start)
        if self._sweeps_twice:
            known, counted = red, self._sweep(_RED, black)
            self._sweep(_BLACK, red)
            uncounted = self._neighbours(black).sub_(counted)
        else:
            known, uncounted = self._start, self._neighbours(black)
        # The way up starts from red alone, so black's memory is free for the residual.
        torch.mul(uncounted, self._red[cells], out=black[cells])
        del uncounted
        correction = self._coarser(blocks(black).sum(self._within_blocks))
        for axis in self._within_blocks:
            correction = correction.unsqueeze(axis)
        terms = blocks(known), correction, blocks(self._red)
        torch.addcmul(*terms, value=self._unit, out=blocks(red))
        for colour in (_BLACK, _RED, _BLACK) if self._sweeps_twice else (_BLACK,):
            self._sweep(colour, self._x[1 - colour])
        # The last red sweep adds to the black one, whose red cells hold the start.
        terms = black[cells], self._neighbours(black), self._steps[_RED]
        return torch.addcmul(*terms, value=self._unit)

    def _sweep(self, colour: int, other: Tensor) -> Tensor:
        """Update the array of one colour. Returns the `_neighbours` that went into it."""
        terms = self._start[self._cells], self._neighbours(other), self._steps[colour]
        torch.addcmul(*terms, value=self._unit, out=self._x[colour][self._cells])
        return terms[1]

    def _neighbours(self, framed: Tensor) -> Tensor:
        """``N x``, divided by the largest weight."""
        cells, weights = framed[self._cells], self._grid.weights
        shape, strides, start = cells.shape, cells.stride(), cells.storage_offset()
        if len(weights) == 2 and weights[0] == weights[1] and not framed.is_cpu:
            # Up, left, right and down are the corners of a square, so they are one strided view.
            # That saves a GPU four launches, but a CPU takes several times as long over it.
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
