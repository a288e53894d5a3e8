"""Computing dask data into a file, on the active scheduler, with progress that can cancel."""

import sys
import time
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

import dask
import dask.array as da

Progress = Callable[[int, int], object] | None

PROGRESS: ContextVar[Progress] = ContextVar("progress", default=None)
"""Who hears of the write that is under way, whichever format's writer does it."""


def store(data: da.Array, target: Any) -> None:
    """Assign each block of `data` to its place in `target`."""
    progress = PROGRESS.get()
    writes = da.store(data, target, lock=False, compute=False, return_stored=False)
    client = _client()
    if progress is None:
        dask.compute(writes)
    elif client is None:

        def after_task(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
            done = len(state["finished"])
            progress(done, done + sum(len(state[name]) for name in ("ready", "waiting", "running")))

        # Given to this call alone: a global callback would hear, and cancel, napari's reads too.
        dask.compute(writes, callbacks=[(None, None, None, after_task, None)])
    else:
        _on_cluster(client, writes, progress)


def _client() -> Any:
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            return distributed.default_client()
    return None


def _on_cluster(client: Any, writes: Any, progress: Callable[[int, int], object]) -> None:
    futures = client.futures_of(client.persist(writes))
    try:
        done = 0
        while done < len(futures):
            time.sleep(0.1)
            ended = [future for future in futures if future.done()]
            client.gather([future for future in ended if future.status != "finished"])  # Raises.
            progress(done := len(ended), len(futures))
    finally:
        client.cancel(futures)
