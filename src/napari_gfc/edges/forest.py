"""Edges from the structured forest that ships in the package.

Each tree takes a patch of the picture to a leaf, which holds a mask of 16 × 16 pixels that parts
the patch in two, and how often annotators drew that outline there. The outline is fitted to the
patch's colours (see `solver.trees`), and is a vote with that weight. A pixel's strength follows
from the mean vote of all the patches that cover it.

References
----------
P. Dollár and C. L. Zitnick, "Fast edge detection using structured forests", IEEE TPAMI 37, 2015.
"""

import functools
from collections.abc import Mapping
from importlib import resources

import safetensors.torch
import torch
from torch import Tensor

from napari_gfc.arrays.kinds import Work
from napari_gfc.chunked.local import local
from napari_gfc.edges import forest_features as features
from napari_gfc.edges.tiles import by_tiles, mirrored
from napari_gfc.solver.trees import descend, vote

HALO = 64
"""No output depends on a pixel further off than this, so tiles join without seams."""

STRIDE = 8
"""Sides must be multiples of this, and so must the origins of tiles."""

SIDE = 16
"""The side of a leaf's mask, in pixels."""

MARGIN = 24
"""The mirrored pixels round a picture, which the patches over its border need."""

_OUTSIDE = SIDE // 4 - 1  # Patches whose middle lies so many cells outside still reach in.
_SHIFT = 3.0  # Pixels by which an outline may move to fit the colours.
_NOISE = 3e-3  # A squared difference of colours below this moves it less.

# Strength is a sigmoid of the vote's logarithm. With these, GDM is about as strong as with the
# network.
_HALF_STRENGTH = 0.045  # The vote whose strength is 0.5.
_STEEPNESS = 1.3


def forest_edges(values: Work, low: Work, high: Work) -> Work:
    """Map ``(channels, rows, columns)``, black at `low` and white at `high`, to one channel.

    Trees are constant between their thresholds, so no derivative flows through the result.
    """
    return by_tiles(_detect, values, low, high, halo=HALO, stride=STRIDE)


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


def _detect(picture: Tensor) -> Tensor:
    votes = _forest(picture.device).votes(picture.detach())
    return votes.div_(_HALF_STRENGTH).log_().mul_(_STEEPNESS).sigmoid_()
