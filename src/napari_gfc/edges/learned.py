"""Edges from the network that ships in the package, tile by tile."""

import functools
import itertools
from importlib import resources

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from napari_gfc.arrays.kinds import Array, is_lazy
from napari_gfc.chunked.local import local_by_chunks
from napari_gfc.edges.network import STRIDE, EdgeNetwork

HALO = 160
"""No output depends on a pixel further off than this, so tiles join without seams."""

_TILE = 1024


@functools.cache
def _network(device: torch.device) -> nn.Module:
    weights = resources.files("napari_gfc.edges").joinpath("weights.safetensors").read_bytes()
    with torch.inference_mode(False):
        with torch.device("meta"):  # Initialising would draw on the user's random numbers.
            network = EdgeNetwork()
        network.load_state_dict(safetensors.torch.load(weights), assign=True)
        network.eval().requires_grad_(False).float()
        return network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]


def learned_edges(values: Array) -> Array:
    """Map ``(channels, rows, columns)`` in 0..1 to ``(1, rows, columns)``."""
    if not is_lazy(values):
        return _in_tiles(values)
    sizes = [tuple(stop - start for start, stop in _spans(length)) for length in values.shape[1:]]
    return local_by_chunks(_in_tiles, [values.rechunk((-1, *sizes))], 2, HALO, 1, strips=False)


def _spans(length: int) -> list[tuple[int, int]]:
    """Cut an axis into tiles. The last takes up a remainder that is not worth its own halo."""
    return list(itertools.pairwise([*range(0, max(length - 2 * HALO, 1), _TILE), length]))


def _in_tiles(values: Tensor) -> Tensor:
    edges = values.new_empty((1, *values.shape[1:]))
    for (top, bottom), (left, right) in itertools.product(*map(_spans, values.shape[1:])):
        above, before = min(top, HALO), min(left, HALO)
        tile = _detect(values[:, top - above : bottom + HALO, left - before : right + HALO])
        edges[0, top:bottom, left:right] = tile[above:, before:][: bottom - top, : right - left]
    return edges


def _detect(tile: Tensor) -> Tensor:
    """Three channels are a colour picture. Any others are grey ones, and the strongest wins."""
    channels, rows, columns = tile.shape
    missing = tile.isnan()
    picture = tile.float().nan_to_num(0.5)[None]
    for axis, length in ((2, rows), (3, columns)):  # Mirrored, as repeating a dark rim is an edge.
        picks = np.pad(np.arange(length), (0, -length % STRIDE), "reflect")
        picture = picture.index_select(axis, torch.as_tensor(picks, device=tile.device))
    pictures = [picture] if channels == 3 else [p.expand(1, 3, -1, -1) for p in picture.split(1, 1)]
    logits = functools.reduce(torch.maximum, map(_network(tile.device), pictures))
    return logits[0, :rows, :columns].sigmoid() * ~missing.any(0)
