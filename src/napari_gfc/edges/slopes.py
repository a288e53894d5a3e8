"""Edges as the length of the blurred gradient.

The two forward differences that meet at a pixel are added, which centres the slope on it. The
field is blurred, and its length, in the steepest channel, is divided by the greatest in the plane.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from napari_gfc.arrays.kinds import Work, largest
from napari_gfc.chunked.local import local
from napari_gfc.solver.differences import gradient, link_ends, links, strength
from napari_gfc.solver.filters import gaussian, gaussian_radius

_SIGMA = 1.5


def gradient_edges(values: Work, spacing: Sequence[float]) -> Work:
    """Map a plane in 0..1 to its steepest channel's slope, as a share of the steepest anywhere."""
    ndim = len(spacing)

    def steepness(values: Tensor) -> Tensor:
        field = gradient(values, spacing).nan_to_num(0)
        centred = field.clone()
        for component, axis in enumerate(range(-ndim, 0)):
            link_ends(centred[component], axis).add_(links(field[component], axis))
        return strength(gaussian(centred, _SIGMA, spacing))

    def relative(slopes: Tensor, steepest: Tensor) -> Tensor:
        return slopes / torch.where(steepest > 0, steepest, 1)

    slopes = local(steepness, values, ndim=ndim, halo=gaussian_radius(_SIGMA) + 1, channels=1)
    return local(relative, slopes, largest(slopes, ndim), ndim=ndim)
