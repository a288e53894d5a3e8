"""Spreading serial loops over threads.

numba's own ``parallel=True`` aborts the process when two threads enter it.
"""

import contextlib
import ctypes
import itertools
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

_SAMPLES_PER_THREAD = 100_000  # Less work than this is done before a thread has woken.


class _Helpers:
    """A pool whose threads keep off the caller's core.

    In a virtual machine, Linux takes an idle core for a busy one, and wakes a thread on the core
    that woke it. A job of milliseconds is over before the scheduler notices.
    """

    def __init__(self) -> None:
        self._kept_off: dict[int, int | None] = {}
        self.pool = ThreadPoolExecutor(os.cpu_count(), "napari-gfc", self._enlist)
        self._core = ctypes.PyDLL(None).sched_getcpu if sys.platform == "linux" else None

    def _enlist(self) -> None:
        self._kept_off[threading.get_native_id()] = None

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

    _helpers.step_aside()
    own, *others = itertools.pairwise(count * thread // threads for thread in range(threads + 1))
    offered = [(share, _helpers.pool.submit(run, share)) for share in others]
    # A share that no thread has started is taken back, so a busy pool never holds a caller up.
    return [run(own), *(run(share) if job.cancel() else job.result() for share, job in offered)]
