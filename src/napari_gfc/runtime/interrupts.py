"""Stopping long work from outside. This module does not import torch."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_CHECK: ContextVar[Callable[[], object] | None] = ContextVar("check", default=None)


@contextlib.contextmanager
def interruptible(check: Callable[[], object]) -> Iterator[None]:
    """Have each `checkpoint` within call `check`, which raises to cancel, on any thread."""
    token = _CHECK.set(check)
    try:
        yield
    finally:
        _CHECK.reset(token)


def checkpoint() -> None:
    """Mark a place where work may be cancelled."""
    if check := _CHECK.get():
        check()
