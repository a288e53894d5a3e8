"""Building a `Graph` from pixels, and coarsening it along its strong links.

Smoothing leaves an error that is nearly constant across strong links, so every node merges with
the neighbour across its strongest link, as in one round of Borůvka's spanning tree algorithm. A
chain of such choices only ever gets stronger, so no group spans a weak link between two strong
regions. The coarse operator is ``Pᵀ A P``, where ``P`` copies each group's value to its nodes. That
is again a graph, whose weights and pulls are sums of the finer ones.
"""

import functools
import math
from dataclasses import replace

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from napari_gfc.solver.backend import compiled_twin
from napari_gfc.solver.graph import BLOCK_CLASSES, CLASS_WIDTH, DOMINANT_PULL, Graph


@compiled_twin
def pixel_graph(weights: Tensor, pull: Tensor | None, inside: Tensor) -> Graph:
    """The graph of the pixels inside. A link to a pixel outside becomes a pull."""
    pixels = inside.flatten().nonzero()[:, 0]
    shape, count, device = inside.shape, len(pixels), inside.device
    nodes = torch.full(shape, count, device=device)
    nodes.view(-1)[pixels] = torch.arange(count, device=device)
    positions = inside.nonzero().T.contiguous()
    pulls = torch.zeros(count, dtype=torch.float64, device=device)
    if pull is not None:
        pulls += pull.flatten()[pixels]
    ends, strengths = [], []
    for axis, along in enumerate(weights.flatten(1)):
        stride, position = math.prod(shape[axis + 1 :]), positions[axis]
        before, after = (pixels - stride).clamp_min(0), (pixels + stride).clamp_max(len(along) - 1)
        ahead = torch.where(position < shape[axis] - 1, along[pixels], 0)
        behind = torch.where(position > 0, along[before], 0)
        ends.append(nodes.view(-1)[after])
        leaves_mask = ends[-1] == count
        pulls += torch.where(leaves_mask, ahead, 0)
        pulls += torch.where(nodes.view(-1)[before] == count, behind, 0)
        strengths.append(torch.where(leaves_mask, 0, ahead))
    second, strength = torch.stack(ends, 1).flatten(), torch.stack(strengths, 1).flatten().double()
    kept = strength.nonzero()[:, 0]
    return _graph(kept // len(shape), second[kept], strength[kept], pulls, positions)


@compiled_twin
def connected_parts(graph: Graph) -> tuple[Tensor, Tensor]:
    """The number of each node's part, and the first node of each part."""
    size, ends = len(graph.pull), (graph.first.cpu().numpy(), graph.second.cpu().numpy())
    adjacency = sparse.csr_array((np.ones(len(graph.first)), ends), shape=(size, size))
    _, labels = sparse.csgraph.connected_components(adjacency, directed=False)
    _, firsts = np.unique(labels, return_index=True)
    device = graph.pull.device
    return torch.as_tensor(labels, device=device), torch.as_tensor(firsts, device=device)


@compiled_twin
def coarsened(graph: Graph) -> tuple[Tensor, Graph]:
    """The coarse node of each node, and the coarse graph.

    Nodes that need no coarse node get the index after the last.
    """
    first, second = graph.first.long(), graph.second.long()  # A twin's graph has narrower dtypes.
    graph = replace(graph, first=first, second=second, weights=graph.weights.double())
    roots = _roots(graph)
    (leaders,) = (roots == torch.arange(len(roots), device=roots.device)).nonzero().T
    count = len(leaders)
    numbers = roots.new_full((len(roots) + 1,), count)
    numbers[leaders] = torch.arange(count, device=roots.device)
    parents = numbers[roots]

    ends = parents[graph.first], parents[graph.second]
    low, high = torch.minimum(*ends), torch.maximum(*ends)
    pull = graph.pull.new_zeros(count + 1).index_add_(0, parents, graph.pull)
    pull.index_add_(0, low, torch.where(high == count, graph.weights, 0))
    (between,) = ((low != high) & (high < count)).nonzero().T
    pairs, merged = (low * count + high)[between].unique(return_inverse=True)
    weights = graph.weights.new_zeros(len(pairs)).index_add_(0, merged, graph.weights[between])
    coarse = _graph(
        pairs // count, pairs % count, weights, pull[:count], graph.positions[:, leaders]
    )
    return parents, coarse


def _roots(graph: Graph) -> Tensor:
    """The node that leads each node's group, or the number of nodes if it joins none."""
    size, links = len(graph.pull), len(graph.weights)
    nodes = torch.arange(size + 1, device=graph.pull.device)
    if not links:
        return torch.full_like(nodes[:size], size)
    # Among links of one class, prefer those inside the smallest aligned block of pixels, so
    # that even weights give squares. The link's own number settles the remaining ties.
    strengths = graph.weights.view(torch.int64)
    weakness = (strengths.max() - strengths) // CLASS_WIDTH
    differing = (each[graph.first] ^ each[graph.second] for each in graph.positions)
    block = functools.reduce(torch.bitwise_or, differing).float().log2().long()
    ranks = (weakness * BLOCK_CLASSES + block) * links + torch.arange(links, device=nodes.device)
    none = torch.iinfo(torch.int64).max
    solved = graph.pull >= DOMINANT_PULL * graph.degrees
    ranks.masked_fill_(solved[graph.first] | solved[graph.second], none)
    best = torch.full_like(nodes, none)
    best.scatter_reduce_(0, graph.first, ranks, "amin")
    best.scatter_reduce_(0, graph.second, ranks, "amin")
    chosen = best % links
    roots = torch.where(best == none, size, graph.first[chosen] + graph.second[chosen] - nodes)
    roots = torch.where((roots[roots] == nodes) & (nodes < roots), nodes, roots)
    while not torch.equal(further := roots[roots], roots):
        roots = further
    return roots[:size]


def _graph(first: Tensor, second: Tensor, weights: Tensor, pull: Tensor, places: Tensor) -> Graph:
    degrees = torch.zeros_like(pull).index_add_(0, first, weights).index_add_(0, second, weights)
    return Graph(first, second, weights, pull, places, degrees)
