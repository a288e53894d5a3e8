"""Spreading a batch over a dask cluster, an image to a task."""

import contextlib
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

import dask

from napari_gfc.batches.memory import Budget
from napari_gfc.batches.tasks import Failure, Made, Task, Work
from napari_gfc.batches.workers import Workers
from napari_gfc.files.memory import available_memory
from napari_gfc.jobs.cluster import connected
from napari_gfc.messages import explained

_SHARE_OF_MEMORY = 0.6  # Of a dask worker's limit. Near that limit it is paused, and then killed.


@contextlib.contextmanager
def on_cluster(work: Work, address: str) -> Iterator[Workers]:
    """Run the tasks on the scheduler at `address`. dask runs again what a lost worker had."""
    with connected(address) as client:
        from distributed import KilledWorker

        waiting = set()  # dask drops the task of a future that nobody holds.

        def submit(task: Task) -> Future[Made | Failure]:
            answer: Future[Made | Failure] = Future()

            def finish(future: Any) -> None:
                try:
                    answer.set_result(future.result())
                except KilledWorker:
                    cause = "the file may be damaged, or too large for a worker's memory"
                    answer.set_result(Failure(f"its workers died; {cause}", killed_worker=True))
                except BaseException as error:  # Its worker lacks this package, or all is gone.
                    answer.set_exception(ValueError(f"{address}: {explained(error)}"))
                waiting.discard(future)

            waiting.add(future := client.submit(_Call(work, task), pure=False))
            future.add_done_callback(finish)
            return answer

        yield Workers(submit, lambda: max(sum(client.nthreads().values()), 1))


class _Call:
    """A task as one object, so that dask does not search the recipe for keys."""

    __name__ = "napari-gfc-batch"

    def __init__(self, work: Work, task: Task) -> None:
        self.work, self.task = work, task

    def __call__(self) -> Made | Failure:
        from napari_gfc.batches.work import perform

        with _THIS_WORKER as budget, budget.task() as reserve:
            return perform(self.work, self.task, reserve)


class _ThisWorker:
    """While any task runs, they share the worker's memory, and keep their lazy work on it."""

    def __init__(self) -> None:
        self._lock, self._tasks = threading.Lock(), 0
        self._budget, self._settings = Budget(0), contextlib.ExitStack()

    def __enter__(self) -> Budget:
        from distributed import get_worker

        with self._lock:
            if not self._tasks:
                memory = available_memory()
                limit = get_worker().memory_manager.memory_limit or memory
                self._budget = Budget(min(int(_SHARE_OF_MEMORY * limit), memory))
                self._settings.enter_context(dask.config.set(scheduler="synchronous"))
            self._tasks += 1
            return self._budget

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._tasks -= 1
            if not self._tasks:
                self._settings.close()


_THIS_WORKER = _ThisWorker()
