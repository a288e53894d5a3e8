"""Reading an edge map that came from elsewhere."""

from torch import Tensor

from napari_gfc.arrays.dtypes import numpy_dtype
from napari_gfc.arrays.kinds import Array, is_lazy
from napari_gfc.arrays.ranges import finite_range

_SLACK = 1e-3  # Resampling and half precision overshoot a little.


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
