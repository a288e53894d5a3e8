"""The direction in which the edges of a plane run, and the curves that follow it.

The structure tensor ``J = blur(Σ ∇u ∇uᵀ)``, summed over channels, has its least eigenvector
along the edges. A direction ``θ`` and its opposite are the same line, so the *flow* stores the
double angle, which can be blurred and interpolated:

    flow = (J_xx − J_yy, −2 J_xy) / trace J = coherence · (cos 2θ, sin 2θ)

with ``θ`` measured from the first axis, y. The coherence is 1 on a straight edge and 0 where no
direction stands out. The matrix ``Q = [[c, s], [s, −c]]`` of a flow ``(c, s)`` mirrors about the
edge, so ``d + Q d`` turns a heading ``d`` onto the edge without reversing it, and leaves it
alone where the coherence is 0.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from napari_gfc.solver.filters import gaussian

_FLAT = 1e-8  # A squared slope, in ranges a pixel, that is too weak to have a direction.


def edge_flow(field: Tensor, sigma: float, spacing: Sequence[float]) -> Tensor:
    """The flow, ``(2, rows, columns)``, of a gradient in ranges a pixel, averaged over `sigma`."""
    dy, dx = field
    products = torch.stack([(dy * dy).sum(0), (dx * dx).sum(0), (dy * dx).sum(0)])
    yy, xx, yx = gaussian(products, sigma, spacing)
    return torch.stack([xx - yy, -2 * yx]) / (xx + yy + _FLAT)


def tangents(flow: Tensor) -> Tensor:
    """Unit vectors along the edges, in one of their two senses."""
    angle = torch.atan2(flow[1], flow[0] + 1e-6) / 2  # The derivative at (0, 0) would be NaN.
    return torch.stack([angle.cos(), angle.sin()])


def sampled(planes: Tensor, offsets: Tensor, spacing: Sequence[float]) -> Tensor:
    """Interpolate ``(n, rows, columns)`` at `offsets` from each pixel, in units of `spacing`."""
    rows, columns = planes.shape[1:]
    y = torch.arange(rows, device=planes.device)[:, None] + 0.5 + offsets[0] / spacing[0]
    x = torch.arange(columns, device=planes.device) + 0.5 + offsets[1] / spacing[1]
    # Clamping repeats the border, as padding_mode="border" would on the devices that have it.
    y, x = y.clamp(0.5, rows - 0.5), x.clamp(0.5, columns - 0.5)
    grid = torch.stack([x * (2 / columns) - 1, y * (2 / rows) - 1], -1)
    return functional.grid_sample(planes[None], grid[None], align_corners=False)[0]


def streamline(
    planes: Tensor,
    flow: Tensor,
    heading: Tensor,
    steps: int,
    step: float | Tensor,
    spacing: Sequence[float],
) -> Iterator[tuple[Tensor, Tensor]]:
    """Walk along the flow from every pixel at once, setting off with the unit vectors `heading`.

    After each step this yields `planes` at the place reached, and the heading that led there.
    """
    both, offsets = torch.cat([flow, planes]), torch.zeros_like(heading)
    for _ in range(steps):
        offsets = offsets + step * heading
        there = sampled(both, offsets, spacing)
        yield there[2:], heading
        (c, s), (y, x) = there[:2], heading
        turned = torch.stack([y + c * y + s * x, x + s * y - c * x])
        heading = turned * (turned[0] ** 2 + turned[1] ** 2 + 1e-12).rsqrt()
