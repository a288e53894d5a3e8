"""Putting a lazy result together from the input and the part that changed."""

from typing import Any

import dask.array as da

from napari_gfc.arrays.convert import copy_as
from napari_gfc.arrays.indexing import Box
from napari_gfc.chunked.tasks import map_tasks


def converted(array: da.Array, dtype: Any) -> da.Array:
    """The array in another dtype, rounded and saturated."""
    if array.dtype == dtype:
        return array
    return map_tasks("convert", lambda block, window: copy_as(block, dtype), array, dtype=dtype)


def pasted(array: da.Array, box: Box, patch: da.Array) -> da.Array:
    """The array with `box` replaced. Chunks outside the box do not depend on the patch."""
    if patch.shape == array.shape:
        return patch
    result = array.copy()
    result[box] = da.rechunk(patch, array[box].chunks)
    return result
