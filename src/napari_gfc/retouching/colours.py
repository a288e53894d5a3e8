"""Colour statistics for matting: principal components, and histograms of object and background."""

import math

import torch
from torch import Tensor

_RANGE_SAMPLES, _OUTLIER_SHARE = 2**13, 0.001  # The share is left out at each end of the range.
_MAX_COLOUR = 2.0  # In ranges from the median.
_MAX_COMPONENTS = 3
_VARIANCE_FLOOR = 1e-4  # As a share of the largest variance. It bounds the whitening.
_MAX_BINS = 20  # For each component.
_MIN_BIN_WIDTH = 0.15  # In standard deviations of the strongest component.
_REGIONS = 6  # Along each axis of the image.
_BIN_SIGMA, _REGION_SIGMA = 0.8, 1.4  # The histogram's blur, in bins and in regions.
# The weight of each histogram's log odds, and the count added to each bin before the logarithm.
_GLOBAL_WEIGHT, _GLOBAL_PSEUDOCOUNT = 0.82, 0.07
_LOCAL_WEIGHT, _LOCAL_PSEUDOCOUNT = 0.31, 0.02


def normalised(values: Tensor) -> Tensor:
    """``(channels, *solved)`` in float32, centred, with a range of about 1. NaN stays NaN.

    A hot pixel does not set the range, and is cut off well beyond it.
    """
    step = math.ceil((values[0].numel() / _RANGE_SAMPLES) ** (1 / (values.ndim - 1)))
    samples = values[:, *[slice(None, None, step)] * (values.ndim - 1)].flatten(1).double()
    samples = samples[:, samples.isfinite().all(0)]
    if not samples.numel():
        return values.float()
    centre = samples.median(1, keepdim=True).values
    ranked = (samples - centre).flatten().sort().values
    outliers = int(len(ranked) * _OUTLIER_SHARE)
    span = float(ranked[-1 - outliers] - ranked[outliers]) or float(ranked[-1] - ranked[0]) or 1.0
    centre = centre.view(-1, *[1] * (values.ndim - 1)).to(values.dtype)
    return (values - centre).div_(span).clamp_(-_MAX_COLOUR, _MAX_COLOUR).float()


def principal_axes(values: Tensor) -> Tensor:
    """The matrix that maps centred ``(channels, *solved)`` to at most three components.

    The strongest gets unit variance. The others are whitened halfway, so that a faint hue counts
    without its noise counting as much.
    """
    samples = values.flatten(1).double()
    variances, axes = torch.linalg.eigh(samples @ samples.T / samples.shape[1])
    deviations = (variances.clamp_min(0) + _VARIANCE_FLOOR * variances[-1]).sqrt()
    return (axes / (deviations * deviations[-1]).sqrt()).T[-_MAX_COMPONENTS:].to(values.dtype)


class ColourVote:
    """Says whether a pixel's colour is more common on the object or around it.

    One histogram over region and colour gives two estimates, which are added: one from the whole
    image, and one from the pixel's own region.
    """

    def __init__(self, colours: Tensor) -> None:
        self._shape, flat = colours.shape[1:], colours.flatten(1)
        low, high = flat.aminmax(dim=1, keepdim=True)
        width = ((high - low) / (_MAX_BINS - 1)).clamp_min(_MIN_BIN_WIDTH)
        bins = ((flat - low) / width).round().long()
        regions = torch.meshgrid(
            [torch.arange(n) * _REGIONS // n for n in self._shape], indexing="ij"
        )
        self._histogram_shape = [*[_REGIONS] * len(regions), *(bins.amax(1) + 1).tolist()]
        self._sigmas = [*[_REGION_SIGMA] * len(regions), *[_BIN_SIGMA] * len(bins)]
        self._colour_count = math.prod(self._histogram_shape[len(regions) :])
        self._bin_of_pixel = torch.zeros_like(bins[0])
        for index, side in zip([*regions, *bins], self._histogram_shape, strict=True):
            self._bin_of_pixel = self._bin_of_pixel * side + index.flatten()

    def __call__(self, foreground: Tensor, background: Tensor) -> Tensor:
        """The log odds of the object, given how much each pixel belongs to either side."""
        shares = torch.stack([foreground.flatten(), background.flatten()])
        counts = shares.new_zeros((2, math.prod(self._histogram_shape))).index_add_(
            1, self._bin_of_pixel, shares
        )
        counts = counts.view(2, *self._histogram_shape)
        for side, sigma in zip(self._histogram_shape, self._sigmas, strict=True):
            gaussian = torch.exp(
                -0.5 * ((torch.arange(side)[:, None] - torch.arange(side)) / sigma) ** 2
            )
            counts = torch.tensordot(
                counts, (gaussian / gaussian.sum(1).max()).to(counts), ([1], [0])
            )
        totals = counts.flatten(1).sum(1).clamp_min(1)
        local = counts.reshape(2, -1, self._colour_count) * (totals.mean() / totals)[:, None, None]
        scores = _LOCAL_WEIGHT * (local + _LOCAL_PSEUDOCOUNT).log()
        scores += _GLOBAL_WEIGHT * (local.sum(1, keepdim=True) + _GLOBAL_PSEUDOCOUNT).log()
        return (scores[0] - scores[1]).flatten()[self._bin_of_pixel].view(self._shape)
