"""Loading the heavy libraries, which is most of a small command's time."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def fast_imports() -> Iterator[None]:
    """Keep the garbage collector from the objects that imports make, which live to the end.

    It would go through them many times while torch and dask load, and again at the exit.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
