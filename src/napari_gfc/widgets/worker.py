"""Work off the GUI thread, one job at a time, where the newest job replaces any that waits."""

import contextlib
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from qtpy.QtCore import QObject, Qt, Signal

from napari_gfc.jobs.listening import listening
from napari_gfc.runtime.interrupts import interruptible

Report = Callable[[int, int], None]


class _CancelledError(Exception):
    pass


@dataclass
class _Job:
    work: Callable[[Report], Any]
    done: Callable[[Any], None]
    dropped: threading.Event = field(default_factory=threading.Event)
    messages: list[str] = field(default_factory=list)


class Worker(QObject):
    """Runs ``work(report)`` on its thread, then ``done(result)`` or ``on_failure`` on the GUI's.

    napari's own workers lose a ``RuntimeError``, which is how torch runs out of memory.
    While ``done`` runs, `messages` has the work's reports and warnings.

    An `Activity` shows what it is `doing`: after a moment, or `at_once`. Without words, never.
    """

    progressed = Signal(int, int)
    failed = Signal(object)
    busy_changed = Signal(bool)
    _ended = Signal(object)

    def __init__(
        self,
        parent: Any,
        on_failure: Callable[[BaseException], None],
        doing: str = "Working",
        *,
        at_once: bool = False,
    ) -> None:
        super().__init__(parent)
        self.doing, self.at_once = doing, at_once
        self.started, self.progress = 0.0, (0, 0)
        """When the running job started, and how much of how much it has done."""
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="napari-gfc-widget")
        self._running: _Job | None = None
        self._waiting: _Job | None = None
        self.messages: list[str] = []
        self.is_finishing = False
        """Whether ``done`` is running."""
        self.failed.connect(on_failure)
        self._ended.connect(self._finish, Qt.ConnectionType.QueuedConnection)

    @property
    def busy(self) -> bool:
        """Whether a result is still to come."""
        return bool(self._waiting or (self._running and not self._running.dropped.is_set()))

    def submit(self, work: Callable[[Report], Any], done: Callable[[Any], None]) -> None:
        self._waiting = _Job(work, done)
        self._start_next()
        self.busy_changed.emit(True)

    def cancel(self) -> None:
        """Drop all results. Running work stops at the solver's next checkpoint."""
        self._waiting = None
        if self._running:
            self._running.dropped.set()
        self.busy_changed.emit(False)

    def _start_next(self) -> None:
        if self._running is None and self._waiting is not None:
            self._running, self._waiting = self._waiting, None
            self.started, self.progress = time.monotonic(), (0, 0)
            self._thread.submit(self._run, self._running)

    def _run(self, job: _Job) -> None:
        dropped = job.dropped  # Libraries may keep `report`, so it must not hold the job.

        def check() -> None:
            if dropped.is_set():
                raise _CancelledError

        def report(done: int, total: int) -> None:
            check()
            self.progress = done, total
            self.progressed.emit(done, total)

        try:
            with interruptible(check), listening() as job.messages:
                outcome = job.work(report)
        except BaseException as error:
            outcome = error
        with contextlib.suppress(RuntimeError):  # The widget may be gone by now.
            self._ended.emit([outcome])

    def _finish(self, outcomes: list[Any]) -> None:
        job, self._running, outcome = self._running, None, outcomes.pop()
        self._start_next()
        try:
            if job is None or job.dropped.is_set():
                return
            if isinstance(outcome, BaseException):
                self.failed.emit(outcome)
            else:
                self.messages, self.is_finishing = job.messages, True
                job.done(outcome)
        except Exception as error:
            self.failed.emit(error)
        finally:
            self.is_finishing = False
            self.busy_changed.emit(self.busy)
