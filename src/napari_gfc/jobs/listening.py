"""Collecting the warnings of one job, while other threads warn as they always do.

`warnings.catch_warnings` would swap the whole process's filters, from a worker thread.
"""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from napari_gfc import messages

WARNING = "Warning: "
"""What a warning starts with, among the sentences that were heard."""

_SHOWN = (UserWarning, RuntimeWarning)
_WARNED: ContextVar[list[str] | None] = ContextVar("warned", default=None)


class _WarningRouter:
    """Takes the warnings of jobs. It is installed for as long as any job runs."""

    def __init__(self) -> None:
        self._lock, self._jobs = threading.Lock(), 0
        self._show_elsewhere = warnings.showwarning
        self._filters: list[Any] = []

    def __call__(self, message: Any, category: type[Warning], *rest: Any, **keywords: Any) -> None:
        if (warned := _WARNED.get()) is not None and issubclass(category, _SHOWN):
            warned.append(f"{WARNING}{str(message).rstrip('.')}.")
        else:
            self._show_elsewhere(message, category, *rest, **keywords)

    def __enter__(self) -> None:
        with self._lock:
            self._jobs += 1
            if warnings.showwarning is not self:
                self._show_elsewhere, warnings.showwarning = warnings.showwarning, self
            for category in _SHOWN:  # By default Python shows a warning only the first time.
                warnings.filterwarnings("always", category=category, module="napari_gfc")
            self._filters = list(warnings.filters[: len(_SHOWN)])

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._jobs -= 1
            if self._jobs:
                return
            if warnings.showwarning is self:
                warnings.showwarning = self._show_elsewhere
            for each in self._filters:
                with contextlib.suppress(ValueError):
                    warnings.filters.remove(each)  # type: ignore[attr-defined]


_ROUTER = _WarningRouter()


@contextlib.contextmanager
def listening() -> Iterator[list[str]]:
    """Collect what this thread's work reports and warns of. The list is complete at the end."""
    warned: list[str] = []
    token = _WARNED.set(warned)
    try:
        with _ROUTER, messages.listening() as heard:
            yield heard
        heard[:0] = dict.fromkeys(warned)
    finally:
        _WARNED.reset(token)
