"""Running a serial function on several threads, and dividing the cores between tasks.

Work is cut into *shares*, which depend only on its size and on `planned_threads`. How many threads
run them depends on the moment, and never changes a result.
"""

import contextlib
import contextvars
import ctypes
import itertools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import torch

from napari_gfc.runtime import cgroups, openmp
from napari_gfc.runtime.interrupts import checkpoint

_SAMPLES_PER_SHARE = 200_000  # Less work than this does not repay passing the GIL back and forth.
_SHARES_PER_THREAD = 2  # A thread that is late or slow then takes fewer.

_Local = TypeVar("_Local")


class _Workers:
    """A thread pool whose threads avoid the caller's core.

    In a virtual machine, Linux takes an idle core for a busy one, and wakes a thread on the core
    that woke it. A job of milliseconds is over before the scheduler notices.
    """

    def __init__(self) -> None:
        self.tasks: set[object] = set()  # One token for each `sharing_cores` that is open.
        self.local = threading.local()
        # Beyond a quota, threads that spin would use up the time of those that work.
        self.cores = cgroups.cpu_limit() or sys.maxsize
        self._avoided: dict[int, int | None] = {}
        self.pool = ThreadPoolExecutor(os.cpu_count(), "napari-gfc", self._register)
        self._core = ctypes.PyDLL(None).sched_getcpu if sys.platform == "linux" else None

    def _register(self) -> None:
        self._avoided[threading.get_native_id()] = None

    def avoid_this_core(self) -> None:
        if sys.platform == "linux" and self._core is not None:
            core = self._core()
            for thread in [t for t, avoided in list(self._avoided.items()) if avoided != core]:
                self._avoided[thread] = core
                with contextlib.suppress(OSError):
                    os.sched_setaffinity(thread, os.sched_getaffinity(0) - {core})


class _ThisThread(threading.local):
    planned = 0  # How many threads its work is divided for, or 0 for torch's number.


_workers, _this_thread = _Workers(), _ThisThread()
if hasattr(os, "register_at_fork"):  # A child has none of its parent's threads.
    os.register_at_fork(after_in_child=_workers.__init__)  # type: ignore[misc]


@contextlib.contextmanager
def sharing_cores(*, all_taken: bool = False) -> Iterator[None]:
    """Mark a task that runs beside others, so that they divide the threads between them.

    With `all_taken`, every core has a task already, and this one gets a single thread.
    """
    outer, token = _this_thread.planned, object()
    _this_thread.planned = 1 if all_taken else outer or torch.get_num_threads()
    _workers.tasks.add(token)
    try:
        with openmp.limited(available_threads()):
            yield
    finally:
        _workers.tasks.discard(token)
        _this_thread.planned = outer


def limit_cores(count: int) -> None:
    """Keep at most `count` cores busy, as other processes need the rest. No result changes."""
    _workers.cores = count


def planned_threads() -> int:
    """How many threads to divide work for. This never depends on timing."""
    return _this_thread.planned or torch.get_num_threads()


def available_threads() -> int:
    """How many threads this one may keep busy now, itself included."""
    return max(min(planned_threads(), _workers.cores) // max(len(_workers.tasks), 1), 1)


def shares(count: int, limit: int, threads: int) -> list[tuple[int, int]]:
    """The start and stop of each share of ``range(count)``, with at most `limit` shares.

    They do not depend on which thread is quickest, so neither does any rounding.
    """
    if limit < 2 or count < 2 or threads < 2:
        return [(0, count)]
    number = min(threads * _SHARES_PER_THREAD, count, limit)
    if number > threads:
        number -= number % threads  # The same number for each thread.
    return list(itertools.pairwise(count * share // number for share in range(number + 1)))


def start(work: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Offer `work` to another thread. There may be none, so wait only for work that has begun."""
    future: Future[Any] = Future()

    def run() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(work(*arguments))
            except BaseException as error:
                future.set_exception(error)

    _workers.avoid_this_core()
    # The pool refuses once the main thread has ended. If the system has no thread to spare, it
    # raises too, but keeps the work in its queue: hence a future of our own.
    with contextlib.suppress(RuntimeError):
        _workers.pool.submit(contextvars.copy_context().run, run)
    return future


def thread_local(make: Callable[[], _Local]) -> _Local:
    """What `make` gives, made once for each thread, and anew in a forked child."""
    kept = vars(_workers.local)
    if make.__name__ not in kept:
        kept[make.__name__] = make()
    return kept[make.__name__]


def parallel_map(work: Callable[..., Any], count: int, samples: int, *arguments: Any) -> list[Any]:
    """Call ``work(*arguments, start, stop)`` on `shares` of ``range(count)``; list the results.

    `samples` is the size of the whole job. It uses as many threads as torch may.
    """
    checkpoint()
    if len(bounds := shares(count, samples // _SAMPLES_PER_SHARE, planned_threads())) == 1:
        return [work(*arguments, 0, count)]
    waiting, results = deque(range(len(bounds))), [None] * len(bounds)

    def run(take: Callable[[], int]) -> None:
        outer, _this_thread.planned = _this_thread.planned, 1
        try:
            while True:
                try:
                    share = take()
                except IndexError:
                    return
                checkpoint()
                with openmp.limited(1):  # Or each thread would start as many again in torch.
                    results[share] = work(*arguments, *bounds[share])
        finally:
            waiting.clear()
            _this_thread.planned = outer

    # Starting from opposite ends, threads tend to get the rows that they had in the last pass.
    jobs = [start(run, waiting.pop) for _ in range(min(available_threads(), len(bounds)) - 1)]
    try:
        run(waiting.popleft)
    finally:
        # Jobs that have not started are dropped, so a busy pool never holds a caller up.
        errors = [job.exception() for job in jobs if not job.cancel()]
    for error in filter(None, errors):
        raise error
    return results
