"""Edges from the network that ships in the package, tile by tile."""

import functools
import itertools
from importlib import resources

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from napari_gfc.arrays.kinds import Array, is_lazy
from napari_gfc.chunked.contrast import normalized
from napari_gfc.chunked.local import local, local_by_chunks
from napari_gfc.edges.network import STRIDE, EdgeNetwork
from napari_gfc.solver.linear import is_tracked

HALO = 160
"""No output depends on a pixel further off than this, so tiles join without seams."""

_TILE = 1024


@functools.cache
def _network(device: torch.device) -> EdgeNetwork:
    weights = resources.files("napari_gfc.edges").joinpath("weights.safetensors").read_bytes()
    with torch.inference_mode(False):
        with torch.device("meta"):  # Initialising would draw on the user's random numbers.
            network = EdgeNetwork()
        network.load_state_dict(safetensors.torch.load(weights), assign=True)
        network.eval().requires_grad_(False).float().fold()
        return network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]


def learned_edges(values: Array, low: Array, high: Array) -> Array:
    """Map ``(channels, rows, columns)``, black at `low` and white at `high`, to one channel."""
    if not is_lazy(values):
        return _in_tiles(values, low, high)
    sizes = [tuple(stop - start for start, stop in _spans(length)) for length in values.shape[1:]]
    arrays = [values.rechunk((-1, *sizes)), low, high]
    return local_by_chunks(_in_tiles, arrays, 2, HALO, 1, strips=False)


def _spans(length: int) -> list[tuple[int, int]]:
    """Cut an axis into tiles. The last takes up a remainder that is not worth its own halo."""
    return list(itertools.pairwise([*range(0, max(length - 2 * HALO, 1), _TILE), length]))


def _in_tiles(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    edges = values.new_empty((1, *values.shape[1:]))
    for (top, bottom), (left, right) in itertools.product(*map(_spans, values.shape[1:])):
        above, before = min(top, HALO), min(left, HALO)
        tile = values[:, top - above : bottom + HALO, left - before : right + HALO]
        tile = _detect(tile, low, high)
        edges[0, top:bottom, left:right] = tile[above:, before:][: bottom - top, : right - left]
    return edges


def _detect(tile: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Three channels are a colour picture. Any others are grey ones, and the strongest wins."""
    channels, rows, columns = tile.shape
    down, across = (  # Mirrored, as repeating a dark rim is an edge.
        torch.as_tensor(np.pad(np.arange(n), (0, -n % STRIDE), "reflect"), device=tile.device)
        for n in (rows, columns)
    )
    picture = local(normalized, tile[:, down[:, None], across], low, high, ndim=2).float()
    missing = picture.isnan().any(0)[:rows, :columns]
    picture = picture.nan_to_num_(0.5)[None]
    pictures = [picture] if channels == 3 else [p.expand(1, 3, -1, -1) for p in picture.split(1, 1)]
    network = _network(tile.device)
    run = network if is_tracked(picture) or not picture.is_cpu else network.sparingly
    logits = functools.reduce(torch.maximum, map(run, pictures))
    return logits[0, :rows, :columns].sigmoid() * ~missing
