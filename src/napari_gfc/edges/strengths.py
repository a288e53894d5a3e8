"""Reading an edge map that came from elsewhere."""

import numpy as np
from torch import Tensor

from napari_gfc.arrays.dtypes import numpy_dtype
from napari_gfc.arrays.kinds import Array, is_lazy
from napari_gfc.arrays.ranges import extremes, finite_range

_SLACK = 1e-3  # Resampling and half precision overshoot a little.


def are_strengths(edges: Array) -> bool:
    """Whether a map in memory can be used as it is: all of it lies in 0..1, and means that."""
    if not isinstance(edges, np.ndarray) or edges.dtype.kind != "f":
        return False
    low, high = extremes(edges)
    return low >= 0 and high <= 1


def as_strengths(edges: Tensor, full: float) -> Tensor:
    """A map in 0..1, given its `full_strength`. What is missing is no edge."""
    return (edges / full).nan_to_num(0, 0, 0).clamp(0, 1)


def full_strength(name: str, edges: Array) -> float:
    """The value that means a certain edge: an unsigned map's maximum, or else 1."""
    if numpy_dtype(edges.dtype).kind == "u":
        return finite_range(edges)[1] or 1.0
    if not (is_lazy(edges) or (isinstance(edges, Tensor) and edges.is_meta)):
        low, high = finite_range(edges)
        if low < -_SLACK or high > 1 + _SLACK:
            raise ValueError(
                f"{name} runs from {low:g} to {high:g}; it must lie in 0..1, or be of an "
                "unsigned integer dtype"
            )
    return 1.0
