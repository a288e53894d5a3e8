"""Sharing the memory between images that are edited at the same time."""

import contextlib
import threading
from collections.abc import Iterator

from napari_gfc.batches.tasks import Reserve


class Budget:
    """Lets tasks start while their needs fit in `limit` bytes. One that needs more runs alone."""

    def __init__(self, limit: int) -> None:
        self.limit, self._taken = limit, 0
        self._changed, self._first_in_line = threading.Condition(), threading.Lock()

    @contextlib.contextmanager
    def task(self) -> Iterator[Reserve]:
        """Yield the function by which a task asks, once. Its memory is free again at the end."""
        held = 0

        def reserve(needed: int) -> None:
            nonlocal held
            with self._first_in_line, self._changed:  # Small tasks must not pass a large one.
                self._changed.wait_for(
                    lambda: not self._taken or self._taken + needed <= self.limit
                )
                self._taken, held = self._taken + needed, needed

        try:
            yield reserve
        finally:
            with self._changed:
                self._taken -= held
                self._changed.notify_all()
