"""Work that threads share comes out as it does on one."""

import itertools

import numpy as np
import pytest

import napari_gfc as gfc
from napari_gfc.runtime import interrupts, threads
from napari_gfc.solver.cpu import multigrid
from napari_gfc.solver.cpu.jit import team


@pytest.fixture
def on_threads(monkeypatch, plan_for_threads):
    """Share out even the smallest job."""
    monkeypatch.setattr(threads, "_SAMPLES_PER_SHARE", 1)
    monkeypatch.setattr(team, "_SAMPLES_PER_SHARE", 1)
    monkeypatch.setattr(multigrid, "_CELLS_PER_SHARE", 1)

    def run(count, work):
        plan_for_threads(count)
        return work()

    return run


@pytest.mark.parametrize("count", [2, 3, 7])
@pytest.mark.parametrize("shape", [(70, 37), (30, 5, 19)], ids=str)
@pytest.mark.parametrize("edit", ["blend", "wide blend", "threshold"])
def test_edits_do_not_depend_on_the_number_of_threads(edit, shape, count, on_threads, random):
    image, other = random.integers(0, 256, (2, *shape, 3), np.uint8)
    mask, options = random.random(shape) < 0.9, {"axes": range(len(shape)), "dtype": "f4"}
    work = {
        "blend": lambda: gfc.blend(image, other, mask, **options),
        "wide blend": lambda: gfc.blend(image, other, mask, extent="image", **options),
        "threshold": lambda: gfc.threshold_gradient(image, 0.7, **options),
    }[edit]
    np.testing.assert_allclose(on_threads(count, work), on_threads(1, work), atol=2e-3)


def test_compression_gives_the_same_levels_on_one_thread(random):
    image = random.integers(0, 2**16, (400, 640, 3), np.uint16)
    with threads.sharing_cores(all_taken=True):
        alone = gfc.compress_gradient(image)
    np.testing.assert_array_equal(gfc.compress_gradient(image), alone)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_packed_colours_equal_planar_ones(dtype, on_threads, random):
    image, other = random.integers(0, np.iinfo(dtype).max, (2, 40, 53, 3), dtype, endpoint=True)
    packed = on_threads(2, lambda: gfc.blend(image, other[:20, 3:40], offset=(9, 5)))
    planar = [np.moveaxis(each, -1, 0).copy() for each in (image, other[:20, 3:40])]
    expected = gfc.blend(*planar, offset=(9, 5), channel_axis=0)
    np.testing.assert_array_equal(packed, np.moveaxis(expected, 0, -1))


@pytest.mark.parametrize("checks", [1, 5, 20])
def test_a_solve_can_be_cancelled_part_of_the_way(checks, on_threads, random):
    image, calls = random.random((70, 37, 3)), itertools.count(1)
    expected = gfc.blend(image, image[:50, ::-1])

    def check():
        if next(calls) >= checks:
            raise InterruptedError

    with interrupts.interruptible(check), pytest.raises(InterruptedError):
        on_threads(3, lambda: gfc.blend(image, image[:50, ::-1]))
    np.testing.assert_allclose(gfc.blend(image, image[:50, ::-1]), expected)


def test_work_is_done_once_if_the_system_has_no_thread_to_spare(monkeypatch, plan_for_threads):
    """The pool then raises, but keeps the job for a thread that it starts later."""
    queued, calls = [], []

    def submit(*job):
        queued.append(job)
        raise RuntimeError("can't start new thread")

    plan_for_threads(2)
    monkeypatch.setattr(threads._workers.pool, "submit", submit)
    threads.parallel_map(lambda *bounds: calls.append(bounds), 4, 10**7)
    ((function, *arguments),) = queued
    function(*arguments)
    assert calls == [(0, 1), (1, 2), (2, 3), (3, 4)]
