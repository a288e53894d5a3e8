"""The edge network: ResNet-18's first three stages, fused from coarse to fine.

As in RCF (Liu et al., 2017), features of every depth vote: deep ones know what
is an object's outline, shallow ones know exactly where it runs.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

STRIDE = 16
"""Sides must be multiples of this, and so must the origins of tiles."""

_IMAGENET_MEAN = (0.485, 0.456, 0.406)
_IMAGENET_DEVIATION = (0.229, 0.224, 0.225)


def _convolution(before: int, after: int, size: int, stride: int = 1) -> nn.Conv2d:
    return nn.Conv2d(before, after, size, stride, size // 2, bias=False)


def _normalized(before: int, after: int, size: int, stride: int = 1) -> nn.Sequential:
    return nn.Sequential(_convolution(before, after, size, stride), nn.BatchNorm2d(after))


class _Residual(nn.Module):
    """A ResNet block, with the parameter names of published checkpoints."""

    def __init__(self, before: int, after: int) -> None:
        super().__init__()
        stride = after // before
        self.conv1 = _convolution(before, after, 3, stride)
        self.bn1 = nn.BatchNorm2d(after)
        self.conv2 = _convolution(after, after, 3)
        self.bn2 = nn.BatchNorm2d(after)
        self.downsample = _normalized(before, after, 1, stride) if stride > 1 else nn.Identity()

    def forward(self, features: Tensor) -> Tensor:
        inner = self.bn1(self.conv1(features)).relu_()
        return torch.relu_(self.bn2(self.conv2(inner)) + self.downsample(features))


class _Fusion(nn.Module):
    """Doubles the resolution of coarse features, guided by finer ones."""

    def __init__(self, coarse: int, fine: int, width: int) -> None:
        super().__init__()
        self.coarse = _normalized(coarse, width, 1)
        self.fine = _normalized(fine, width, 1)
        self.mix = _normalized(width, width, 3)

    def forward(self, coarse: Tensor, fine: Tensor) -> Tensor:
        enlarged = functional.interpolate(self.coarse(coarse), scale_factor=2, mode="bilinear")
        return torch.relu_(self.mix(torch.relu_(enlarged + self.fine(fine))))


class EdgeNetwork(nn.Module):
    """Maps RGB in 0..1, ``(n, 3, rows, columns)``, to logits, ``(n, rows, columns)``."""

    def __init__(self) -> None:
        super().__init__()
        self.conv1 = _convolution(3, 64, 7, 2)
        self.bn1 = nn.BatchNorm2d(64)
        self.layer1 = nn.Sequential(_Residual(64, 64), _Residual(64, 64))
        self.layer2 = nn.Sequential(_Residual(64, 128), _Residual(128, 128))
        self.layer3 = nn.Sequential(_Residual(128, 256), _Residual(256, 256))
        self.fuse8 = _Fusion(256, 128, 64)
        self.fuse4 = _Fusion(64, 64, 32)
        self.fuse2 = _Fusion(32, 64, 16)
        self.quadrants = nn.Conv2d(16, 4, 3, padding=1)

    def forward(self, image: Tensor) -> Tensor:
        mean = image.new_tensor(_IMAGENET_MEAN).view(3, 1, 1)
        deviation = image.new_tensor(_IMAGENET_DEVIATION).view(3, 1, 1)
        image = ((image - mean) / deviation).contiguous(memory_format=torch.channels_last)
        half = self.bn1(self.conv1(image)).relu_()
        quarter = self.layer1(functional.max_pool2d(half, 3, 2, 1))
        eighth = self.layer2(quarter)
        fused = self.fuse8(self.layer3(eighth), eighth)
        fused = self.fuse2(self.fuse4(fused, quarter), half)
        return functional.pixel_shuffle(self.quadrants(fused), 2)[:, 0]
