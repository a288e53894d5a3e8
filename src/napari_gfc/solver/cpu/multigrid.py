"""The compiled twin of `solver.multigrid`: it lays out the memory and the passes for `sweeps`.

It works on NumPy arrays throughout: after an operation of torch's, its threads spin for a while
and hold up ours.
"""

import functools
import itertools
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from napari_gfc.solver.coarsening import grids, is_solved
from napari_gfc.solver.cpu.lanes import LANES
from napari_gfc.solver.cpu.sweeps import Op, run_passes
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.host import HostArray, aligned
from napari_gfc.solver.threads import planned_threads, spread

_SHARED_CELLS = 150_000  # Threads share the rows of a grid that is larger than this.
_PASSES_PER_SOLVE = 10  # Roughly; it tells `spread` how much work a channel is.
_WIDEST_PASS = 8

Pass = tuple[int, Sequence[Op]]


def conjugate_gradients(
    values: Tensor, inside: Tensor, equation: Equation, tolerance: float
) -> None:
    """See `solver.multigrid.conjugate_gradients`."""
    planes, mask, spacing = values.numpy(), inside.numpy(), list(equation.spacing)
    if mask.shape[-1] < min(LANES, max(mask.shape)):  # Rows this short would be mostly padding.
        axis = int(np.argmax(mask.shape))
        spacing[axis], spacing[-1] = spacing[-1], spacing[axis]
        planes, mask = planes.swapaxes(axis + 1, -1), mask.swapaxes(axis, -1)
    multigrid = _Multigrid(mask, spacing, equation.pull, planes.dtype)

    def solve(start: int, stop: int) -> None:
        for plane in planes[start:stop]:
            multigrid.solve(plane, tolerance)

    # Threads take a channel each while there are enough, and share the rest by rows.
    apart = len(planes) - (len(planes) % planned_threads() if mask.size > _SHARED_CELLS else 0)
    if apart:
        spread(solve, apart, planes.size * _PASSES_PER_SOLVE)
    solve(apart, len(planes))


class _Multigrid:
    """The grids of one mask. Threads share it, each with its own `vectors`.

    Those hold the search direction, and then ``x`` and ``b`` of every level. On the finest level,
    ``b`` is the residual, and ``x`` is in turn the estimated error and ``A direction``.
    """

    def __init__(self, mask: HostArray, spacing: Sequence[float], pull: float, dtype: Any) -> None:
        self._grids = levels = grids(mask.shape, spacing, pull, cells=1)
        halves = [((grid.shape[-1] + 1) // 2 // LANES + 1) * LANES for grid in levels]
        sizes = [2 * half * math.prod(g.shape[:-1]) for g, half in zip(levels, halves, strict=True)]
        table, start = [], 0
        # The last level is there twice, as `Op.BUILD` always writes to a coarser one.
        for depth in (*range(len(levels)), -1):
            x, grid = LANES + sizes[0] + 2 * start, levels[depth]
            table.append([x, x + sizes[depth], start, halves[depth], *grid.shape, *grid.factors])
            start += sizes[depth]
        self._table, self._gains = np.array(table), aligned([start], dtype, np.zeros)
        self._length = sizes[0] + 2 * start + LANES  # The first lanes read look before the start.
        self._mask = np.ascontiguousarray(mask).view(np.uint8)
        self._coefficients = np.array([[*grid.weights, grid.pull] for grid in levels], dtype)
        self._loop = run_passes(ndim=mask.ndim)
        build, *self._schedule = (self._grouped(each) for each in _passes(len(levels)))
        self._spare = [vectors := self._new_vectors()]
        self._prepared(build, vectors, vectors)()

    def solve(self, plane: HostArray, tolerance: float) -> None:
        """Replace a Laplacian by its solution."""
        try:
            vectors = self._spare.pop()
        except IndexError:
            vectors = self._new_vectors()
        solution = np.ascontiguousarray(plane)
        start, advance, cycle, turn = (
            self._prepared(each, vectors, solution.ravel()) for each in self._schedule
        )
        start()
        first = energy = cycle()
        beta, eps = 0.0, float(np.finfo(plane.dtype).eps)
        for step in itertools.count():
            if is_solved(energy, first, eps, step):
                break
            if not advance(energy / turn(beta), float(tolerance)) and step:
                vectors[self._table[1, 1] : self._table[2, 0]] = (
                    0  # Drop the residual that `advance` restricted.
                )
                break
            previous, energy = energy, cycle()
            beta = energy / previous
        plane[...] = solution  # NumPy does nothing if they are the same.
        self._spare.append(vectors)

    def _new_vectors(self) -> HostArray:
        return aligned([self._length], self._gains.dtype, np.zeros)

    def _grouped(self, passes: HostArray) -> list[tuple[bool, HostArray]]:
        """Split into single passes that threads share, and runs that take one call."""
        groups, start = [], 0
        for number, depth in enumerate(passes[:, 0].tolist()):
            if math.prod(self._grids[depth].shape) > _SHARED_CELLS:
                groups += [(False, passes[start:number]), (True, passes[number : number + 1])]
                start = number + 1
        return [group for group in (*groups, (False, passes[start:])) if len(group[1])]

    def _prepared(
        self, groups: list[tuple[bool, HostArray]], vectors: HostArray, solution: HostArray
    ) -> Callable[..., float]:
        """A function of ``size`` and ``small`` that runs these passes, and returns their sum."""
        arrays = vectors, self._gains, self._mask, solution
        loops = [
            self._loop.partial(arrays, self._table, self._coefficients, passes)
            for _, passes in groups
        ]

        def run(size: float = 0.0, small: float = 0.0) -> float:
            return sum(
                self._by_rows(functools.partial(loop, size, small), *passes[0, :2].tolist())
                if shared
                else loop(size, small, (0, 0), (sys.maxsize, 0))
                for loop, (shared, passes) in zip(loops, groups, strict=True)
            )

        return run

    def _by_rows(self, loop: Callable[..., float], depth: int, length: int) -> float:
        """Threads keep away from each other's rows, a row further with each operation.

        The wedges that this leaves between them are done afterwards.
        """
        shape = self._grids[depth].shape
        rows, lag = math.prod(shape[:-1]), math.prod(shape[1:-1])
        shares = max(rows // (2 * length * lag), 1)

        def own_rows(first: int, last: int) -> tuple[int, float]:
            start, stop = rows * first // shares, rows * last // shares
            return start, loop((start, lag * (start > 0)), (stop, -lag * (stop < rows)))

        borders, sums = zip(*spread(own_rows, shares, 2 * math.prod(shape)), strict=True)
        return sum(sums) + sum(loop((border, -lag), (border, lag)) for border in borders[1:])


@functools.cache
def _passes(levels: int) -> list[HostArray]:
    """The tables that build the grids, and those of the four parts of a step.

    The parts are: the finest grid's way down; the same after an advance; the rest of the cycle;
    and the new direction with its product.
    """

    def table(*passes: Pass) -> HostArray:
        return np.array(
            [[d, len(ops), *ops, *[0] * (_WIDEST_PASS - len(ops))] for d, ops in passes], np.int64
        ).reshape(-1, 2 + _WIDEST_PASS)

    def down(depth: int) -> list[Op]:
        # Coarse sweeps are cheap, and save whole cycles.
        more = [Op.SWEEP_RED, Op.SWEEP_BLACK] * min(depth, 2)
        return [Op.START, Op.SWEEP_BLACK, *more, Op.RESTRICT]

    def up(depth: int) -> list[Op]:
        sweeps = [Op.SWEEP_BLACK, Op.SWEEP_RED] * (1 + min(depth, 2))
        return [Op.PROLONG, *sweeps, Op.CLEAR if depth else Op.DOT]

    last, coarse = levels - 1, range(1, levels - 1)
    build = [Op.MARK, Op.BUILD]
    return [
        table((0, [Op.LOAD_MASK, *build]), *((depth, build) for depth in range(1, levels))),
        table((0, [Op.LOAD, *down(0)])),
        table((0, [Op.ADVANCE, *down(0)])),
        table(
            *((depth, down(depth)) for depth in coarse),
            (last, [Op.START, Op.CLEAR]),
            *((depth, up(depth)) for depth in reversed(range(last))),
        ),
        table((0, [Op.TURN, Op.MULTIPLY])),
    ]
