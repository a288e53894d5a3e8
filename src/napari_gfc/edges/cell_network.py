"""The network behind ``detector="cells"``: a small U-Net (Ronneberger et al., 2015).

It works at a half, a quarter and an eighth of the image's resolution. Each square of 2×2 pixels
enters as four channels and leaves as four, so no layer runs at full size.
"""

import itertools

import torch
from torch import Tensor, nn
from torch.nn import functional

STRIDE = 8
"""Sides must be multiples of this, and so must the origins of tiles."""

HALO = 64
"""No output depends on a pixel further off than this, so tiles join without seams."""

_LINEAR_PART = 1 / 8  # Of the range. Brighter values are compressed, so dim nuclei count too.
_INPUT_LIMITS = -1.0, 16.0  # In ranges. They bound what a hot or a dead pixel can do.


def _stage(*widths: int, stride: int = 1) -> nn.Sequential:
    """Convolutions from each width to the next. The first has the `stride`."""
    layers: list[nn.Module] = []
    for before, after in itertools.pairwise(widths):
        layers += [nn.Conv2d(before, after, 3, 1 if layers else stride, 1), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers)


class CellNetwork(nn.Module):
    """Maps grey planes, ``(n, 1, rows, columns)``, to logits of that shape.

    Black is 0 and white is 1, but values may lie beyond both.
    """

    def __init__(self) -> None:
        super().__init__()
        self.down2 = _stage(4, 32, 32)
        self.down4 = _stage(32, 48, 48, stride=2)
        self.down8 = _stage(48, 64, 64, 64, 64, stride=2)
        self.narrow8, self.up4 = nn.Conv2d(64, 48, 1), _stage(48, 48, 48)
        self.narrow4, self.up2 = nn.Conv2d(48, 32, 1), _stage(32, 32)
        self.quadrants = nn.Conv2d(32, 4, 3, padding=1)

    def forward(self, image: Tensor) -> Tensor:
        compressed = (image.clamp(*_INPUT_LIMITS) / _LINEAR_PART).asinh() - 1
        squares = functional.pixel_unshuffle(compressed, 2)
        half = self.down2(squares.contiguous(memory_format=torch.channels_last))
        quarter = self.down4(half)
        quarter = self.up4(_doubled(self.narrow8(self.down8(quarter))) + quarter)
        half = self.up2(_doubled(self.narrow4(quarter)) + half)
        return functional.pixel_shuffle(self.quadrants(half), 2)


def _doubled(features: Tensor) -> Tensor:
    return functional.interpolate(features, scale_factor=2)
