"""Gradient domain merging (GDM, eq. 26): the gradient's length meets an edge map's strength."""

from typing import Annotated

import torch
from torch import Tensor

from napari_gfc.arrays.kinds import Array, total
from napari_gfc.arrays.ranges import span_of
from napari_gfc.catalogue.parameters import Number, Switch
from napari_gfc.chunked.local import local
from napari_gfc.edges import thinning
from napari_gfc.pipeline import options
from napari_gfc.pipeline.declaring import edit
from napari_gfc.pipeline.guidance import run_with_edges
from napari_gfc.pipeline.job import Job
from napari_gfc.pipeline.methods import Method
from napari_gfc.pipeline.plane import Maker, Plane
from napari_gfc.solver.differences import squared_strength, touching
from napari_gfc.solver.filters import gaussian, gaussian_radius

_PAINT_SIGMA = 1.0  # Section 3.2.4.2: it widens the gradient, so that thin edges meet it.


@edit(title="Merge edges (GDM)", command="merge", suffix="merged")
def merge_edges(
    job: Job,
    edges: options.Edges = None,
    alpha: Annotated[float, Number("Edge weight α", low=0, high=1, slider=(0, 1))] = 0.5,
    *,
    paint: Annotated[bool, Switch("Painting effect")] = False,
    mask: options.Mask = None,
    value_range: options.ValueRange = None,
    method: options.MethodName = "stable",
    reach: options.Reach = None,
) -> Array:
    """Raise the contrast between objects and lower the texture within them.

    Parameters
    ----------
    alpha : float
        The weight of the edges against the gradient, from 0 (the input) to 1.
    paint : bool
        Thin the edges and blur the gradient, which gives the look of a painting.

    Returns
    -------
    array
        The edited image.

    References
    ----------
    .. [1] D. Beaini et al., "Fast and Optimal Laplacian Solver for Gradient-Domain Image Editing
       using Green Function Convolution", section 3.2.4.

    Examples
    --------
    >>> merge_edges(np.uint8([10, 30, 10, 90, 70, 90]), [0, 0, 1, 0, 0, 0], reach=np.inf)
    array([15, 15, 15, 85, 85, 85], dtype=uint8)
    """
    way = Method(job, method, reach)
    span = span_of(value_range, job.colours)
    halo = gaussian_radius(_PAINT_SIGMA) if paint else 0

    def gains(squares: Tensor, edges: Tensor) -> Tensor:
        """Eq. 26, ``|E|^(1−α) C^α`` in the direction of ``E``, is ``E (C² / |E|²)^(α/2)``."""
        tiny = torch.finfo(squares.dtype).tiny
        logs = edges.clamp_min(tiny).log() - squares.clamp_min(tiny).log() / 2
        return (logs * alpha).exp() * (edges > 0)

    def merged(field: Tensor, edges: Tensor, spacing: tuple[float, ...]) -> Tensor:
        field = gaussian(field, _PAINT_SIGMA, spacing)
        return field * gains(squared_strength(field / span, together=way.stable), edges)

    def laplacian(plane: Plane, edges: Array) -> Array:
        if not paint:
            squares = plane.squared_strength(1 / span, together=way.stable)
            factors, scale = local(gains, squares, edges, ndim=plane.ndim), 1.0
            if way.stable:
                before, after = (plane.energy(1 / span, g) for g in (None, factors))
                scale = (before / (after + (after == 0))) ** 0.5
            return plane.amplified(factors, scale)

        def energies(values: Tensor, edges: Tensor, inside: Tensor | None) -> Tensor:
            field = plane.field(values)
            counted = 1 / span if inside is None else touching(inside, plane.ndim) / span
            fields = (each * counted for each in (field, merged(field, edges, plane.spacing)))
            return torch.stack([squared_strength(each, together=False).sum(0) for each in fields])

        def rule(field: Tensor, edges: Tensor, sums: Tensor | None) -> Tensor:
            field = merged(field, edges, plane.spacing)
            return field if sums is None else field * (sums[0] / (sums[1] + (sums[1] == 0))).sqrt()

        sums = None
        if way.stable:
            arrays = plane.values, edges, plane.inside
            sums = total(
                local(energies, *arrays, ndim=plane.ndim, halo=halo + 1, channels=2), plane.ndim
            )
        return plane.laplacian(rule, edges, sums, halo=halo)

    def procedure(plane: Plane, edges: Maker) -> Array:
        if alpha == 0:
            return plane.values
        if paint:
            return way.restore(plane, laplacian, lambda: thinning.thinned(edges(), plane.spacing))
        return way.restore(plane, laplacian, edges)

    return run_with_edges(job, procedure, edges, mask, margin=1 + paint * (thinning.HALO + 1))
