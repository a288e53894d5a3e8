"""A Zarr array as a dask array, with an error for damaged chunks and a warning for absent ones."""

import itertools
import math
import os
import re
import struct
import warnings
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import dask.array as da
import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.storage import LocalStore

from ..errors import FileError, describe

ZarrArray: TypeAlias = "zarr.Array[Any]"

MAX_WHOLE_SHARD_BYTES = 2**27  # A larger shard is read chunk by chunk.
_ABSENT = 2**64 - 1  # The offset that a shard's index gives for a chunk that it does not hold.
_INDEX_ENTRY_BYTES, _CHECKSUM_BYTES = 16, 4
_BLOSC_HEADER = struct.Struct("<12xI")  # It ends in the length of the whole chunk.


def folder_of(node: "ZarrArray | zarr.Group") -> Path:
    """Find where a member of a local store is."""
    assert isinstance(node.store, LocalStore)
    return node.store.root / node.path


def lazy_array(path: Path, array: ZarrArray) -> da.Array:
    """Open an array of the store at `path`, in native byte order."""
    chunks = _CheckedArray(path, array)
    chunks.warn_of_absent()
    meta = np.empty((0,) * array.ndim, chunks.dtype)
    small = math.prod(chunks.file_shape) * array.dtype.itemsize <= MAX_WHOLE_SHARD_BYTES
    blocks = chunks.file_shape if small else array.chunks
    return da.from_array(chunks, blocks, name=False, meta=meta, fancy=False)


class _CheckedArray:
    """Checks each file before Zarr decodes it: Blosc reads a short chunk past its end."""

    def __init__(self, path: Path, array: ZarrArray) -> None:
        self.path, self.array = path, array
        self.shape, self.ndim, self.dtype = array.shape, array.ndim, array.dtype.newbyteorder("=")
        self.folder = folder_of(array)
        self.file_shape = array.shards or array.chunks
        metadata: dict[str, Any] = array.metadata.to_dict()
        # The last codec makes the bytes on disk. Format 3 has "codecs", and 2 a "compressor".
        self.codec = (metadata.get("codecs") or [metadata.get("compressor") or {}])[-1]

    def __getitem__(self, region: tuple[slice | int, ...]) -> NDArray[Any]:
        spans = [np.atleast_1d(range(n)[part]) for part, n in zip(region, self.shape, strict=True)]
        touched = (np.unique(s // n).tolist() for s, n in zip(spans, self.file_shape, strict=True))
        keys = [self.array.metadata.encode_chunk_key(i) for i in itertools.product(*touched)]
        try:
            for key in keys:
                self._check(self.folder / key)
            key = ", ".join(keys[:3])
            return np.asarray(self.array[region], self.dtype)
        except MemoryError as error:
            raise FileError(f"{self.path}: ran out of memory while reading it") from error
        except Exception as error:
            unreadable = isinstance(error, OSError) and error.errno
            problem = "cannot be read" if unreadable else "is truncated or damaged"
            name = f"{self.array.path}/{key}".lstrip("/")
            raise FileError(f"{self.path}: {problem} (chunk {name}: {describe(error)})") from error

    def _check(self, file: Path) -> None:
        name = self.codec.get("name") or self.codec.get("id") or ""
        if not name.endswith(("blosc", "sharding_indexed")) or not file.exists():
            return
        with file.open("rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            if name.endswith("blosc"):
                header = stream.read(_BLOSC_HEADER.size).ljust(_BLOSC_HEADER.size, b"\xff")
                needed = _BLOSC_HEADER.unpack(header)[0] if size >= len(header) else len(header)
            else:
                needed = self._shard_end(stream, size)
        if size < needed:
            raise ValueError(f"it has {size} bytes of {needed}")

    def _shard_end(self, stream: BinaryIO, size: int) -> int:
        """Find how long a shard must be, from its index of each chunk's offset and length."""
        settings = self.codec["configuration"]
        index_bytes = (
            _INDEX_ENTRY_BYTES * math.prod(self.file_shape) // math.prod(self.array.chunks)
        )
        checksums = [each for each in settings["index_codecs"] if each["name"] == "crc32c"]
        if size < (whole_index := index_bytes + _CHECKSUM_BYTES * len(checksums)):
            return whole_index
        if settings.get("index_location", "end") == "end":
            if checksums:
                return size  # Zarr will find a truncation by the checksum.
            stream.seek(size - whole_index)
        places = struct.iter_unpack("<QQ", stream.read(index_bytes))
        return max((start + n for start, n in places if start != _ABSENT), default=0)

    def warn_of_absent(self) -> None:
        """Zarr reads an absent chunk as the fill value, so a partial copy would pass unnoticed."""
        grid = [-(-n // side) for n, side in zip(self.shape, self.file_shape, strict=True)]
        names = (name for _, _, files in os.walk(self.folder, followlinks=True) for name in files)
        present = sum(bool(re.fullmatch(r"(c\.)?\d+(\.\d+)*", name)) for name in names)
        if present >= (total := math.prod(grid)):
            return
        keys = (self.array.metadata.encode_chunk_key(index) for index in np.ndindex(*grid))
        first = next(key for key in keys if not (self.folder / key).exists())
        warnings.warn(
            f"{self.path}: {total - present} of {total} chunks are absent, the first being "
            f"{f'{self.array.path}/{first}'.lstrip('/')}, and read as {self.array.fill_value}. "
            "That is right if they were empty, and wrong if the store was copied only in part",
            stacklevel=1,
        )
