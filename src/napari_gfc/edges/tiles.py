"""Running a trained detector on any plane: any channels, any size, with gaps."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from napari_gfc.arrays.kinds import Work, is_lazy
from napari_gfc.chunked.contrast import normalized
from napari_gfc.chunked.local import local, local_by_chunks

_TILE = 1024


def by_tiles(
    detect: Callable[[Tensor], Tensor],
    values: Work,
    low: Work,
    high: Work,
    *,
    halo: int,
    stride: int,
) -> Work:
    """Map ``(channels, rows, columns)``, black at `low` and white at `high`, to one channel.

    `detect` maps float32 RGB in 0..1, ``(3, rows, columns)``, to ``(rows, columns)``; if `values`
    has a leading axis of planes, so have both. It gets sides
    that are multiples of `stride`, and must look no further than `halo`, which is one too.
    """

    def of_tile(tile: Tensor, low: Tensor, high: Tensor) -> Tensor:
        return _in_one_tile(detect, tile, low, high, stride)

    return in_tiles(of_tile, values, _TILE, halo, low, high)


def in_tiles(
    detect: Callable[..., Tensor], values: Work, side: int, halo: int, *constants: Work
) -> Work:
    """Join ``detect(tile, *constants)``, each ``(rows, columns)``, into one channel.

    Tiles start at multiples of `side`, and get `halo` pixels round them.
    """

    def spans(length: int) -> list[tuple[int, int]]:
        """The last tile takes up a remainder that is not worth its own halo."""
        return list(itertools.pairwise([*range(0, max(length - 2 * halo, 1), side), length]))

    def step(values: Tensor, *constants: Tensor) -> Tensor:
        edges = values.new_empty((*values.shape[:-3], 1, *values.shape[-2:]))
        for (top, bottom), (left, right) in itertools.product(*map(spans, values.shape[-2:])):
            above, before = min(top, halo), min(left, halo)
            tile = values[..., top - above : bottom + halo, left - before : right + halo]
            tile = detect(tile, *constants)[..., above:, before:]
            edges[..., 0, top:bottom, left:right] = tile[..., : bottom - top, : right - left]
        return edges

    if not is_lazy(values):
        return step(values, *cast(tuple[Tensor, ...], constants))
    sizes = [tuple(stop - start for start, stop in spans(length)) for length in values.shape[1:]]
    arrays: Any = values.rechunk((-1, *sizes)), *constants
    return local_by_chunks(step, arrays, 2, halo, 1, strips=False)


def mirrored(picture: Tensor, margin: int = 0, stride: int = 1) -> Tensor:
    """Add a margin, and extend the sides to multiples of `stride`.

    It mirrors, because repeating a dark rim would make an edge.
    """
    for axis in (-2, -1):
        length = picture.shape[axis]
        order = np.pad(np.arange(length), (margin, margin + -length % stride), "reflect")
        before, after = (
            picture.index_select(axis, torch.as_tensor(part, device=picture.device))
            for part in (order[:margin], order[margin + length :])
        )
        picture = torch.cat([before, picture, after], axis)
    return picture


def _in_one_tile(
    detect: Callable[[Tensor], Tensor], tile: Tensor, low: Tensor, high: Tensor, stride: int
) -> Tensor:
    """Three channels are a colour picture. Any others are grey ones, and the strongest wins."""
    channels, rows, columns = tile.shape[-3:]
    picture = local(normalized, mirrored(tile, stride=stride), low, high, ndim=2).float()
    missing = picture.isnan().any(-3)[..., :rows, :columns]
    picture = picture.nan_to_num_(0.5)
    greys = (grey.expand(*tile.shape[:-3], 3, -1, -1) for grey in picture.split(1, -3))
    edges = functools.reduce(torch.maximum, map(detect, [picture] if channels == 3 else greys))
    return edges[..., :rows, :columns] * ~missing
