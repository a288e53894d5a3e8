"""The option ``--scheduler``."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

_TIMEOUT_SECONDS = 10


@contextlib.contextmanager
def cluster(address: str | None) -> Iterator[None]:
    """Run dask's work on the scheduler at `address`, if one is given."""
    if address is None:
        yield
        return
    import dask

    with connected(address) as client, client.as_current(), dask.config.set(scheduler=client):
        yield


@contextlib.contextmanager
def connected(address: str) -> Iterator[Any]:
    """A client of the scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "--scheduler needs dask.distributed; install the extra 'napari-gfc[distributed]'"
        ) from None
    try:
        # As the default, a client that fails to connect would still catch all later work.
        client = Client(address, timeout=_TIMEOUT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise ValueError(f"no dask scheduler answers at {address}") from None
    with client:
        if not client.nthreads():
            warnings.warn(f"{address} has no workers yet; waiting for one", stacklevel=1)
        yield client
