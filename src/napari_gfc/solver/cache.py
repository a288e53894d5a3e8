"""The kernel cache: thread-safe, bounded in bytes, least recently used out first."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol, TypeVar


class _Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


_Kernel = TypeVar("_Kernel", bound=_Sized)


class CacheInfo(NamedTuple):
    """The state of the kernel cache."""

    hits: int
    misses: int
    entries: int
    bytes: int
    max_bytes: int


class KernelCache:
    """Holds any objects that have an ``nbytes`` attribute."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._lock = threading.Lock()
        self._kernels: OrderedDict[Hashable, Any] = OrderedDict()
        self._hits = self._misses = self._bytes = 0

    def get(self, key: Hashable, build: Callable[[], _Kernel]) -> _Kernel:
        """Return the kernel under `key`, building it if need be."""
        with self._lock:
            if key in self._kernels:
                self._hits += 1
                self._kernels.move_to_end(key)
                return self._kernels[key]
            self._misses += 1
        kernel = build()  # Outside the lock: other shapes need not wait.
        with self._lock:
            if key not in self._kernels and kernel.nbytes <= self._max_bytes:
                self._kernels[key] = kernel
                self._bytes += kernel.nbytes
                while self._bytes > self._max_bytes:
                    self._bytes -= self._kernels.popitem(last=False)[1].nbytes
        return kernel

    def reset_lock(self) -> None:
        """For a forked child, in which the thread that held the lock does not exist."""
        self._lock = threading.Lock()

    def info(self) -> CacheInfo:
        """Count what is held."""
        with self._lock:
            entries = len(self._kernels)
            return CacheInfo(self._hits, self._misses, entries, self._bytes, self._max_bytes)

    def clear(self) -> None:
        """Drop every kernel, and start counting anew."""
        with self._lock:
            self._kernels.clear()
            self._hits = self._misses = self._bytes = 0


KERNELS = KernelCache(max_bytes=256 * 2**20)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=KERNELS.reset_lock)


def cache_info() -> CacheInfo:
    """Report the state of the cache of Green's functions, which has one for each shape solved.

    Returns
    -------
    CacheInfo
        A named tuple of ``hits`` and ``misses`` since the cache was last cleared, the number of
        ``entries``, the ``bytes`` that they hold, and the limit ``max_bytes``.
    """
    return KERNELS.info()


def clear_cache() -> None:
    """Empty the kernel cache, on every device, and reset its counts."""
    KERNELS.clear()
