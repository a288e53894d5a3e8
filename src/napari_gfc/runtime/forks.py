"""Making ``os.fork`` wait for work that a child could not finish.

A child has only the thread that forked. A lock that another thread held stays locked there for
ever, and so does a module that another thread was importing.
"""

import functools
import os
import sys
import threading
from contextlib import AbstractContextManager, ExitStack
from typing import Any

NO_FORK = threading.RLock()
"""While a thread holds this lock, a fork on any other thread waits."""

_other_locks: list[AbstractContextManager[Any]] = []
_held: list[ExitStack] = []


def wait_at_fork(lock: AbstractContextManager[Any]) -> None:
    """Have each fork also wait for a lock that belongs to another library."""
    with NO_FORK:
        _other_locks.append(lock)


def _acquire() -> None:
    with ExitStack() as stack:
        stack.enter_context(NO_FORK)
        for lock in _other_locks:
            stack.enter_context(lock)
        _held.append(stack.pop_all())


def _release() -> None:
    _held.pop().close()


def _unlock_cached_properties() -> None:
    """Before Python 3.12, a ``cached_property`` holds one lock for all instances while it runs."""
    for name, module in sys.modules.copy().items():
        if name.startswith("napari_gfc.") and module is not None:
            for owner in [each for each in vars(module).values() if isinstance(each, type)]:
                for member in vars(owner).values():
                    if isinstance(member, functools.cached_property):
                        vars(member)["lock"] = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_acquire, after_in_parent=_release, after_in_child=_release)
    if sys.version_info < (3, 12):
        os.register_at_fork(after_in_child=_unlock_cached_properties)
