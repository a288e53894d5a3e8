"""The argument ``edges``, of the edits that an edge map guides."""

from collections.abc import Callable

from torch import Tensor

from napari_gfc.arrays.kinds import Array, as_array
from napari_gfc.chunked.local import local
from napari_gfc.edges.detect import edge_map
from napari_gfc.edges.learned import HALO
from napari_gfc.edges.network import STRIDE
from napari_gfc.edges.strengths import full_strength
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.plane import Maker, Plane


def run_with_edges(
    job: Job,
    procedure: Callable[[Plane, Maker], Array],
    edges: Array | None,
    mask: Array | None,
    margin: int = 1,
) -> Array:
    """Run ``procedure(plane, edges)``. ``edges()`` gives strengths in 0..1, given or detected."""
    inside = job.place("mask", mask)
    if edges is None:

        def detecting(plane: Plane) -> Array:
            return procedure(plane, lambda: edge_map(plane.values, plane.spacing))

        return job.run(detecting, inside, margin=margin + HALO, grid=STRIDE)
    edges = as_array("edges", edges)
    placed, full = job.place("edges", edges), full_strength("edges", edges)
    assert placed is not None

    def strengths(edges: Tensor) -> Tensor:
        return (edges / full).nan_to_num(0, 0, 0).clamp(0, 1)

    def given(plane: Plane, edges: Array) -> Array:
        return procedure(plane, lambda: local(strengths, edges, ndim=plane.ndim))

    return job.run(given, inside, placed, margin=margin)
