"""The two loops of a structured forest: patches descend trees, and their leaves vote for edges.

A leaf holds a mask that divides its patch in two, as the signed distance d from the outline. Before
it votes, the outline moves to where the colours change, which Dollár and Zitnick (2015) call
sharpening. With mean colours a inside and b outside, a pixel of colour c has

    pull = (a − b) · (2c − a − b) / (|a − b|² + noise),

which is 1 at a and −1 at b. The fitted mask is ``clamp(d + shift · clamp(pull))``, both clamped to
±1, so the outline moves by at most `shift` pixels. The vote is the length of that mask's gradient.
"""

import torch
from torch import Tensor

from napari_gfc.solver.backend import compiled_twin
from napari_gfc.solver.filters import smooth

_PATCHES_PER_BATCH = 2**13  # Each takes some kilobytes.


@compiled_twin
def descend(
    values: Tensor, places: Tensor, roots: Tensor, nodes: Tensor, offsets: Tensor, depth: int
) -> Tensor:
    """Find the leaf that each patch reaches in each of its trees.

    Parameters
    ----------
    values : uint8 tensor, flat
    places : int32 tensor, ``(rows, columns)``
        Where each patch lies in `values`.
    roots : int32 tensor, ``(trees, rows, columns)``
        The nodes to start from.
    nodes : int32 tensor, ``(nodes, 3)``
        A feature, a threshold and a child. A patch whose feature exceeds the threshold goes to the
        node after that child. A leaf is its own child, with a threshold that nothing exceeds.
    offsets : int32 tensor, ``(features, 2)``
        A feature is the difference between the values at these two offsets from the patch's place.
    depth : int
        The most steps from a root to a leaf.
    """
    reached = roots
    for _ in range(depth):
        feature, threshold, child = nodes[reached].unbind(-1)
        one, other = values[places[..., None] + offsets[feature]].int().unbind(-1)
        reached = child + (one - other > threshold)
    return reached


@compiled_twin
def vote(
    colours: Tensor, masks: Tensor, chosen: Tensor, weights: Tensor, shift: float, noise: float
) -> Tensor:
    """Fit masks to the colours of patches that lie 2 pixels apart, and add up their outlines.

    Parameters
    ----------
    colours : float32 tensor, ``(3, 2 * (rows - 1) + side, 2 * (columns - 1) + side)``
    masks : float32 tensor, ``(masks, side, side)``
        Signed distances, in pixels. Each mask has both signs.
    chosen, weights : int32 and float32 tensors, ``(trees, rows, columns)``
        Each vote's mask, and what its outline is multiplied by.
    shift, noise : float
        As in the formula above.
    """
    (_, rows, columns), side = chosen.shape, masks.shape[-1]
    total = torch.zeros_like(colours[0])
    step = max(_PATCHES_PER_BATCH // columns, 1)
    for top in range(0, rows, step):
        cells, pixels = slice(top, top + step), slice(2 * top, 2 * (top + step - 1) + side)
        patches = colours[:, pixels].unfold(1, side, 2).unfold(2, side, 2).contiguous()
        votes = torch.zeros_like(patches[0])
        for mask, weight in zip(chosen[:, cells], weights[:, cells], strict=True):
            fitted = _fitted(masks[mask], patches, shift, noise)
            outline = torch.hypot(*(smooth(fitted, axis, (-1, 0, 1)) for axis in (-2, -1)))
            votes += outline * weight[..., None, None]
        total[pixels] += _overlapped(_overlapped(votes.permute(1, 3, 0, 2)).permute(2, 0, 1))
    return total


def _overlapped(patches: Tensor) -> Tensor:
    """Add ``(..., count, side)`` up into lines, 2 pixels apart. MPS may lack torch's ``fold``."""
    *others, count, side = patches.shape
    lines = patches.new_zeros((*others, count + side // 2 - 1, 2))
    for offset, pair in enumerate(patches.split(2, -1)):
        lines[..., offset : offset + count, :].add_(pair)
    return lines.flatten(-2)


def _fitted(distances: Tensor, patches: Tensor, shift: float, noise: float) -> Tensor:
    a, b = (
        (patches * part).sum((-2, -1), keepdim=True) / part.sum((-2, -1), keepdim=True)
        for part in (distances > 0, distances <= 0)
    )
    pull = ((a - b) * (2 * patches - (a + b))).sum(0) / (((a - b) ** 2).sum(0) + noise)
    return (distances + shift * pull.clamp(-1, 1)).clamp(-1, 1)
