"""The outlines of nuclei and cells, from the small network that ships in the package.

The network knows only planes. A volume is sliced along each pair of its axes. A surface shows as
an outline in at least two of the three slices through a point, so the middle answer is taken.
A volume whose planes are too few or too far apart for a side view is taken plane by plane.
"""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from napari_gfc.arrays.kinds import Work, is_lazy
from napari_gfc.arrays.statistics import Range
from napari_gfc.chunked.local import local, local_by_chunks
from napari_gfc.chunked.tasks import piece_limit
from napari_gfc.edges.cell_network import HALO, STRIDE, CellNetwork
from napari_gfc.edges.tiles import in_tiles, mirrored
from napari_gfc.edges.weights import load_network
from napari_gfc.runtime.host import release_memory
from napari_gfc.runtime.interrupts import checkpoint

_TILE = 384  # Larger ones spend less on their halos, and hold more memory.
_LARGE = 2**21  # Samples.
_CPU_BATCH, _GPU_BATCH = 2**18, 2**22  # Pixels.
_MAX_STRETCH = 2  # The network was trained on pixels up to this many times as tall as wide.
_MAX_FACTOR = 4  # Planes that need more interpolation show no shapes from the side.


def cell_edges(values: Work, spacing: Sequence[float], ranges: Sequence[Range]) -> Work:
    """Map a plane or a volume, ``(channels, *solved)``, to one channel. The strongest one wins."""
    is_large = math.prod(values.shape) > _LARGE  # The gaps that tiles leave in the heap add up.

    def stretched(values: Tensor) -> Tensor:
        ends = values.new_tensor([(each.low, each.span) for each in ranges])
        low, span = ends.T.reshape(2, -1, *[1] * len(spacing))
        return (values - low) / span

    def of_tile(tile: Tensor) -> Tensor:
        edges = _of_slices(stretched(tile).flatten(0, -3), spacing).view(tile.shape).amax(-3)
        if is_large:
            release_memory()
        return edges

    if len(spacing) == 2:
        return in_tiles(of_tile, values, _TILE, HALO)
    values = local(stretched, values, ndim=3)
    lengths = values.shape[1:]
    if min(lengths) < STRIDE:
        return _sliced(values, lengths.index(min(lengths)), spacing)
    if max(spacing) > _MAX_STRETCH * _MAX_FACTOR:
        return _sliced(values, spacing.index(max(spacing)), spacing)
    views = (_sliced(values, axis, spacing) for axis in range(3))
    return local(lambda *three: torch.stack(three).median(0).values, *views, ndim=3)


def _sliced(volume: Work, axis: int, spacing: Sequence[float]) -> Work:
    """The edges of each slice at a right angle to one of the solved axes."""
    across = axis + 1  # Counted with the channels.

    def step(volume: Tensor) -> Tensor:
        slices = volume.movedim(across, 1)
        edges = _of_slices(slices.flatten(0, 1), [*spacing[:axis], *spacing[across:]])
        return edges.view(slices.shape).amax(0, keepdim=True).movedim(1, across)

    if not is_lazy(volume):
        return step(volume)
    chunks = dict.fromkeys(range(4), -1) | {across: "auto"}
    slabs = volume.rechunk(chunks, block_size_limit=piece_limit())
    return local_by_chunks(step, (slabs,), 3, 0, 1, strips=False)


def _of_slices(slices: Tensor, spacing: Sequence[float]) -> Tensor:
    """The edges of ``(n, rows, columns)``. A much coarser axis is interpolated for the network."""
    factors = [min(math.ceil(step / min(spacing) / _MAX_STRETCH), _MAX_FACTOR) for step in spacing]
    rows, columns = (n * factor for n, factor in zip(slices.shape[1:], factors, strict=True))
    network, edges = _network(slices.device), []
    pixels = _CPU_BATCH if slices.is_cpu else _GPU_BATCH
    for batch in slices.split(max(pixels // (rows * columns), 1)):
        checkpoint()
        known = batch.float().nan_to_num(0)
        if max(factors) > 1:
            known = functional.interpolate(known[None], (rows, columns), mode="bilinear")[0]
        found = network(mirrored(known, stride=STRIDE)[:, None])[:, 0, :rows, :columns].sigmoid()
        if max(factors) > 1:
            found = functional.max_pool2d(found, factors)
        edges.append(found.to(slices.dtype) * ~batch.isnan())
    return torch.cat(edges)


@functools.cache
@torch.inference_mode(False)
def _network(device: torch.device) -> CellNetwork:
    network = load_network(CellNetwork, "cells.safetensors")
    return network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
