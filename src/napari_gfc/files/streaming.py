"""Computing dask data into a file, on the active scheduler, with progress that can cancel."""

import asyncio
import sys
import time
from collections.abc import Callable, Iterable, Sized
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import dask
import dask.array as da

from napari_gfc.messages import Progress

if TYPE_CHECKING:
    from distributed import Client


_FAILED = ("error", "cancelled")


@dataclass
class Writing:
    """The options and the progress of one write, which counts dask's tasks and its own steps."""

    progress: Progress = None
    compress: bool = True
    done: int = 0
    own_steps_left: int = 0
    """The writer's own steps that are still to come, such as planes to compress."""
    quality: int | None = None
    dropped: list[str] = field(default_factory=list)
    """The parts of the metadata that the format could not hold, in words."""

    def drop_text(self, keys: Iterable[str]) -> None:
        """Note that the text under these keywords is not written."""
        self.dropped += [f"the text {key[:80]!r}" for key in keys]

    def report(self, done: int, total: int) -> None:
        """Report on dask's tasks."""
        self.done = done
        if self.progress:
            self.progress(done, total + self.own_steps_left)

    def advance(self) -> None:
        """Report that one of the writer's own steps is done."""
        self.own_steps_left -= 1
        self.report(self.done + 1, self.done + 1)

    def uncounted(self) -> "Writing":
        """Give a `Writing` whose tasks can be cancelled, but do not advance the progress."""
        return Writing(lambda *_: self.report(self.done, self.done)) if self.progress else Writing()


def store(data: da.Array, target: object, writing: Writing) -> None:
    """Assign each block of `data` to its place in `target`, which takes slices as arrays do."""
    progress = writing.report if writing.progress else None
    writes = da.store(data, target, lock=False, compute=False, return_stored=False)  # type: ignore[arg-type]
    client = _client()
    if progress is None:
        dask.compute(writes)
    elif client is None:

        def after_task(
            key: object, result: object, graph: object, state: dict[str, Sized], _: object
        ) -> None:
            done = len(state["finished"])
            progress(done, done + sum(len(state[name]) for name in ("ready", "waiting", "running")))

        # Given to this call alone: a global callback would count, and cancel, napari's reads too.
        dask.compute(writes, callbacks=[(None, None, None, after_task, None)])
    else:
        _on_cluster(client, writes, progress)


def _client() -> "Client | None":
    if "distributed" in sys.modules:
        import distributed  # This waits, if another thread is still loading it.

        with suppress(ValueError):
            return distributed.default_client()
    return None


def _on_cluster(client: "Client", writes: object, progress: Callable[[int, int], object]) -> None:
    """Count all tasks, and not only the writes: those of a global solve come at its very end."""
    from distributed.diagnostics.progressbar import ProgressBar

    class Counter(ProgressBar):
        counts = (0, 1)

        def _draw_bar(self, remaining: int, all: int, **_: object) -> None:
            self.counts = (all - remaining, all)

    futures = client.futures_of(client.persist(writes))
    assert client.scheduler is not None
    counter = Counter(futures, client.scheduler.address)
    loop = client.loop.asyncio_loop  # type: ignore[union-attr]
    listening = asyncio.run_coroutine_threadsafe(counter.listen(), loop)
    try:
        waiting = futures
        while waiting:
            progress(*counter.counts)
            time.sleep(0.1)
            client.gather([each for each in waiting if each.status in _FAILED])  # This raises.
            waiting = [each for each in waiting if each.status != "finished"]
        progress(counter.counts[1], counter.counts[1])
    finally:
        listening.cancel()
        client.cancel(futures)
