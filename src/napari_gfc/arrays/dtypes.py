"""Which dtype the work is done in, and which one a result gets."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from napari_gfc.arrays.kinds import Array


def numpy_dtype(dtype: Any) -> np.dtype[Any]:
    """The NumPy dtype for either library's; bfloat16 counts as float32."""
    return _from_torch(dtype) if isinstance(dtype, torch.dtype) else np.dtype(dtype)


@functools.cache
def _from_torch(dtype: torch.dtype) -> np.dtype[Any]:
    return np.dtype(str(dtype).removeprefix("torch.").replace("bfloat16", "float32"))


@functools.cache
def is_floating(dtype: Any) -> bool:
    """Whether values of this dtype can be fractions, or missing."""
    return numpy_dtype(dtype).kind == "f"


@functools.cache
def limits(dtype: Any) -> tuple[int, int]:
    """The least and greatest value of an integer or boolean dtype."""
    dtype = numpy_dtype(dtype)
    return (0, 1) if dtype.kind == "b" else (int(np.iinfo(dtype).min), int(np.iinfo(dtype).max))


@functools.cache
def working_dtype(*dtypes: Any) -> torch.dtype:
    """The narrower of float32 and float64 that holds every value of these dtypes."""
    narrow = all(np.can_cast(numpy_dtype(dtype), np.float32) for dtype in dtypes)
    return torch.float32 if narrow else torch.float64


def result_dtype(dtype: Any, like: Array) -> Any:
    """Check a ``dtype`` argument, and give it as a dtype of the library of `like`."""
    if dtype is None:
        return like.dtype
    try:
        wanted = numpy_dtype(dtype)
        if wanted.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError):
        raise TypeError(f"dtype is {dtype!r}; it must be a real dtype, such as 'float32'") from None
    if not isinstance(like, Tensor):
        return wanted
    return dtype if isinstance(dtype, torch.dtype) else torch.from_numpy(np.empty(0, wanted)).dtype
