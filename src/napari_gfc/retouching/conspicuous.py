"""Finding what stands out in a hole's surroundings, and so would be noticed if it were copied.

It is the idea of the local outlier factor (Breunig et al., 2000). A patch's *rarity* is its
distance from its *peers*, the patches elsewhere that are most like it. A patch is conspicuous if it
is much rarer than its peers are. So grass is not, however rough, but a shed in the grass is.
"""

import math

import numpy as np
import torch
from torch import Tensor

from napari_gfc.retouching.patches import Patches

_MAX_COMPARISONS = 6e6  # With more patches than that allows, peers are sought in a sample.
_PEERS = 6
_ORDINARY_RATIO = 3.0  # Up to this many times its peers' rarity, a patch is not conspicuous.
_IGNORED_MEAN_SHARE = 0.5  # Of a patch's mean colour, as the light may vary.


def conspicuousness(colours: Tensor, patches: Patches, random: np.random.Generator) -> Tensor:
    """By how much each pixel of ``(channels, *solved)`` stands out, as a squared difference.

    Only what the `patches` may copy is judged.
    """
    result, sources = colours.new_zeros(colours.shape[1:]), patches.usable_on_grid()
    count = min(len(sources), int(_MAX_COMPARISONS / max(len(sources), 1)))
    if count < 8 * _PEERS:
        return result
    pixels = torch.from_numpy(sources[:, None] + patches.layout.offsets)
    looks = colours.flatten(1)[:, pixels].transpose(0, 1)
    looks = looks - _IGNORED_MEAN_SHARE * looks.mean(2, keepdim=True)
    # Even patches are alike, so few of them will do. Most of the sample goes to the others.
    contrasts = looks.std(2).sum(1).double().numpy()
    chances = contrasts + contrasts.mean() / 4 + np.finfo(float).tiny
    sample = torch.from_numpy(random.choice(len(sources), count, False, chances / chances.sum()))
    places = torch.from_numpy(patches.centres(sources)).float()
    distances = torch.cdist(looks.flatten(1), looks[sample].flatten(1))
    distances.masked_fill_(torch.cdist(places, places[sample]) < patches.side, math.inf)
    nearest, peers = distances.topk(_PEERS, largest=False)
    rarity, peers = nearest.square().mean(1), sample[peers]
    shares = 1 - _ORDINARY_RATIO * rarity[peers].median(1).values / rarity
    rare = (shares > 0).nonzero()[:, 0]
    differences = (looks[rare, None] - looks[peers[rare]]).square().sum(2).median(1).values
    excess = differences * shares[rare, None]
    result.view(-1).scatter_reduce_(0, pixels[rare].flatten(), excess.flatten(), "amax")
    return result
