"""Forward differences and their adjoint, over as many last axes as `spacing` has entries.

A *link* joins a pixel to the next along an axis. With step ``h``, the gradient on that link is
``(G u)[i] = (u[i+1] − u[i]) / h``. Summing by parts gives ``⟨G u, f⟩ = −⟨u, div f⟩`` with
``(div f)[i] = (f[i] − f[i−1]) / h``, where links beyond the border carry nothing. So
``div G`` is the usual Laplacian with a zero-flux (Neumann) boundary, and the image whose gradient
is nearest to a field ``f`` in least squares solves ``Δu = div f``.
"""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor


def gradient(image: Tensor, spacing: Sequence[float]) -> Tensor:
    """The slope of each link from a pixel to the next; the last pixel has none, and gets 0."""
    field = image.new_zeros((len(spacing), *image.shape))
    for component, step in enumerate(spacing):
        axis = component - len(spacing)
        difference = image.diff(dim=axis)
        links(field[component], axis).copy_(difference if step == 1 else difference / step)
    return field


def write_gradient(image: Tensor, spacing: Sequence[float], out: Sequence[Tensor]) -> None:
    """`gradient` in one pass, into an array for each axis. It has no derivative."""
    for axis, (component, step) in enumerate(zip(out, spacing, strict=True), -len(spacing)):
        torch.sub(link_ends(image, axis), links(image, axis), out=links(component, axis))
        component.narrow(axis, -1, 1).zero_()
        if step != 1:
            component /= step


def slope(image: Tensor, axis: int, step: float) -> Tensor:
    """One component of the gradient of finite values."""
    difference = image.diff(dim=axis, append=image.narrow(axis, -1, 1))
    return difference if step == 1 else difference / step


def divergence(field: Tensor, spacing: Sequence[float]) -> Tensor:
    """Minus the adjoint of `gradient`: what leaves each pixel."""
    result = field.new_zeros(field.shape[1:])
    for component, step in enumerate(spacing):
        axis = component - len(spacing)
        flux = links(field[component], axis)
        links(result, axis).add_(flux, alpha=1 / step)
        link_ends(result, axis).sub_(flux, alpha=1 / step)
    return result


def links(values: Tensor, axis: int) -> Tensor:
    """The pixels where a link along `axis` starts: all but the last."""
    return values.narrow(axis, 0, values.shape[axis] - 1)


def link_ends(values: Tensor, axis: int) -> Tensor:
    """The pixels where a link along `axis` ends: all but the first."""
    return values.narrow(axis, 1, values.shape[axis] - 1)


def touching(inside: Tensor, ndim: int) -> Tensor:
    """Mark the links that have either end inside, in the shape of a field."""
    marked = inside.new_zeros((ndim, *inside.shape))
    for component, axis in enumerate(range(-ndim, 0)):
        links(marked[component], axis).copy_(links(inside, axis) | link_ends(inside, axis))
    return marked


def squared_strength(field: Tensor, *, together: bool = True) -> Tensor:
    """The squared length of ``(axes, channels, ...)``; if `together`, the largest channel's."""
    squares = functools.reduce(torch.add, field * field)
    return squares.amax(0, keepdim=True) if together and len(squares) > 1 else squares


def strength(field: Tensor) -> Tensor:
    """The length in the strongest channel, with a finite derivative where it is zero."""
    squares = squared_strength(field)
    return torch.where(squares == 0, 0, squares.clamp_min(torch.finfo(field.dtype).tiny).sqrt())
