"""Spreading serial loops over threads.

numba's own ``parallel=True`` aborts the process when two threads enter it.
"""

import contextlib
import ctypes
import itertools
import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

_SAMPLES_PER_THREAD = 100_000  # Less work than this is done before a thread has woken.
_CREDIT = 0.005  # Seconds that sharing may lose, on balance, before the helpers are sent to rest
_REST = 0.5  # for this many.


class _Helpers:
    """A pool whose threads keep off the caller's core.

    In a virtual machine, Linux takes an idle core for a busy one, and wakes a thread on the core
    that woke it. A job of milliseconds is over before the scheduler notices.
    """

    def __init__(self) -> None:
        self._credit, self.resting_until = _CREDIT, 0.0
        self._kept_off: dict[int, int | None] = {}
        self.pool = ThreadPoolExecutor(os.cpu_count(), "napari-gfc", self._enlist)
        self._core = ctypes.PyDLL(None).sched_getcpu if sys.platform == "linux" else None

    def _enlist(self) -> None:
        self._kept_off[threading.get_native_id()] = None

    def account(self, saved: float) -> None:
        """On a busy machine, waiting for a helper costs more than it saves."""
        self._credit = min(self._credit + saved, _CREDIT)
        if self._credit < 0:
            self._credit, self.resting_until = _CREDIT / 2, time.perf_counter() + _REST

    def step_aside(self) -> None:
        if sys.platform == "linux" and self._core is not None:
            core = self._core()
            for thread in [t for t, avoided in list(self._kept_off.items()) if avoided != core]:
                self._kept_off[thread] = core
                with contextlib.suppress(OSError):
                    os.sched_setaffinity(thread, os.sched_getaffinity(0) - {core})


_helpers = _Helpers()
_this_thread = threading.local()
if hasattr(os, "register_at_fork"):  # A child has none of its parent's threads.
    os.register_at_fork(after_in_child=_helpers.__init__)  # type: ignore[misc]


def spread(work: Callable[..., Any], count: int, samples: int, *arguments: Any) -> list[Any]:
    """Call ``work(*arguments, start, stop)`` on shares of ``range(count)``; list the results.

    `samples` is the size of the whole job. It uses as many threads as torch may.
    """
    threads = min(torch.get_num_threads(), count, samples // _SAMPLES_PER_THREAD)
    if threads <= 1 or getattr(_this_thread, "has_share", False):
        return [work(*arguments, 0, count)]

    def run(share: tuple[int, int]) -> Any:
        _this_thread.has_share = True
        try:
            return work(*arguments, *share)
        finally:
            _this_thread.has_share = False

    own, *others = itertools.pairwise(count * thread // threads for thread in range(threads + 1))
    start = time.perf_counter()
    if start < _helpers.resting_until:
        return [run(share) for share in (own, *others)]  # The same shares, so the same rounding.
    _helpers.step_aside()
    offered = [(share, _helpers.pool.submit(run, share)) for share in others]
    began = time.perf_counter()
    results = [run(own)]
    alone = (time.perf_counter() - began) * threads
    # A share that no thread has started is taken back, so a busy pool never holds a caller up.
    results += [run(share) if job.cancel() else job.result() for share, job in offered]
    _helpers.account(saved=alone - (time.perf_counter() - start))
    return results
