"""The compiled twin of `solver.multigrid`: it lays out the memory and the passes for `sweeps`.

It works on NumPy arrays throughout: after an operation of torch's, its threads spin for a while
and hold up ours.
"""

import functools
import itertools
import math
import sys
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from napari_gfc.solver.coarsening import grids, is_solved
from napari_gfc.solver.cpu.lanes import LANES
from napari_gfc.solver.cpu.sweeps import Op, run_passes
from napari_gfc.solver.cpu.team import MOST_SHARES, Schedule
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.host import HostArray, aligned
from napari_gfc.solver.threads import planned_threads

_CELLS_PER_SHARE = 15_000
_WIDEST_PASS = 8
_ALL_ROWS = 0, 0, sys.maxsize, 0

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
    solutions = np.ascontiguousarray(planes)
    multigrid = _Multigrid(solutions.reshape(len(planes), -1), mask, spacing, equation.pull)
    for channel in range(len(planes)):
        multigrid.solve(channel, tolerance)
    planes[...] = solutions  # NumPy does nothing if they are the same.


class _Multigrid:
    """The grids of one mask, which serve each of the `planes` in turn.

    Its vectors are the search direction, and then ``x`` and ``b`` of every level. On the finest
    level, ``b`` is the residual, and ``x`` is in turn the estimated error and ``A direction``.
    """

    def __init__(
        self, planes: HostArray, mask: HostArray, spacing: Sequence[float], pull: float
    ) -> None:
        self._grids = levels = grids(mask.shape, spacing, pull, cells=1)
        halves = [((grid.shape[-1] + 1) // 2 // LANES + 1) * LANES for grid in levels]
        sizes = [2 * half * math.prod(g.shape[:-1]) for g, half in zip(levels, halves, strict=True)]
        table, start = [], 0
        # The last level is there twice, as `Op.BUILD` always writes to a coarser one.
        for depth in (*range(len(levels)), -1):
            x, grid = LANES + sizes[0] + 2 * start, levels[depth]
            table.append([x, x + sizes[depth], start, halves[depth], *grid.shape, *grid.factors])
            start += sizes[depth]
        # The first lanes that are read look before the start.
        vectors = aligned([LANES + sizes[0] + 2 * start], planes.dtype, zeros=True)
        gains = aligned([start], planes.dtype, zeros=True)
        self._restricted = vectors[table[1][1] : table[2][0]]
        self._numbers, self._eps = np.zeros(3), float(np.finfo(planes.dtype).eps)
        passes, parts = _passes(len(levels))
        self._loop = run_passes(ndim=mask.ndim).partial(
            (vectors, gains, np.ascontiguousarray(mask).view(np.uint8), planes),
            np.array(table),
            np.array([[*grid.weights, grid.pull] for grid in levels], planes.dtype),
            self._numbers,
            passes,
        )
        build, *self._parts = (Schedule(self._stages(passes, each)) for each in parts)
        build.run(self._loop)

    def solve(self, channel: int, tolerance: float) -> None:
        """Replace a Laplacian by its solution."""
        start, advance, cycle, turn = self._parts

        def run(part: Schedule, size: float = 0.0) -> float:
            self._numbers[:] = channel, size, tolerance
            return part.run(self._loop)

        run(start)
        first = energy = run(cycle)
        beta = 0.0
        for step in itertools.count():
            if is_solved(energy, first, self._eps, step):
                break
            if not run(advance, energy / run(turn, beta)) and step:
                self._restricted[:] = 0  # Or the next channel's would be added to it.
                break
            previous, energy = energy, run(cycle)
            beta = energy / previous

    def _stages(self, passes: HostArray, part: range) -> list[list[tuple[int, ...]]]:
        """Threads share each pass over a large grid. A run of small ones is one call.

        They keep away from each other's rows, a row further with each operation. The wedges that
        this leaves between them are done afterwards.
        """
        stages: list[list[tuple[int, ...]]] = []
        threads, done = min(planned_threads(), MOST_SHARES), part.start
        for number, (depth, length) in zip(part, passes[part.start :, :2].tolist(), strict=False):
            shape = self._grids[depth].shape
            if (most := math.prod(shape) // _CELLS_PER_SHARE) < 2:
                continue
            rows, lag = math.prod(shape[:-1]), math.prod(shape[1:-1])
            if (shares := min(threads, most, rows // (2 * length * lag))) < 2:
                continue
            stages += [[(done, number, *_ALL_ROWS)]] * (done < number)
            done = number + 1
            borders = [rows * share // shares for share in range(1, shares)]
            starts = [(0, 0), *((border, lag) for border in borders)]
            stops = [*((border, -lag) for border in borders), (rows, 0)]
            stages.append([(number, done, *a, *b) for a, b in zip(starts, stops, strict=True)])
            stages.append([(number, done, border, -lag, border, lag) for border in borders])
        return stages + [[(done, part.stop, *_ALL_ROWS)]] * (done < part.stop)


@functools.cache
def _passes(levels: int) -> tuple[HostArray, list[range]]:
    """The table of passes; and its rows that build the grids, and those of four parts of a step.

    The parts are: the finest grid's way down; the same after an advance; the rest of the cycle;
    and the new direction with its product.
    """

    def down(depth: int) -> list[Op]:
        # Coarse sweeps are cheap, and save whole cycles.
        more = [Op.SWEEP_RED, Op.SWEEP_BLACK] * min(depth, 2)
        return [Op.START, Op.SWEEP_BLACK, *more, Op.RESTRICT]

    def up(depth: int) -> list[Op]:
        sweeps = [Op.SWEEP_BLACK, Op.SWEEP_RED] * (1 + min(depth, 2))
        return [Op.PROLONG, *sweeps, Op.CLEAR if depth else Op.DOT]

    last, coarse = levels - 1, range(1, levels - 1)
    build = [Op.MARK, Op.BUILD]
    parts: list[list[Pass]] = [
        [(0, [Op.LOAD_MASK, *build]), *((depth, build) for depth in range(1, levels))],
        [(0, [Op.LOAD, *down(0)])],
        [(0, [Op.ADVANCE, *down(0)])],
        [
            *((depth, down(depth)) for depth in coarse),
            (last, [Op.START, Op.CLEAR]),
            *((depth, up(depth)) for depth in reversed(range(last))),
        ],
        [(0, [Op.TURN, Op.MULTIPLY])],
    ]
    table = [
        [depth, len(ops), *ops, *[0] * (_WIDEST_PASS - len(ops))]
        for depth, ops in itertools.chain(*parts)
    ]
    ends = itertools.pairwise(itertools.accumulate(map(len, parts), initial=0))
    return np.array(table, np.int64), list(itertools.starmap(range, ends))
