"""Choosing a detector for a plane."""

from collections.abc import Sequence

from napari_gfc.arrays.kinds import Array
from napari_gfc.chunked.contrast import finite_bounds, normalized
from napari_gfc.chunked.local import local
from napari_gfc.edges.learned import learned_edges
from napari_gfc.edges.slopes import gradient_edges


def edge_map(values: Array, spacing: Sequence[float], detector: str = "auto") -> Array:
    """The edges, ``(1, *solved)``, of one working plane, ``(channels, *solved)``."""
    ndim = len(spacing)
    bounds = finite_bounds(values, ndim + 1)
    if detector == "learned" or (detector == "auto" and len(values) == 3 and ndim == 2):
        return learned_edges(values, *bounds)
    return gradient_edges(local(normalized, values, *bounds, ndim=ndim), spacing)
