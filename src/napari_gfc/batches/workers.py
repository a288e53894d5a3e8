"""Where a batch's images are edited: in processes of its own, or in this one.

A process for each worker means that an image which crashes its reader, or is killed for its memory,
takes no other with it. `multiprocessing` will not do: it runs the user's script again in each
worker, and its pools are broken for good by one death.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO, Any, NamedTuple

import psutil

from napari_gfc.batches.memory import Budget
from napari_gfc.batches.tasks import Failure, Made, Task, Work
from napari_gfc.files.memory import available_memory
from napari_gfc.runtime import cgroups
from napari_gfc.runtime.interrupts import interruptible
from napari_gfc.runtime.loading import fast_imports

_MIN_WORKERS = 2  # So that one edits while another waits for the disk.
_MAX_WORKERS = 8  # By default. Beyond that, each gets more threads.
_IDLE_BYTES = 400_000_000  # Of a worker that has loaded torch.


class Workers(NamedTuple):
    """A way to run tasks."""

    submit: Callable[[Task], Future[Made | Failure]]
    capacity: Callable[[], int]
    """How many tasks can run at once."""


@contextlib.contextmanager
def in_this_process(work: Work) -> Iterator[Workers]:
    """Run the tasks in turn on one thread. Leaving stops it at the solver's next checkpoint."""
    from napari_gfc.batches.work import perform

    stopped = threading.Event()

    def check() -> None:
        if stopped.is_set():
            raise InterruptedError

    def run(task: Task) -> Made | Failure:
        with interruptible(check):
            return perform(work, task, lambda _: check())

    with ThreadPoolExecutor(1, "napari-gfc-batch") as thread:
        try:
            yield Workers(lambda task: thread.submit(run, task), lambda: 1)
        finally:
            stopped.set()


@contextlib.contextmanager
def in_processes(work: Work, count: int | None, tasks: int) -> Iterator[Workers]:
    """Run the tasks in `count` processes, by default one for each core. Leaving kills them."""
    cores, memory = _cores(), available_memory()
    if count is None:
        most = _MAX_WORKERS if work.setup.device in (None, "cpu") else _MIN_WORKERS
        count = min(max(cores, _MIN_WORKERS), most, max(memory // (4 * _IDLE_BYTES), 1))
    count = min(count, tasks)
    budget, idle = Budget(memory - count * _IDLE_BYTES), queue.LifoQueue[_Process]()
    processes = [_Process() for _ in range(count)]
    for process in processes:
        idle.put(process)

    def run(task: Task) -> Made | Failure:
        with budget.task() as reserve:

            def grant(needed: int) -> int:
                reserve(needed)
                side_by_side = min(max(budget.limit // max(needed, 1), 1), count)
                return max(cores // side_by_side, 1)

            process = idle.get()
            try:
                return process.perform(work, task, grant)
            finally:
                idle.put(process)

    with contextlib.ExitStack() as stack:  # Its threads must have ended before the pipes close.
        for process in processes:
            stack.callback(process.close)
        threads = stack.enter_context(ThreadPoolExecutor(count, "napari-gfc-batch"))
        for process in processes:
            stack.callback(process.stop)
        yield Workers(lambda task: threads.submit(run, task), lambda: count)


def _cores() -> int:
    """Those that this process may use, within any limit of a container or a job queue."""
    process = psutil.Process()
    allowed = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count()
    return min(allowed or 1, cgroups.cpu_limit() or sys.maxsize)


class _Process:
    """A worker, which starts when it is needed, and again after it has died."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._stopped, self._lock = False, threading.Lock()

    def perform(self, work: Work, task: Task, grant: Callable[[int], int]) -> Made | Failure:
        """Run a task. When it asks for memory, `grant` waits for that, and gives its cores."""
        with self._lock:
            if self._stopped:
                return Failure("the batch was stopped")
            is_ready = self._child is not None
            child = self._child = self._child or _start()
        assert child.stdin is not None
        assert child.stdout is not None
        try:
            if not is_ready:
                is_ready = pickle.load(child.stdout)
                _send(child.stdin, work)
            _send(child.stdin, task)
            while isinstance(answer := pickle.load(child.stdout), int):
                _send(child.stdin, grant(answer))
        except (EOFError, OSError, pickle.UnpicklingError):
            self.close()
            if not is_ready and child.returncode > 0 and not self._stopped:
                raise OSError("a worker cannot start; --workers 0 does without any") from None
            return Failure(_cause_of_death(child.returncode), killed_worker=True)
        return answer

    def stop(self) -> None:
        """Kill it, from any thread, and start no other."""
        with self._lock:
            self._stopped = True
            if self._child:
                self._child.kill()

    def close(self) -> None:
        """Wait for its end, and close its pipes."""
        with self._lock:
            child, self._child = self._child, None
        if child:
            with contextlib.suppress(OSError), child:  # It ends when its requests do.
                pass
            child.wait()


def _start() -> subprocess.Popen[bytes]:
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    if torch := sys.modules.get("torch"):  # The number of threads decides the rounding.
        environment["OMP_NUM_THREADS"] = str(torch.get_num_threads())
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=environment,
        start_new_session=True,  # Ctrl+C is for the main process, which then ends its workers.
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )


def _send(pipe: IO[bytes], message: object) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


def _cause_of_death(code: int) -> str:
    how = signal.strsignal(-code) if code < 0 else f"exit code {code}"
    return f"its worker died ({how}); the file may be damaged, or too large for the memory"


def serve() -> None:
    """Be a worker until the main process ends, however it does."""
    # What a library prints must not get among the answers, nor may one read the requests.
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    for number in (0, 1):
        os.dup2(os.open(os.devnull, os.O_RDWR), number)
    received = queue.SimpleQueue[Any]()

    def listen() -> None:
        try:
            while True:
                received.put(pickle.load(requests))
        finally:
            os._exit(1)

    with fast_imports():
        from napari_gfc.batches.work import perform
        from napari_gfc.runtime.threads import limit_cores

    def reserve(needed: int) -> None:
        _send(answers, needed)
        limit_cores(received.get())

    threading.Thread(target=listen, daemon=True).start()
    with contextlib.suppress(BrokenPipeError):
        _send(answers, True)  # It is ready.
        work = received.get()
        while True:
            _send(answers, perform(work, received.get(), reserve))
