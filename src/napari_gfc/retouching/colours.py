"""Colour statistics for matting: principal components, and histograms that vote."""

import math

import torch
from torch import Tensor

_MOST_COMPONENTS = 3
_MOST_BINS, _NARROWEST_BIN = 16, 0.15  # Per component; in standard deviations of the first.
_REGIONS = 6  # Along each axis of the image.
_BIN_BLUR, _REGION_BLUR = 0.8, 1.4
_GLOBAL_VOTE, _GLOBAL_FLOOR = 0.82, 0.07
_LOCAL_VOTE, _LOCAL_FLOOR = 0.31, 0.02


def principal_axes(values: Tensor) -> Tensor:
    """The matrix that maps centred ``(channels, *solved)`` to at most three components.

    The strongest gets unit variance. The others are whitened halfway, so that a faint hue counts
    without its noise counting as much.
    """
    samples = values.flatten(1).double()
    variances, axes = torch.linalg.eigh(samples @ samples.T / samples.shape[1])
    spreads = (variances.clamp_min(0) + 1e-4 * variances[-1]).sqrt()
    return (axes / (spreads * spreads[-1]).sqrt()).T[-_MOST_COMPONENTS:].to(values.dtype)


class ColourVote:
    """Says whether a pixel's colour is more common on the object or around it.

    One histogram over region and colour gives two opinions: that of the whole image, and that of
    the pixel's own region.
    """

    def __init__(self, colours: Tensor) -> None:
        self._shape, flat = colours.shape[1:], colours.flatten(1)
        low, high = flat.aminmax(dim=1, keepdim=True)
        width = ((high - low) / (_MOST_BINS - 1)).clamp_min(_NARROWEST_BIN)
        bins = ((flat - low) / width).round().long()
        regions = torch.meshgrid(
            [torch.arange(n) * _REGIONS // n for n in self._shape], indexing="ij"
        )
        self._sides = [*[_REGIONS] * len(regions), *(bins.amax(1) + 1).tolist()]
        self._blurs = [*[_REGION_BLUR] * len(regions), *[_BIN_BLUR] * len(bins)]
        self._colour_count = math.prod(self._sides[len(regions) :])
        self._cells = torch.zeros_like(bins[0])
        for index, side in zip([*regions, *bins], self._sides, strict=True):
            self._cells = self._cells * side + index.flatten()

    def __call__(self, foreground: Tensor, background: Tensor) -> Tensor:
        """The log odds of the object, given how much each pixel belongs to either side."""
        shares = torch.stack([foreground.flatten(), background.flatten()])
        counts = shares.new_zeros((2, math.prod(self._sides))).index_add_(1, self._cells, shares)
        counts = counts.view(2, *self._sides)
        for side, sigma in zip(self._sides, self._blurs, strict=True):
            bell = torch.exp(
                -0.5 * ((torch.arange(side)[:, None] - torch.arange(side)) / sigma) ** 2
            )
            counts = torch.tensordot(counts, (bell / bell.sum(1).max()).to(counts), ([1], [0]))
        totals = counts.flatten(1).sum(1).clamp_min(1)
        local = counts.reshape(2, -1, self._colour_count) * (totals.mean() / totals)[:, None, None]
        overall = _LOCAL_VOTE * (local + _LOCAL_FLOOR).log()
        overall += _GLOBAL_VOTE * (local.sum(1, keepdim=True) + _GLOBAL_FLOOR).log()
        return (overall[0] - overall[1]).flatten()[self._cells].view(self._shape)
