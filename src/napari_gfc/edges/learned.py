"""Edges from the network that ships in the package."""

import functools

import torch
from torch import Tensor

from napari_gfc.arrays.kinds import Work
from napari_gfc.edges.network import STRIDE, EdgeNetwork
from napari_gfc.edges.tiles import by_tiles
from napari_gfc.edges.weights import load_network
from napari_gfc.solver.linear import is_tracked

HALO = 160
"""No output depends on a pixel further off than this, so tiles join without seams."""

_BATCH_PIXELS = 2**22  # The network's features take about 200 bytes for each.
_SMALL = 2**15  # Pixels. Strips would cost more time than their memory is worth.


@functools.cache
@torch.inference_mode(False)
def _network(device: torch.device) -> EdgeNetwork:
    network = load_network(EdgeNetwork, "weights.safetensors")
    network.fold()
    return network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]


def learned_edges(values: Work, low: Work, high: Work) -> Work:
    """Map ``(channels, rows, columns)``, black at `low` and white at `high`, to one channel."""
    return by_tiles(_detect, values, low, high, halo=HALO, stride=STRIDE)


def _detect(picture: Tensor) -> Tensor:
    network = _network(picture.device)
    whole = is_tracked(picture) or not picture.is_cpu or picture[0].numel() <= _SMALL
    run = network if whole else network.forward_in_strips
    if picture.ndim == 3:
        return run(picture[None])[0].sigmoid()
    size = max(_BATCH_PIXELS // picture[0, 0].numel(), 1)
    return torch.cat([network(part) for part in picture.split(size)]).sigmoid()
