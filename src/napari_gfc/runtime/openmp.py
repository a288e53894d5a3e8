"""The OpenMP threads of torch: limiting them for one thread, and surviving a fork.

``torch.set_num_threads`` would also change the count for every thread that starts later.
"""

import contextlib
import ctypes
import functools
import os
import sys
from collections.abc import Iterator

import torch

_PAUSE_SOFT = 1  # omp_pause_soft, which keeps OpenMP's settings.


@functools.cache
def _library() -> ctypes.CDLL | None:
    """The OpenMP library that torch has loaded, if it can be found."""
    # Except on Windows, a library's handle also finds the functions of its dependencies.
    with contextlib.suppress(OSError):
        library = ctypes.CDLL("libiomp5md.dll" if sys.platform == "win32" else torch._C.__file__)
        return library if hasattr(library, "omp_set_num_threads") else None
    return None


@contextlib.contextmanager
def limited(threads: int) -> Iterator[None]:
    """Let torch use at most so many threads, for calls from this thread alone."""
    before = torch.get_num_threads()  # This also makes torch set the thread's first count now.
    with contextlib.ExitStack() as stack:
        if threads < before and (library := _library()):
            library.omp_set_num_threads(threads)
            stack.callback(library.omp_set_num_threads, before)
        yield


def _end_idle_threads() -> None:
    """A forked child would wait for ever for GNU OpenMP's threads. They restart when needed."""
    if pause := getattr(_library(), "omp_pause_resource_all", None):
        pause(_PAUSE_SOFT)


if sys.platform == "linux":
    os.register_at_fork(before=_end_idle_threads)
