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

_CELLS_PER_SHARE = 7_000  # Less work than this does not repay handing it over.
_MAX_CELLS_TO_GROUP = 2**17  # Up to here all channels fit in cache, and threads take one each.
_MAX_GROUPED_CHANNELS = 4
_SWEEPS_BY_DEPTH = 1, 2, 3, 6  # Of both colours. Coarse ones are cheap, and save whole cycles.
_MIN_CYCLE_GAIN = 4  # Plain cycles go on while each cuts the correction by this factor.
_ALL_ROWS = 0, 0, sys.maxsize, 0

Pass = tuple[int, Sequence[Op]]

# The phases of a solve. A cycle goes *down* to the coarsest grid, and *up* again.
#   _BUILD      builds the grids
#   _START      the first cycle, without the finest grid's way up
#   _AGAIN      that way up, and another such cycle
#   _FINISH     that way up alone
#   _STEP       a step of conjugate gradients, and the finest grid's way down
#   _CYCLE      the rest of that cycle
#   _LAST_STEP  a step that is known to be the last, and so needs no residual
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
    group = (
        len(planes)
        if mask.size <= _MAX_CELLS_TO_GROUP and len(planes) <= _MAX_GROUPED_CHANNELS
        else 1
    )
    threads = min(max(planned_threads() // group, 1), MAX_SHARES // group)
    plan = _plan(mask.shape, tuple(spacing), equation.pull, planes.dtype, threads)
    multigrid = _Multigrid(plan, mask, group, planes.dtype)
    for channels in solutions.reshape(-1, group, mask.size):
        multigrid.solve(channels, tolerance)
    planes[...] = solutions  # NumPy does nothing if they are the same.


class _Sums(NamedTuple):
    """What the operations of a phase have added up for a channel; see `sweeps`."""

    first: float
    second: float
    largest: float


@dataclass
class _Recurrence:
    """The numbers that conjugate gradients carry from step to step, for one channel."""

    first: float
    energy: float = math.inf
    curvature: float = 0.0
    length: float = 0.0
    """An upper bound on the largest cell of the search direction."""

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
        active, eps = tuple(range(len(planes))), float(np.finfo(planes.dtype).eps)
        sums = self._first_directions(planes, tolerance)
        recurrences = [_Recurrence(sums[channel].first) for channel in active]
        for step in itertools.count():
            ending = []
            active = tuple(
                c for c in active if not is_solved(sums[c].first, recurrences[c].first, eps, step)
            )
            for channel in active:
                if step == 1:  # The first direction came from another preconditioner.
                    recurrences[channel].energy = math.inf
                self._steps[channel] = alpha, _ = recurrences[channel].sizes(*sums[channel])
                if step and abs(alpha) * recurrences[channel].length <= tolerance:
                    ending.append(channel)
            self._run(_LAST_STEP, planes, tuple(ending))
            moved = self._run(_STEP, planes, tuple(c for c in active if c not in ending))
            if not (active := tuple(c for c in moved if moved[c].largest > tolerance or not step)):
                break
            sums = self._run(_CYCLE, planes, active)
        self._vectors[:, self._plan.restricted] = 0  # Or the next group's would be added to it.

    def _first_directions(self, planes: HostArray, tolerance: float) -> dict[int, _Sums]:
        """Cycle until that is slow, or the next correction should be within `tolerance`."""
        active = channels = tuple(range(len(planes)))
        phase, before = _START, dict.fromkeys(channels, math.inf)
        while active:
            sums = self._run(phase, planes, active)
            large = (c for c in active if sums[c].largest > _MIN_CYCLE_GAIN * tolerance)
            active = tuple(c for c in large if sums[c].first * _MIN_CYCLE_GAIN < before[c])
            phase, before = _AGAIN, {c: sums[c].first for c in active}
        return self._run(_FINISH, planes, channels)

    def _run(self, phase: int, planes: HostArray, channels: tuple[int, ...]) -> dict[int, _Sums]:
        """Run a phase for some channels."""
        if not channels:
            return {}
        self._sums.fill(0)
        self._plan.schedule(phase, channels).run(self._plan.loop, *self._arguments, planes)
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
        passes, phases = _table(_phases(len(levels), len(shape)), levels, threads)
        coefficients = np.array([[*g.weights, g.pull, g is levels[0]] for g in levels], dtype)
        self.loop = run_passes(ndim=len(shape)).partial(np.array(table), coefficients, passes)
        self._stages = [_stages(levels, passes, phase, threads) for phase in phases]
        self._schedules: dict[tuple[int, tuple[int, ...]], Schedule] = {}

    def schedule(self, phase: int, channels: tuple[int, ...]) -> Schedule:
        """The calls that run a phase for these channels, side by side."""
        if (phase, channels) not in self._schedules:
            self._schedules[phase, channels] = Schedule(
                [
                    [(c, share, *call) for c in channels for share, call in enumerate(stage)]
                    for stage in self._stages[phase]
                ]
            )
        return self._schedules[phase, channels]


_plan = functools.lru_cache(32)(_Plan)


def _stages(
    levels: list[Grid], passes: HostArray, phase: range, threads: int
) -> list[list[tuple[int, ...]]]:
    """Threads share each pass over a large grid. A run of small ones is one call.

    With each operation, a thread stops one row further from its neighbours' rows. The wedges
    that this leaves between them are done in a second stage.
    """
    stages: list[list[tuple[int, ...]]] = []
    done = phase.start
    for number, (depth, length) in zip(phase, passes[phase.start :, :2].tolist(), strict=False):
        shape = levels[depth].shape
        if (limit := math.prod(shape) // _CELLS_PER_SHARE) < 2:
            continue
        rows, lag = math.prod(shape[:-1]), math.prod(shape[1:-1])
        if (shares := min(threads, limit, rows // (2 * length * lag))) < 2:
            continue
        if done < number:
            stages.append([(done, number, *_ALL_ROWS)])
        done = number + 1
        borders = [rows * share // shares for share in range(1, shares)]
        starts = [(0, 0), *((border, lag) for border in borders)]
        stops = [*((border, -lag) for border in borders), (rows, 0)]
        stages.append([(number, done, *a, *b) for a, b in zip(starts, stops, strict=True)])
        stages.append([(number, done, border, -lag, border, lag) for border in borders])
    if done < phase.stop:
        stages.append([(done, phase.stop, *_ALL_ROWS)])
    return stages


def _table(
    phases: list[list[Pass]], levels: list[Grid], threads: int
) -> tuple[HostArray, list[range]]:
    """The table of passes, and the rows of each phase.

    A pass is cut short where a grid has too few slices for two threads to keep apart.
    """
    passes, ends = [], [0]
    for phase in phases:
        for depth, ops in phase:
            shape = levels[depth].shape
            shared = threads > 1 and len(shape) > 1 and math.prod(shape) >= 2 * _CELLS_PER_SHARE
            limit = max(shape[0] // 4, 1) if shared else len(ops)
            passes += [(depth, ops[first : first + limit]) for first in range(0, len(ops), limit)]
        ends.append(len(passes))
    widest = max(len(ops) for _, ops in passes)
    table = [[depth, len(ops), *ops, *[0] * (widest - len(ops))] for depth, ops in passes]
    return np.array(table, np.int64), list(itertools.starmap(range, itertools.pairwise(ends)))


@functools.cache
def _phases(levels: int, ndim: int) -> list[list[Pass]]:
    """The passes of `_BUILD`, `_START` and the other phases of a solve, on so many grids."""
    red, black, last = Op.SWEEP_RED, Op.SWEEP_BLACK, levels - 1

    def sweeps(depth: int) -> list[Op]:
        return [black, red] * _SWEEPS_BY_DEPTH[min(depth, len(_SWEEPS_BY_DEPTH) - 1)]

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
    build = [Op.FIND_RUNS, Op.BUILD]
    repeats = 2 if ndim > 2 else 1  # A volume smooths more slowly.
    relax = [black, *[red, black] * repeats, Op.RESTRICT]
    return [
        [(0, [Op.LOAD_MASK, *build]), *((depth, build) for depth in range(1, levels))],
        [(0, [Op.LOAD, Op.START, *relax]), *measured],
        [(0, [Op.PROLONG, *relax]), *measured],
        [(0, up(0))],
        [(0, [Op.NEW_DIRECTION, Op.MULTIPLY, Op.ADVANCE, *down(0)])],
        [*coarse, (0, up(0))],
        [(0, [Op.NEW_DIRECTION, Op.ADVANCE])],
    ]
