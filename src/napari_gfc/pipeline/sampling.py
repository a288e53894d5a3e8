"""Which parts of an image its statistics are read from. A lazy image gives the same ones."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from napari_gfc.arrays.indexing import Box

_MAX_PLANES = 12
_MAX_PIXELS = 2**24  # Of all planes together.
_WINDOW, _WINDOWS = 512, 4  # A larger plane gives 4×4 windows of 512² pixels.


def sampled_boxes(shape: Sequence[int], spacing: Sequence[float]) -> tuple[list[Box], list[int]]:
    """Boxes of ``(*batch, channels, *solved)``, evenly spread; and the axes of their planes.

    A volume counts as a stack of planes, which lie along its two finest axes.
    """
    channel = len(shape) - len(spacing) - 1
    solved = range(channel + 1, len(shape))
    by_fineness = sorted(solved, key=lambda a: (shape[a] == 1, spacing[a - len(shape)], -a))
    axes = sorted(by_fineness[:2])
    stacked = [axis for axis in range(len(shape)) if axis not in (channel, *axes)]
    pixels = math.prod(shape[axis] for axis in axes)
    most_pixels = (_WINDOW * _WINDOWS) ** 2
    sides = [_windows(shape[axis]) if pixels > most_pixels else [slice(None)] for axis in axes]
    lengths = [shape[axis] for axis in stacked]
    count = min(math.prod(lengths), _MAX_PLANES, _MAX_PIXELS // min(pixels, most_pixels))
    boxes = []
    for index, window in itertools.product(_spread_out(lengths, count), itertools.product(*sides)):
        cuts = dict(zip(axes, window, strict=True))
        cuts |= {axis: slice(i, i + 1) for axis, i in zip(stacked, index, strict=True)}
        boxes.append(tuple(cuts.get(axis, slice(None)) for axis in range(len(shape))))
    return boxes, axes


def _windows(length: int) -> list[slice]:
    count = min(_WINDOWS, math.ceil(length / _WINDOW))
    starts = ((np.arange(count) + 0.5) * length / count - _WINDOW / 2).clip(0).astype(int)
    return [slice(start, start + _WINDOW) for start in starts.tolist()]


def _spread_out(lengths: Sequence[int], count: int) -> list[tuple[int, ...]]:
    """`count` indices into an array of this shape, which cover each of its axes evenly."""
    if count == math.prod(lengths):
        return list(np.ndindex(*lengths))
    random, fractions = np.random.default_rng(0), (np.arange(count) + 0.5) / count
    columns = [random.permutation(fractions * length).astype(int).tolist() for length in lengths]
    return list(zip(*columns, strict=True))
