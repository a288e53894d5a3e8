"""Threads that share a compiled loop."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from napari_gfc.solver.cpu.jit import team
from napari_gfc.solver.cpu.jit.lanes import INDEX, constant
from napari_gfc.solver.cpu.jit.memory import Variable
from napari_gfc.solver.cpu.jit.tracing import as_long_as, count, traced


@pytest.fixture(autouse=True)
def three_threads(plan_for_threads):
    plan_for_threads(3)


@traced
def meet(flags, own):
    """Raise a flag, and wait a long while for the other one."""
    flags.shared_write(own, 1)
    looks = Variable(constant(0, INDEX, 0))
    for _ in as_long_as(lambda: (flags.shared_read(1 - own) == 0) & (looks.value < 10**11)):
        looks.value += 1
    return flags.shared_read(1 - own)


@traced
def add_reversed(rows, row, start, stop):
    """Add a part of the row before, reversed, so that each share needs the others' results."""
    for i in count(start, stop):
        rows.row(row)[i] = rows.row(row)[i] + rows.row(row - 1)[rows.shape[1] - 1 - i]
    return stop - start


def test_two_shares_run_at_once():
    assert team.Schedule([[(0,), (1,)]]).run(meet(), np.zeros(2, np.int64)) == 2


def staged(seed):
    rows = np.random.default_rng(seed).integers(0, 100, (60, 9000))
    expected = rows.copy()
    for row in range(1, len(rows)):
        expected[row] += expected[row - 1, ::-1]
    stages = []
    for row in range(1, len(rows)):
        ends = np.linspace(0, 9000, 2 + row % 6).astype(int).tolist()
        stages.append([(row, *pair) for pair in itertools.pairwise(ends)])
    assert team.Schedule(stages).run(add_reversed(), rows) == 59 * 9000
    np.testing.assert_array_equal(rows, expected)


def test_each_share_runs_once_and_after_the_stage_before_also_with_several_callers():
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(staged, range(60)))
