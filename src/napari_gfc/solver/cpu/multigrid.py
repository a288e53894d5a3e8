"""The compiled twin of `solver.multigrid`: it lays out the memory and the passes for `sweeps`.

It works on NumPy arrays throughout: after an operation of torch's, its threads spin for a while
and hold up ours.

Conjugate gradients are in the form of Chronopoulos and Gear (1989), which takes both its sums at
the end of the cycle. For the estimated error ``x``, the direction ``p = x + β p'`` has
``p · A p = x · A x − β² p' · A p'``. A step then passes over the finest grid twice, not thrice.

On most masks, cycles alone converge nearly as fast, and each reads a quarter of the memory. So a
few of them make the first direction. Conjugate gradients then check it against the true residual,
and finish the work wherever cycles are slow or limited by rounding.
"""

import functools
import itertools
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from napari_gfc.runtime.host import HostArray, aligned
from napari_gfc.runtime.threads import planned_threads
from napari_gfc.solver.coarsening import Grid, grids, is_solved
from napari_gfc.solver.cpu.jit.lanes import LANES
from napari_gfc.solver.cpu.jit.team import MAX_SHARES, Schedule
from napari_gfc.solver.cpu.sweeps import CELLS_PER_ENTRY, Op, run_passes
from napari_gfc.solver.equation import Equation

_CELLS_PER_SHARE = 7_000
_SIDE_BY_SIDE = 2**17  # Cells. Up to here all channels fit in cache, and threads take one each.
_MOST_CHANNELS = 4
_SWEEPS = 1, 2, 3, 6  # Of both colours, by depth. Coarse ones are cheap, and save whole cycles.
_CYCLE_GAIN = 4  # Cycles go on while each corrects at least this many times less than the last.
_ALL_ROWS = 0, 0, sys.maxsize, 0

Pass = tuple[int, Sequence[Op]]

# The parts of a solve: building the grids; the first cycle and each further one, both short of the
# finest grid's way up; that way up; a step, with the next way down; the rest of that cycle; and a
# step that is known to be the last, so that it needs no residual.
_BUILD, _START, _AGAIN, _FINISH, _STEP, _CYCLE, _LAST_STEP = range(7)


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
    group = len(planes) if mask.size <= _SIDE_BY_SIDE and len(planes) <= _MOST_CHANNELS else 1
    threads = min(max(planned_threads() // group, 1), MAX_SHARES // group)
    plan = _plan(mask.shape, tuple(spacing), equation.pull, planes.dtype, threads)
    multigrid = _Multigrid(plan, mask, group, planes.dtype)
    for channels in solutions.reshape(-1, group, mask.size):
        multigrid.solve(channels, tolerance)
    planes[...] = solutions  # NumPy does nothing if they are the same.


class _Sums(NamedTuple):
    """What the operations of a part have added up for a channel; see `sweeps`."""

    first: float
    second: float
    largest: float


@dataclass
class _Descent:
    """The numbers that conjugate gradients carry from step to step, for one channel."""

    first: float
    energy: float = math.inf
    curvature: float = 0.0
    length: float = 0.0
    """No cell of the direction is larger."""

    def sizes(self, energy: float, curvature: float, largest: float) -> tuple[float, float]:
        """α and β, from ``x · b``, ``x · A x`` and the largest cell of ``x``."""
        beta = energy / self.energy
        self.energy, self.curvature = energy, curvature - beta**2 * self.curvature
        self.length = largest + abs(beta) * self.length
        return energy / self.curvature, beta


class _Multigrid:
    """The grids of one mask, which serve a `group` of channels at a time.

    A channel's vectors are the search direction, and then ``x`` and ``b`` of every level. On the
    finest, ``b`` is the residual, and ``x`` is in turn the estimated error and ``A direction``.
    """

    def __init__(self, plan: "_Plan", mask: HostArray, group: int, dtype: Any) -> None:
        self._plan, self._vectors = plan, aligned([group, plan.length], dtype, zeros=True)
        gains = aligned([plan.cells], dtype)  # They are read only within the runs.
        self._steps, self._sums = np.zeros((group, 2)), np.zeros((group, plan.threads, 3))
        runs = aligned([plan.cells // CELLS_PER_ENTRY], np.int32)
        arrays = self._vectors, gains, runs, np.ascontiguousarray(mask).view(np.uint8)
        self._arguments = arrays, self._steps, self._sums
        self._run(_BUILD, self._vectors, (0,))  # It touches no plane.

    def solve(self, planes: HostArray, tolerance: float) -> None:
        """Replace Laplacians by their solutions."""
        going, eps = tuple(range(len(planes))), float(np.finfo(planes.dtype).eps)
        sums = self._first_directions(planes, tolerance)
        descents = [_Descent(sums[channel].first) for channel in going]
        for step in itertools.count():
            ending = []
            going = tuple(
                c for c in going if not is_solved(sums[c].first, descents[c].first, eps, step)
            )
            for channel in going:
                if step == 1:  # The first direction came from another preconditioner.
                    descents[channel].energy = math.inf
                self._steps[channel] = alpha, _ = descents[channel].sizes(*sums[channel])
                if step and abs(alpha) * descents[channel].length <= tolerance:
                    ending.append(channel)
            self._run(_LAST_STEP, planes, tuple(ending))
            moved = self._run(_STEP, planes, tuple(c for c in going if c not in ending))
            if not (going := tuple(c for c in moved if moved[c].largest > tolerance or not step)):
                break
            sums = self._run(_CYCLE, planes, going)
        self._vectors[:, self._plan.restricted] = 0  # Or the next group's would be added to it.

    def _first_directions(self, planes: HostArray, tolerance: float) -> dict[int, _Sums]:
        """Cycle until that is slow, or the next correction should be within `tolerance`."""
        going = channels = tuple(range(len(planes)))
        part, before = _START, dict.fromkeys(channels, math.inf)
        while going:
            sums = self._run(part, planes, going)
            large = (c for c in going if sums[c].largest > _CYCLE_GAIN * tolerance)
            going = tuple(c for c in large if sums[c].first * _CYCLE_GAIN < before[c])
            part, before = _AGAIN, {c: sums[c].first for c in going}
        return self._run(_FINISH, planes, channels)

    def _run(self, part: int, planes: HostArray, channels: tuple[int, ...]) -> dict[int, _Sums]:
        """Run a part for some channels."""
        if not channels:
            return {}
        self._sums.fill(0)
        self._plan.schedule(part, channels).run(self._plan.loop, *self._arguments, planes)
        shares = self._sums.transpose(0, 2, 1).tolist()
        return {c: _Sums(sum(shares[c][0]), sum(shares[c][1]), max(shares[c][2])) for c in channels}


class _Plan:
    """What does not depend on the mask: where the levels lie, and how `threads` share them."""

    def __init__(
        self,
        shape: tuple[int, ...],
        spacing: Sequence[float],
        pull: float,
        dtype: Any,
        threads: int,
    ) -> None:
        levels = grids(shape, spacing, pull, cells=1)
        halves = [((grid.shape[-1] + 1) // 2 // LANES + 1) * LANES for grid in levels]
        sizes = [2 * half * math.prod(g.shape[:-1]) for g, half in zip(levels, halves, strict=True)]
        table, start = [], 0
        # The last level is there twice, as `Op.BUILD` always writes to a coarser one.
        for depth in (*range(len(levels)), -1):
            x, grid = LANES + sizes[0] + 2 * start, levels[depth]
            table.append([x, x + sizes[depth], start, halves[depth], *grid.shape, *grid.factors])
            start += sizes[depth]
        # The first lanes that are read look before the start.
        self.cells, self.length = start, LANES + sizes[0] + 2 * start
        self.restricted, self.threads = slice(table[1][1], table[2][0]), threads
        passes, parts = _table(_parts(len(levels), len(shape)), levels, threads)
        coefficients = np.array([[*g.weights, g.pull, g is levels[0]] for g in levels], dtype)
        self.loop = run_passes(ndim=len(shape)).partial(np.array(table), coefficients, passes)
        self._stages = [_stages(levels, passes, part, threads) for part in parts]
        self._schedules: dict[tuple[int, tuple[int, ...]], Schedule] = {}

    def schedule(self, part: int, channels: tuple[int, ...]) -> Schedule:
        """The calls that run a part for these channels, side by side."""
        if (part, channels) not in self._schedules:
            self._schedules[part, channels] = Schedule(
                [
                    [(c, share, *call) for c in channels for share, call in enumerate(stage)]
                    for stage in self._stages[part]
                ]
            )
        return self._schedules[part, channels]


_plan = functools.lru_cache(32)(_Plan)


def _stages(
    levels: list[Grid], passes: HostArray, part: range, threads: int
) -> list[list[tuple[int, ...]]]:
    """Threads share each pass over a large grid. A run of small ones is one call.

    They keep away from each other's rows, a row further with each operation. The wedges that
    this leaves between them are done afterwards.
    """
    stages: list[list[tuple[int, ...]]] = []
    done = part.start
    for number, (depth, length) in zip(part, passes[part.start :, :2].tolist(), strict=False):
        shape = levels[depth].shape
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


def _table(
    parts: list[list[Pass]], levels: list[Grid], threads: int
) -> tuple[HostArray, list[range]]:
    """The table of passes, and the rows of each part.

    A pass is cut short where a grid has too few slices for two threads to keep apart.
    """
    passes, ends = [], [0]
    for part in parts:
        for depth, ops in part:
            shape = levels[depth].shape
            shared = threads > 1 and len(shape) > 1 and math.prod(shape) >= 2 * _CELLS_PER_SHARE
            most = max(shape[0] // 4, 1) if shared else len(ops)
            passes += [(depth, ops[first : first + most]) for first in range(0, len(ops), most)]
        ends.append(len(passes))
    widest = max(len(ops) for _, ops in passes)
    table = [[depth, len(ops), *ops, *[0] * (widest - len(ops))] for depth, ops in passes]
    return np.array(table, np.int64), list(itertools.starmap(range, itertools.pairwise(ends)))


@functools.cache
def _parts(levels: int, ndim: int) -> list[list[Pass]]:
    """The passes of `_BUILD`, `_START` and the other parts of a solve, on so many grids."""
    red, black, last = Op.SWEEP_RED, Op.SWEEP_BLACK, levels - 1

    def sweeps(depth: int) -> list[Op]:
        return [black, red] * _SWEEPS[min(depth, len(_SWEEPS) - 1)]

    def down(depth: int) -> list[Op]:
        return [Op.START, *sweeps(depth)[:-1], Op.RESTRICT]  # The start is a red sweep.

    def up(depth: int) -> list[Op]:
        return [Op.PROLONG, *sweeps(depth), Op.CLEAR if depth else Op.DOT]

    coarse: list[Pass] = [
        *((depth, down(depth)) for depth in range(1, last)),
        (last, [Op.START, Op.CLEAR]),
        *((depth, up(depth)) for depth in reversed(range(1, last))),
    ]
    measured = [*coarse[:-1], (coarse[-1][0], [*coarse[-1][1], Op.MEASURE])]
    build = [Op.MARK, Op.BUILD]
    relax = [black, *[red, black] * (1 + (ndim > 2)), Op.RESTRICT]  # A volume smooths more slowly.
    return [
        [(0, [Op.LOAD_MASK, *build]), *((depth, build) for depth in range(1, levels))],
        [(0, [Op.LOAD, Op.START, *relax]), *measured],
        [(0, [Op.PROLONG, *relax]), *measured],
        [(0, up(0))],
        [(0, [Op.TURN, Op.MULTIPLY, Op.ADVANCE, *down(0)])],
        [*coarse, (0, up(0))],
        [(0, [Op.TURN, Op.ADVANCE])],
    ]
