"""Edges from the structured forest that ships in the package.

Each tree takes a patch of the picture to a leaf, which holds a mask of 16 × 16 pixels that parts
the patch in two, and how often annotators drew that outline there. The outline is fitted to the
patch's colours (see `solver.trees`), and is a vote with that weight. A pixel's vote ``v`` is the
mean over the patches that cover it. A patch is too small to tell an object from coarse texture, so
the forest also votes, ``c``, on a copy of a quarter of the size. The strength is

    sigmoid(steepness · log(v · (c + floor)^power / half_strength))

References
----------
P. Dollár and C. L. Zitnick, "Fast edge detection using structured forests", IEEE TPAMI 37, 2015.
"""

import functools
import math
from collections.abc import Mapping
from importlib import resources

import safetensors.torch
import torch
from torch import Tensor

from napari_gfc.arrays.kinds import Work
from napari_gfc.chunked.local import local
from napari_gfc.chunked.resampling import enlarged, reduced
from napari_gfc.edges import forest_features as features
from napari_gfc.edges.tiles import by_tiles, mirrored
from napari_gfc.solver.trees import descend, vote

HALO = 64
"""No vote depends on a pixel further off than this, so tiles join without seams."""

STRIDE = 8
"""Sides must be multiples of this, and so must the origins of tiles."""

SIDE = 16
"""The side of a leaf's mask, in pixels."""

MARGIN = 24
"""The mirrored pixels round a picture, which the patches over its border need."""

_OUTSIDE = SIDE // 4 - 1  # Patches whose middle lies so many cells outside still reach in.
_SHIFT = 4.0  # Pixels by which an outline may move to fit the colours.
_NOISE = 0.04  # A squared difference of colours below this moves it less.

_COARSE_FACTOR = 4
_COARSE_FLOOR, _COARSE_POWER = 0.02, 0.4  # An edge that the small copy lacks is only weakened.
_HALF_STRENGTH, _STEEPNESS = 0.012, 1.3  # With these, GDM is about as strong as with the network.


def forest_edges(values: Work, low: Work, high: Work) -> Work:
    """Map ``(channels, rows, columns)``, black at `low` and white at `high`, to one channel.

    Trees are constant between their thresholds, so no derivative flows through the result.
    """

    def votes(values: Work) -> Work:
        return by_tiles(_votes, values, low, high, halo=HALO, stride=STRIDE)

    small = reduced(values, [math.ceil(length / _COARSE_FACTOR) for length in values.shape[1:]])
    return local(_strength, votes(values), enlarged(votes(small), values), ndim=2)


class Forest:
    """Trees, made ready to run on a device from the tensors that store them.

    The trees follow one another, `sizes` nodes each, breadth first, and at most `depth` deep. For
    a split, `kinds` holds its feature and `values` its threshold. For a leaf, they hold the bitwise
    complement of its index in `masks`, and its weight in 127ths. `masks` are signed distances from
    the outline, in sixteenths of a pixel.
    """

    def __init__(self, stored: Mapping[str, Tensor], device: torch.device) -> None:
        kinds, values, sizes = (stored[name].int() for name in ("kinds", "values", "sizes"))
        splits, tree = kinds >= 0, torch.repeat_interleave(sizes)
        # Breadth first, a tree is its root followed by the two children of each split in turn.
        children = torch.where(splits, 2 * splits.cumsum(0) + tree - 1, torch.arange(len(kinds)))
        nodes = [kinds.clamp(min=0), torch.where(splits, values, 255), children.int()]
        self.nodes = torch.stack(nodes, 1).to(device)
        self.roots = (sizes.cumsum(0) - sizes).int().to(device)
        self.depth = int(stored["depth"])
        self.chosen = (~kinds).clamp(min=0).to(device)
        self.weights = (values.float() / 127).to(device)
        self.masks = (stored["masks"].float() / 16).to(device)

    def leaves(self, colours: Tensor, *, all_trees: bool = False) -> Tensor:
        """The leaves, ``(trees, rows, columns)``, of all patches that reach inside `MARGIN`.

        A pixel lies in 64 patches, so one tree for each is enough. By default the trees take turns,
        in a pattern of 4 × 4 patches.
        """
        channels, rim = features.channels(colours), MARGIN // 2 - _OUTSIDE
        rows, columns = (
            torch.arange(rim, length - rim, dtype=torch.int32, device=colours.device)
            for length in channels.shape[1:]
        )
        places = rows[:, None] * channels.shape[2] + columns
        if all_trees:
            roots = self.roots.view(-1, 1, 1).expand(-1, *places.shape)
        else:
            roots = self.roots[(4 * (rows[:, None] % 4) + columns % 4) % len(self.roots)][None]
        offsets = features.feature_offsets(channels.stride()).to(colours.device)
        return descend(channels.flatten(), places, roots, self.nodes, offsets, self.depth)

    def votes(self, picture: Tensor) -> Tensor:
        """The mean vote at each pixel of an RGB picture: 1 if all agree, at full weight."""
        colours = mirrored(local(features.lab, picture, ndim=2), MARGIN)
        leaves = self.leaves(colours)
        overhang = 2 * _OUTSIDE + SIDE // 2 - 1
        rim = MARGIN - overhang
        covered = features.triangle(colours[:, rim:-rim, rim:-rim], 1)
        total = vote(covered, self.masks, self.chosen[leaves], self.weights[leaves], _SHIFT, _NOISE)
        patches, steepest = (SIDE // 2) ** 2, 2
        return total[overhang:-overhang, overhang:-overhang] / (patches * steepest)


@functools.cache
def _forest(device: torch.device) -> Forest:
    stored = resources.files("napari_gfc.edges").joinpath("forest.safetensors").read_bytes()
    return Forest(safetensors.torch.load(stored), device)


def _votes(picture: Tensor) -> Tensor:
    return _forest(picture.device).votes(picture.detach())


def _strength(fine: Tensor, coarse: Tensor) -> Tensor:
    votes = fine * (coarse + _COARSE_FLOOR) ** _COARSE_POWER
    return (_STEEPNESS * (votes / _HALF_STRENGTH).log()).sigmoid()
