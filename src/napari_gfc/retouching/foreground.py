"""The object's own colours, freed of the background that shines through it.

A pixel is ``I = α F + (1 − α) B``: three equations for six unknowns. Both ``F`` and ``B`` are taken
to be smooth, and are found from coarse to fine (Germer et al., "Fast Multi-Level Foreground
Estimation", 2020). A step averages each over the neighbours that show it, and then moves the two
by the least that explains the pixel. At full size that second half is all that is done, so a
hair keeps its own shade.
"""

import itertools
import math
from typing import Any, cast

import torch
from torch import Tensor

from napari_gfc.chunked.resampling import enlarged, reduced
from napari_gfc.runtime.threads import sharing_cores
from napari_gfc.solver.filters import smooth

_MAX_SAMPLES = 2**17  # Of the finest copy on which the two are averaged.
_ROUNDS = 2  # On each copy.
_TAPS = 0.25, 0.5, 0.25
_MIN_SHARE = 1e-3  # Where no neighbour shows a side, they all count alike.


def own_colours(colours: Tensor, matte: Tensor) -> Tensor:
    """``F`` of ``(channels, *solved)``, given ``(1, *solved)``. Only mixed pixels change."""
    mixed = ((matte[0] > 0) & (matte[0] < 1)).nonzero(as_tuple=True)
    if not len(mixed[0]):
        return colours
    front, back = sampled(smooth_sides(colours, matte), mixed, matte.shape[1:]).chunk(2)
    result = colours.clone()
    where: Any = (slice(None), *mixed)
    result[where] = _explaining(colours[where], matte[where], front, back)[0]
    return result


def smooth_sides(colours: Tensor, matte: Tensor) -> Tensor:
    """``F`` and ``B`` on a reduced copy, one after the other on the first axis."""
    shrink = max(matte.numel() / _MAX_SAMPLES, 1) ** (1 / (matte.ndim - 1))
    shape = [math.ceil(n / shrink) for n in matte.shape[1:]]
    planes = torch.cat([cast(Tensor, reduced(each, shape)) for each in (colours, matte)])
    with sharing_cores(all_taken=True):  # Its many small steps gain nothing from more threads.
        return _sides(planes)


def _sides(planes: Tensor) -> Tensor:
    colours, matte = planes[:-1], planes[-1:]
    if matte.numel() == 1:
        return torch.cat([colours, colours]).nan_to_num(0)
    coarser = cast(Tensor, reduced(planes, [(n + 1) // 2 for n in matte.shape[1:]]))
    front, back = cast(Tensor, enlarged(_sides(coarser), planes)).chunk(2)
    for _ in range(_ROUNDS):
        front, back = _explaining(colours, matte, front, back)
        front, back = _averaged(front, matte), _averaged(back, 1 - matte)
    return torch.cat([front, back])


def _averaged(side: Tensor, share: Tensor) -> Tensor:
    weight = share.square() + _MIN_SHARE
    sums = torch.cat([side * weight, weight])
    for axis in range(1 - side.ndim, 0):
        sums = smooth(sums, axis, _TAPS)
    return sums[:-1] / sums[-1:]


def _explaining(colours: Tensor, matte: Tensor, front: Tensor, back: Tensor) -> tuple[Tensor, ...]:
    """The ``F`` and ``B`` nearest to these that mix to the colours. A missing one moves neither."""
    rest = 1 - matte
    step = (colours - torch.lerp(back, front, matte)).nan_to_num_(0) / (matte**2 + rest**2)
    return front + matte * step, back + rest * step


def sampled(planes: Tensor, pixels: tuple[Tensor, ...], shape: torch.Size) -> Tensor:
    """``(channels, pixels)``: what `enlarged` to this shape would give at some pixels alone."""
    corners = []
    for index, fine, coarse in zip(pixels, shape, planes.shape[1:], strict=True):
        place = ((index.to(planes.dtype) + 0.5) * (coarse / fine) - 0.5).clamp(0, coarse - 1)
        low = place.long()
        corners.append([(low, 1 + low - place), ((low + 1).clamp_max(coarse - 1), place - low)])
    rows = planes.flatten(1).T.contiguous()  # A pixel's channels lie together.
    total = rows.new_zeros((len(pixels[0]), len(planes)))
    for corner in itertools.product(*corners):
        flat, weight = corner[0]
        for (index, share), length in zip(corner[1:], planes.shape[2:], strict=True):
            flat, weight = flat * length + index, weight * share
        total = total.addcmul_(rows.index_select(0, flat), weight[:, None])
    return total.T
