"""What the structured forest sees of a picture: channels, and differences between their cells.

A cell is 2 × 2 pixels. As in Dollár and Zitnick (2015), the channels are colour, and the
gradient's relative length and four orientations at several scales. Two more tell texture and
shadows from objects: the gradient's absolute length, and that of chroma alone. A feature of a patch
is one cell of a lightly blurred channel, or the difference of two cells of a strongly blurred one.

The shipped trees depend on every number here: after a change, train them again.
"""

import functools
import itertools
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from napari_gfc.solver.filters import smooth

_KINDS = 20  # Of channels. Each comes lightly blurred, and then again strongly.
_CONSTANT = 2 * _KINDS  # The last channel. Subtracting it makes a single cell a difference too.
_NEAR = range(-7, 8)  # The rows and columns of single cells, from the middle of a patch.
_GRID = (-9, -5, -2, 0, 2, 5, 9)  # Every second point of this grid is compared with the others.
_SRGB_TO_XYZ = ((0.434, 0.376, 0.190), (0.213, 0.715, 0.072), (0.018, 0.109, 0.873))  # White is 1.
_BLACK = 0.003  # Added before the cube root, whose slope at 0 would magnify noise.
_CHROMA_GAIN = 2  # A change of hue is more often an outline than one of lightness is.
_NOISE = 0.03  # Gradients are divided by their local mean plus this.


def lab(picture: Tensor) -> Tensor:
    """Map sRGB in 0..1, ``(3, rows, columns)``, to about CIELAB / 100, with stronger chroma."""
    red, green, blue = picture**2
    x, y, z = (
        (r * red + g * green + b * blue + _BLACK).log_().div_(3).exp_() for r, g, b in _SRGB_TO_XYZ
    )
    return torch.stack([1.16 * y - 0.16, 5 * _CHROMA_GAIN * (x - y), 2 * _CHROMA_GAIN * (y - z)])


def triangle(values: Tensor, radius: int) -> Tensor:
    """Blur the last two axes with a triangular kernel."""
    taps = [(radius + 1 - abs(i)) / (radius + 1) ** 2 for i in range(-radius, radius + 1)]
    return smooth(smooth(values, -2, taps), -1, taps)


def _halved(values: Tensor) -> Tensor:
    """The mean of each 2 × 2 block."""
    rows = values[:, ::2] + values[:, 1::2]
    return (rows[:, :, ::2] + rows[:, :, 1::2]) / 4


def channels(colours: Tensor) -> Tensor:
    """Map the result of `lab`, with sides that 4 divides, to uint8 channels of cells."""
    half = _halved(colours)
    fine, middle = _halved(_structure(colours)), _structure(half)
    coarse = torch.stack(_oriented(_structure(_halved(half))))
    kinds = [
        half[0],
        *(half[1:] / _CHROMA_GAIN + 0.5),
        _compressed(fine),
        _compressed(_structure(half[1:])),
        *_oriented(fine),
        *_oriented(middle),
        *functional.interpolate(coarse[None], scale_factor=2, mode="bilinear")[0],
    ]
    cells = half.new_full((_CONSTANT + 1, *half.shape[1:]), 128, dtype=torch.uint8)
    for index, kind in enumerate(kinds):
        light = triangle(kind.clamp(0, 1).mul_(255), 1)
        cells[index], cells[_KINDS + index] = light.round(), triangle(light, 3).round_()
    return cells


def _structure(colours: Tensor) -> Tensor:
    """The structure tensor's three entries: sums over colours of yy, xx and xy."""
    tensor = colours.new_zeros((3, *colours.shape[1:]))
    yy, xx, xy = tensor[:, 1:-1, 1:-1]
    for plane in colours:
        down, across = plane[2:, 1:-1] - plane[:-2, 1:-1], plane[1:-1, 2:] - plane[1:-1, :-2]
        yy.addcmul_(down, down)
        xx.addcmul_(across, across)
        xy.addcmul_(down, across)
    return tensor


def _compressed(tensor: Tensor) -> Tensor:
    """The square root of the gradient's length, which resolves faint texture in 8 bits."""
    return (tensor[0] + tensor[1]).sqrt_().sqrt_()


def _oriented(tensor: Tensor) -> list[Tensor]:
    """The gradient's length over its local mean, and its parts along four orientations."""
    yy, xx, xy = tensor
    energy = xx + yy + 1e-12
    length = energy.sqrt()
    length /= 4 * (triangle(length, 3) + _NOISE)
    # The structure tensor gives the cosine and sine of twice the angle.
    cosine, sine = (xx - yy) * length / energy, 2 * xy * length / energy
    return [length, *(part.relu() for part in (cosine, sine, -cosine, -sine))]


def feature_offsets(strides: Sequence[int]) -> Tensor:
    """Where each feature's two cells lie, ``(features, 2)``, in channels with these strides."""
    return (_features() * torch.tensor(strides)).sum(-1).int()


@functools.cache
def _features() -> Tensor:
    """The ``(channel, row, column)`` of each feature's two cells, from the middle of a patch."""
    points = list(itertools.product(_GRID, _GRID))[::2]
    singles = [(cell, (_CONSTANT, 0, 0)) for cell in itertools.product(range(_KINDS), _NEAR, _NEAR)]
    pairs = [
        ((channel, *one), (channel, *other))
        for channel in range(_KINDS, _CONSTANT)
        for one, other in itertools.combinations(points, 2)
    ]
    return torch.tensor([*singles, *pairs])
