"""The edge network: ResNet-18's first three stages, fused from coarse to fine.

As in RCF (Liu et al., 2017), features of every depth vote: deep ones know what
is an object's outline, shallow ones know exactly where it runs.
"""

import functools
import itertools
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.fusion import fuse_conv_bn_eval

from napari_gfc.runtime.host import release_memory

STRIDE = 16
"""Sides must be multiples of this, and so must the origins of tiles."""

_STRIP = 3  # Bands of `STRIDE` rows at a time. More is faster, and holds more memory.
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
        return self.bn2(self.conv2(inner)).add_(self.downsample(features)).relu_()


class _Fusion(nn.Module):
    """Doubles the resolution of coarse features, guided by finer ones."""

    def __init__(self, coarse: int, fine: int, width: int) -> None:
        super().__init__()
        self.coarse = _normalized(coarse, width, 1)
        self.fine = _normalized(fine, width, 1)
        self.mix = _normalized(width, width, 3)

    def forward(self, coarse: Tensor, fine: Tensor) -> Tensor:
        enlarged = functional.interpolate(self.coarse(coarse), scale_factor=2, mode="bilinear")
        return self.mix(enlarged.add_(self.fine(fine)).relu_()).relu_()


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
        half = self._stem(image)
        quarter = self.layer1(_pooled(half))
        eighth = self.layer2(quarter)
        fused = self.fuse4(self.fuse8(self.layer3(eighth), eighth), quarter)
        return self._head(fused, half)[:, 0]

    def forward_in_strips(self, image: Tensor) -> Tensor:
        """`forward` in a fraction of the memory: the widest features are never held whole."""
        in_strips = functools.partial(_in_strips, image.shape[2] // STRIDE)
        quarter = in_strips(lambda strip: _pooled(self._stem(strip)), image)
        in_strips(self.layer1, quarter, out=quarter)
        fused = in_strips(self.layer2[0], quarter)
        in_strips(self.layer2[1], fused, out=fused)
        fused = self.fuse8(self.layer3(fused), fused)
        fused = in_strips(self.fuse4, fused, quarter, out=quarter[:, :32])
        return in_strips(lambda f, strip: self._head(f, self._stem(strip)), fused, image)[:, 0]

    def fold(self) -> None:
        """Take each normalization into the convolution before it, which saves a pass."""
        for module in list(self.modules()):
            children = list(module.named_children())
            for (first, before), (second, after) in itertools.pairwise(children):
                if isinstance(before, nn.Conv2d) and isinstance(after, nn.BatchNorm2d):
                    setattr(module, first, fuse_conv_bn_eval(before, after))
                    setattr(module, second, nn.Identity())

    def _stem(self, image: Tensor) -> Tensor:
        mean = image.new_tensor(_IMAGENET_MEAN).view(3, 1, 1)
        deviation = image.new_tensor(_IMAGENET_DEVIATION).view(3, 1, 1)
        image = ((image - mean) / deviation).contiguous(memory_format=torch.channels_last)
        return self.bn1(self.conv1(image)).relu_()

    def _head(self, fused: Tensor, half: Tensor) -> Tensor:
        return functional.pixel_shuffle(self.quadrants(self.fuse2(fused, half)), 2)


def _pooled(features: Tensor) -> Tensor:
    return functional.max_pool2d(features, 3, 2, 1)


def _in_strips(
    bands: int, stage: Callable[..., Tensor], *inputs: Tensor, out: Tensor | None = None
) -> Tensor:
    """Run a stage that looks no further than one band, of `STRIDE` rows of the image.

    `out` may be an input: a strip is stored only when the next has been computed.
    """

    def strip(start: int) -> Tensor:
        low, high = max(start - 1, 0), min(start + _STRIP + 1, bands)
        part = stage(*(x.unflatten(2, (bands, -1))[:, :, low:high].flatten(2, 3) for x in inputs))
        return part.unflatten(2, (high - low, -1))[:, :, start - low :][:, :, :_STRIP]

    release_memory()
    held = strip(0)
    if out is None:
        batch, channels, _, rows, columns = held.shape
        out = held.new_empty((batch, bands * rows, columns, channels)).permute(0, 3, 1, 2)
    for start in range(0, bands, _STRIP):
        done, held = held, strip(start + _STRIP) if start + _STRIP < bands else held
        out.unflatten(2, (bands, -1))[:, :, start : start + _STRIP] = done
    release_memory()
    return out
