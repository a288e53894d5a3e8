"""The three kinds of array, and the few operations whose names differ between them."""

from collections.abc import Sequence
from typing import Any, TypeVar

import dask.array as da
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = Any
"""A NumPy array, a tensor or a dask array."""

ArrayT = TypeVar("ArrayT", NDArray[Any], Tensor, da.Array)
"""One of those kinds, for a function that returns the kind of array that it is given."""

Box = tuple[slice, ...]


def is_lazy(array: Array) -> bool:
    """Whether this is a dask array."""
    return isinstance(array, da.Array)


def is_labelled(value: Any) -> bool:
    """Whether this is an ``xarray.DataArray``, without importing xarray."""
    return hasattr(value, "dims") and hasattr(value, "chunk")


def as_array(name: str, value: Any) -> Array:
    """Take any array of real numbers. Those kept in chunks become dask arrays."""
    if is_labelled(value):
        array = value.chunk().data
    elif isinstance(value, Tensor | da.Array):
        array = value
    elif hasattr(value, "shapes") and isinstance(value, Sequence):
        return as_array(name, value[0])  # napari's pyramid would convert to its smallest level.
    elif hasattr(value, "chunks") and hasattr(value, "shape"):
        array = from_store(value)
    else:
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype.is_complex if isinstance(array, Tensor) else array.dtype.kind not in "biuf":
        found = f"a {type(value).__name__} of dtype {array.dtype}"
        raise TypeError(f"{name} is {found}; it must be an array of real numbers")
    if not all(length > 0 for length in array.shape):
        raise ValueError(f"{name} has shape {tuple(array.shape)}; every length must be above 0")
    return array


def from_store(store: Any) -> da.Array:
    """Wrap an array that is kept in chunks. Its name is random, as its content may change."""
    return da.from_array(store, task_chunks(store), name=False)


def task_chunks(store: Any) -> Any:
    """The chunks in which to read a store: whole shards, unless those are too large for a task."""
    if not (shards := getattr(store, "shards", None)):
        return store.chunks or "auto"
    return tuple(
        map(max, da.core.normalize_chunks("auto", shards, None, store.dtype, store.chunks))
    )


def to_numpy(array: Array) -> NDArray[Any]:
    """Bring an array into host memory."""
    if isinstance(array, Tensor):
        array = array.detach().cpu()
        return (array.float() if array.dtype == torch.bfloat16 else array).numpy()
    return np.asarray(array)


def permuted(array: ArrayT, order: Sequence[int]) -> ArrayT:
    """A view with its axes in another order."""
    return array.permute(*order) if isinstance(array, Tensor) else array.transpose(*order)


def broadcast(array: Array, shape: Sequence[int]) -> Array:
    """A view repeated to `shape`."""
    if tuple(array.shape) == tuple(shape):
        return array
    return array.expand(shape) if isinstance(array, Tensor) else np.broadcast_to(array, shape)


def stacked(arrays: Sequence[Array]) -> Array:
    """Join arrays along a new first axis."""
    return torch.stack(list(arrays)) if isinstance(arrays[0], Tensor) else np.stack(arrays)


def padded(array: Array, widths: Sequence[tuple[int, int]], fill: float = 0) -> Array:
    """Add samples before and after each of the last axes."""
    if not any(map(any, widths)):
        return array
    if isinstance(array, Tensor):
        return torch.nn.functional.pad(
            array, [w for pair in widths[::-1] for w in pair], value=fill
        )
    return np.pad(array, [(0, 0)] * (array.ndim - len(widths)) + list(widths), constant_values=fill)


def total(array: Array, ndim: int) -> Array:
    """Sum over the last `ndim` axes, keeping them."""
    return array.sum(axis=tuple(range(-ndim, 0)), keepdims=True)


def largest(array: Array, ndim: int) -> Array:
    """The maximum over the last `ndim` axes, keeping them."""
    reduce: Any = array.amax if isinstance(array, Tensor) else array.max
    return reduce(axis=tuple(range(-ndim, 0)), keepdims=True)
