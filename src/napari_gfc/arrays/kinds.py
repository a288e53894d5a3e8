"""The three kinds of array, and the few operations whose names differ between them."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias, cast

import dask.array as da
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from typing_extensions import TypeIs, TypeVar

Array: TypeAlias = NDArray[Any] | Tensor | da.Array
"""A NumPy array, a tensor or a dask array."""

ArrayT = TypeVar("ArrayT", NDArray[Any], Tensor, da.Array)
"""One of those kinds, for a public function that returns the kind that it is given."""

Work: TypeAlias = Tensor | da.Array
"""A plane that is being worked on: a tensor, or a dask array if one task cannot hold it."""

WorkT = TypeVar("WorkT", bound=Work, default=Work)
SameT = TypeVar("SameT", bound=Array)
"""Any of the three kinds, for a helper that returns the kind that it is given."""


def is_lazy(array: object) -> TypeIs[da.Array]:
    """Whether this is a dask array."""
    return isinstance(array, da.Array)


def is_labelled(value: Any) -> bool:
    """Whether this is an ``xarray.DataArray``, without importing xarray."""
    return hasattr(value, "dims") and hasattr(value, "chunk")


def as_array(name: str, value: Any) -> Array:
    """Check an array argument. Chunked arrays, such as Zarr's, become dask arrays."""
    if type(value) is np.ndarray:
        array: Array = value
    elif is_labelled(value):
        array = value.chunk().data
    elif isinstance(value, Tensor | da.Array):
        array = value
    elif hasattr(value, "shapes") and isinstance(value, Sequence):
        return as_array(name, value[0])  # A multiscale image: NumPy would take its coarsest level.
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
    if not math.prod(array.shape) > 0:  # A dask array's may be NaN.
        raise ValueError(f"{name} has shape {tuple(array.shape)}; every length must be above 0")
    return array


def from_store(store: Any) -> da.Array:
    """Wrap a chunked array in dask. Its name is random, as its content may change."""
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
        return (array.float() if array.dtype == torch.bfloat16 else array).numpy(force=True)
    return np.asarray(array)


def cropped(array: SameT, box: Sequence[slice]) -> SameT:
    """A view of a box on the last axes."""
    index: Any = (..., *box)
    return cast(SameT, array[index])


def permuted(array: SameT, order: Sequence[int]) -> SameT:
    """A view with its axes in another order."""
    permute: Any = array.permute if isinstance(array, Tensor) else array.transpose
    return permute(*order)


def broadcast(array: Array, shape: Sequence[int]) -> Array:
    """A view repeated to `shape`."""
    if tuple(array.shape) == tuple(shape):
        return array
    return array.expand(shape) if isinstance(array, Tensor) else np.broadcast_to(array, shape)


def stacked(arrays: Sequence[SameT]) -> SameT:
    """Join arrays along a new first axis."""
    stack: Any = torch.stack if isinstance(arrays[0], Tensor) else np.stack
    return stack(list(arrays))


def padded(array: SameT, widths: Sequence[tuple[int, int]], fill: float = 0) -> SameT:
    """Add samples before and after each of the last axes."""
    if not any(map(any, widths)):
        return array
    if isinstance(array, Tensor):
        backwards = [width for pair in widths[::-1] for width in pair]
        return cast(SameT, torch.nn.functional.pad(array, backwards, value=fill))
    widths = [(0, 0)] * (array.ndim - len(widths)) + list(widths)
    if is_lazy(array):
        return cast(SameT, _padded_lazily(array, widths, fill))
    return cast(SameT, np.pad(array, widths, constant_values=fill))


def _padded_lazily(array: da.Array, widths: Sequence[tuple[int, int]], fill: float) -> da.Array:
    """Dask's own pad cuts the margins like the array, so a tiny one gives a chunk a pixel."""
    for axis, pair in enumerate(widths):
        shapes = ((*array.shape[:axis], width, *array.shape[axis + 1 :]) for width in pair)
        before, after = ([da.full(s, fill, dtype=array.dtype)] if all(s) else [] for s in shapes)
        array = da.concatenate([*before, array, *after], axis)
    return array


def total(array: SameT, ndim: int) -> SameT:
    """Sum over the last `ndim` axes, keeping them."""
    reduce: Any = array.sum
    return reduce(axis=tuple(range(-ndim, 0)), keepdims=True)


def largest(array: SameT, ndim: int) -> SameT:
    """The maximum over the last `ndim` axes, keeping them."""
    reduce: Any = array.amax if isinstance(array, Tensor) else array.max
    return reduce(axis=tuple(range(-ndim, 0)), keepdims=True)
