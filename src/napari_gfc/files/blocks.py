"""Lazy arrays made of blocks that are read one at a time, and loading them into memory."""

import threading
import uuid
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from .errors import reading
from .memory import READ_LAZILY, require_memory
from .picture import Pixels

Index = tuple[int, ...]


def lazy_blocks(
    read: Callable[[Index], ArrayLike], grid: Sequence[int], block: Sequence[int], dtype: DTypeLike
) -> da.Array:
    """Make an array of shape ``(*grid, *block)`` that calls `read` with each index of `grid`."""
    name, native = f"read-{uuid.uuid4().hex}", np.dtype(dtype).newbyteorder("=")
    task = partial(_read_block, read, (*[1] * len(grid), *block), native)
    tasks = {(name, *i, *[0] * len(block)): (partial(task, i),) for i in np.ndindex(*grid)}
    return da.Array(tasks, name, (*((1,) * n for n in grid), *((n,) for n in block)), native)


def _read_block(
    read: Callable[[Index], ArrayLike], shape: Index, dtype: np.dtype[Any], index: Index
) -> NDArray[Any]:
    return np.asarray(read(index), dtype).reshape(shape)


def in_memory(path: Path, data: Pixels) -> NDArray[Any]:
    """Load lazy data of the file at `path`, if there is room for it."""
    if not isinstance(data, da.Array):
        return data
    require_memory(data.nbytes, f"{path}: reading {data.shape} {data.dtype}", READ_LAZILY)
    loaded = np.empty(data.shape, data.dtype)
    data.store(loaded, lock=False, scheduler="threads")  # compute() would hold it twice.
    return loaded


class _Closable(Protocol):
    def close(self) -> None: ...


FileT = TypeVar("FileT", bound=_Closable)


class OpenFile(Generic[FileT]):
    """Reads blocks through a library's file object, which is slow to open and not thread-safe.

    The file is opened at the first read in each process, and closed when this is collected.
    """

    def __init__(
        self,
        path: Path,
        open_file: Callable[[Path], FileT],
        read: Callable[[FileT, Index], ArrayLike],
    ) -> None:
        self.path, self.open_file, self.read = path.absolute(), open_file, read
        self.file: FileT | None = None
        self.lock = threading.Lock()

    def __call__(self, index: Index) -> NDArray[Any]:
        with self.lock, reading(self.path):
            if self.file is None:
                self.file = self.open_file(self.path)
                weakref.finalize(self, self.file.close)
            return np.array(self.read(self.file, index))  # A copy: it may be a memory map.

    def __reduce__(self) -> tuple[object, ...]:
        return OpenFile, (self.path, self.open_file, self.read)
