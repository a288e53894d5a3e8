"""The Laplacian that a field asks for, by how the field was taken.

For a derivative operator ``D``, the image that minimises ``|D u − f|²`` solves ``DᵀD u = Dᵀf``.
Forward differences have ``−Dᵀ = div``. Slopes sampled at pixel centres are first averaged onto
the links between them. Sobel's operator is that average, with a (1, 2, 1) / 4 smoothing along
the other axes; `Equation.green` has its ``DᵀD``.
"""

from collections.abc import Sequence

from torch import Tensor

from napari_gfc.solver.differences import divergence, link_ends, links
from napari_gfc.solver.filters import smooth

STENCILS = ("forward", "sampled", "sobel")


def laplacian_of(field: Tensor, spacing: Sequence[float], stencil: str) -> Tensor:
    """Minus the adjoint of the stencil, applied to the field: the normal equations' right side."""
    if stencil == "forward":
        return divergence(field, spacing)
    axes = range(-len(spacing), 0)
    on_links = field.new_zeros(field.shape)
    for component, axis in enumerate(axes):
        slopes = field[component]
        if stencil == "sobel":
            for other in sorted(set(axes) - {axis}):
                slopes = smooth(slopes, other, (0.25, 0.5, 0.25))
        links(on_links[component], axis).copy_((links(slopes, axis) + link_ends(slopes, axis)) / 2)
    return divergence(on_links, spacing)
