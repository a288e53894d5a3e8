"""Saliency: how long an edge is, whatever its contrast.

This is the long-edge detector of GradientShop. At each pixel, ``presence`` in 0..1 says whether
the slope there stands out from the slopes around it, which a faint edge does as well as a strong
one. Messages then pass along the edge in both senses, each worth the presence at its sender plus
the message that the sender received, times how well their directions agree. Unrolled along the
curve ``p₁, p₂, …`` that follows the edge from a pixel, that is

    length = step · Σₖ presence(pₖ) · Πⱼ≤ₖ agreement(pⱼ)

Noise has presence here and there, but its directions disagree within a few pixels, so it stays
short. The saliency is the presence times a ramp of the length.

References
----------
Bhat, Zitnick, Cohen and Curless, "GradientShop: a gradient-domain optimization framework for
image and video filtering", ACM Transactions on Graphics 29(2), 2010.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from napari_gfc.arrays.kinds import Work
from napari_gfc.chunked.local import local
from napari_gfc.edges.flow import edge_flow, streamline, tangents
from napari_gfc.solver.differences import gradient
from napari_gfc.solver.filters import gaussian, gaussian_radius

_SLOPE_SIGMA = 1.2
_DIRECTION_SIGMA = 1.5
_SURROUND_SIGMA = 5.0
_LEAST_SLOPE = 1.5e-3  # In ranges a pixel. The bands that 8 bits leave in a sky stay below it.
_PRESENCE_RAMP = (0.8, 1.5)  # The slope over the RMS slope around it, which is 1 on even shading.
_TURN = 0.6  # Radians in one step, at which the agreement has fallen to 0.6.
_GAP_FADE = 0.5  # What is left of a message after a step with no presence.
_STEP, _STEPS = 2.0, 16
_LENGTH_RAMP = (14.0, 44.0)  # Pixels.

HALO = gaussian_radius(_SLOPE_SIGMA) + gaussian_radius(_SURROUND_SIGMA) + int(_STEP * _STEPS) + 2
"""No output depends on a pixel further off than this."""


def salient_edges(values: Work, spacing: Sequence[float]) -> Work:
    """Map ``(channels, rows, columns)`` in 0..1 to the saliency, ``(1, rows, columns)``."""
    return local(lambda piece: _saliency(piece, spacing), values, ndim=2, halo=HALO, channels=1)


def _saliency(values: Tensor, spacing: Sequence[float]) -> Tensor:
    field = gaussian(gradient(values, spacing).nan_to_num(0), _SLOPE_SIGMA, spacing)
    squares = field.square().sum(0).mean(0, keepdim=True)
    surround = gaussian(squares, _SURROUND_SIGMA, spacing) + _LEAST_SLOPE**2
    presence = _ramp((squares / surround + 1e-12).sqrt(), *_PRESENCE_RAMP)
    flow = edge_flow(field, _DIRECTION_SIGMA, spacing)
    along, length = tangents(flow), _STEP * presence[0]
    direction = torch.stack([along[0] ** 2 - along[1] ** 2, 2 * along[0] * along[1]])
    senders = torch.zeros_like(presence)  # A walk that has left the image stays on its border.
    senders[:, 1:-1, 1:-1] = presence[:, 1:-1, 1:-1]
    planes = torch.cat([senders, direction])
    for heading in (along, -along):
        weight = torch.ones_like(length)
        for (present, c, s), (y, x) in streamline(planes, flow, heading, _STEPS, _STEP, spacing):
            # 1 − cos 2δ is about 2 δ², for the angle δ between the heading and the edge there.
            mismatch = 1 - c * (y * y - x * x) - 2 * s * y * x
            # A gap in the edge fades the message too, or it would cross any even slope.
            bridged = (_GAP_FADE + present).clamp_max(1)
            weight = weight * bridged * (mismatch / (-4 * _TURN**2)).exp()
            length = length + _STEP * weight * present
    return presence * _ramp(length, *_LENGTH_RAMP)


def _ramp(values: Tensor, low: float, high: float) -> Tensor:
    """0 up to `low`, 1 from `high` on, and linear between."""
    return ((values - low) / (high - low)).clamp(0, 1)
