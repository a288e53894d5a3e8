"""The compiled twins that build and coarsen a `solver.graph.Graph`.

They number nodes in int32 where that suffices, and leave weights in float32 if they come so. That
saves up to half of a cycle's memory traffic.

Whether a link is kept follows no pattern, so the loops choose with `where` and do not branch.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from napari_gfc.runtime.host import HostArray, viewed
from napari_gfc.solver.cpu.jit.lanes import (
    DOUBLE,
    INDEX,
    Value,
    call,
    convert,
    larger,
    smaller,
    where,
)
from napari_gfc.solver.cpu.jit.memory import Memory, Variable
from napari_gfc.solver.cpu.jit.tracing import as_long_as, count, traced, when
from napari_gfc.solver.cpu.rows import position
from napari_gfc.solver.graph import BLOCK_CLASSES, CLASS_WIDTH, DOMINANT_PULL, Graph

_NO_LINK = np.iinfo(np.int64).max
_TO_64 = 2**29  # A float64 has 29 more bits of mantissa than a float32.


def pixel_graph(weights: Tensor, pull: Tensor | None, inside: Tensor) -> Graph:
    """See `solver.aggregation.pixel_graph`."""
    mask, given, axes = viewed(inside).view(np.uint8), viewed(weights), inside.ndim
    index = np.int32 if axes * mask.size < np.iinfo(np.int32).max else np.int64
    size, nodes = int(np.count_nonzero(mask)), np.empty(mask.size, index)
    positions, pulls = np.empty((axes, size), index), np.empty(size)
    links = _new_links(axes * size + 1, index, np.result_type(given, np.float32))
    pull_of_pixels = None if pull is None else viewed(pull)
    kept = _link_pixels()(mask, given, pull_of_pixels, nodes, links, pulls, positions)
    return _graph(links, int(kept), pulls, positions)


def connected_parts(graph: Graph) -> tuple[Tensor, Tensor]:
    """See `solver.aggregation.connected_parts`."""
    links = _links(graph)
    labels = np.arange(len(graph.pull), dtype=links[0].dtype)
    firsts = np.empty_like(labels)
    parts = int(_label()(labels, firsts, links))
    return torch.from_numpy(labels), torch.from_numpy(firsts[:parts].copy())


def coarsened(graph: Graph) -> tuple[Tensor, Graph]:
    """See `solver.aggregation.coarsened`. A coarse node's links may come in another order."""
    links, pull, positions = _links(graph), viewed(graph.pull), viewed(graph.positions)
    size, index = len(pull), links[0].dtype
    best, strengths = np.full(size, _NO_LINK), links[2].view(f"i{links[2].itemsize}")
    solved = (pull >= DOMINANT_PULL * viewed(graph.degrees)).view(np.uint8)
    numbers = 1 << len(strengths).bit_length()
    strongest = int(strengths.max(initial=0))
    _choose(axes=len(positions))(best, links, strengths, strongest, numbers, solved, positions)
    parents, leaders = np.empty(size + 1, index), np.empty(size + 1, index)
    groups = int(_group()(parents, leaders, np.empty(size + 1, index), best, numbers, links))
    del best

    coarse_pull, places = np.zeros(groups + 1), np.zeros(groups + 2, index)
    between = int(_count_links()(places, coarse_pull, links, pull, parents))
    coarse_links = _new_links(between + 1, index, np.float64)
    kept = int(_merge_links()(coarse_links, places, links, parents))
    coarse_links = tuple(each[:kept].copy() for each in coarse_links)
    coarse = _graph(coarse_links, kept, coarse_pull[:groups], positions.take(leaders[:groups], 1))
    return torch.from_numpy(parents[:size]), coarse


def _links(graph: Graph) -> tuple[HostArray, ...]:
    return viewed(graph.first), viewed(graph.second), viewed(graph.weights)


def _new_links(length: int, index: Any, floats: Any) -> tuple[HostArray, ...]:
    return np.empty(length, index), np.empty(length, index), np.empty(length, floats)


def _graph(links: tuple[HostArray, ...], kept: int, pull: HostArray, positions: HostArray) -> Graph:
    links, degrees = tuple(each[:kept] for each in links), np.zeros(len(pull))
    _add_weights()(degrees, links)
    return Graph(*map(torch.from_numpy, (*links, pull, positions, degrees)))


def _counter() -> Variable:
    return Variable(Value(convert(0, INDEX)))


def _store(links: Any, number: Value, *link: Value) -> None:
    for array, value in zip(links, link, strict=True):
        array[number] = value


@traced
def _link_pixels(
    inside: Memory,
    weights: Any,
    pull: Memory | None,
    nodes: Memory,
    links: Any,
    pulls: Memory,
    positions: Any,
) -> Value:
    """Returns the number of links."""
    shape, size, kept = inside.shape, _counter(), _counter()
    for pixel in count(0, nodes.shape[0]):
        nodes[pixel] = size.value
        size.value += inside[pixel] != 0
    for row in count(0, math.prod(shape[:-1])):
        place = position(shape, row)
        for column in count(0, shape[-1]):
            pixel = row * shape[-1] + column
            with when(inside[pixel] != 0):
                node, total = nodes[pixel], pull[pixel].wide() if pull else 0.0
                for axis, at in enumerate([*place, column]):
                    stride, along = math.prod(shape[axis + 1 :]), weights.row(axis)
                    before = where(at > 0, pixel - stride, pixel)
                    after = where(at < shape[axis] - 1, pixel + stride, pixel)
                    ahead = along[pixel].wide()
                    total += where(inside[after] == 0, ahead, 0)
                    total += where(inside[before] == 0, along[before].wide(), 0)
                    _store(links, kept.value, node, nodes[after], ahead)
                    kept.value += (after != pixel) & (inside[after] != 0) & (ahead != 0)
                    positions.row(axis)[node] = at
                pulls[node] = total
    return kept.value


@traced
def _add_weights(degrees: Memory, links: Any) -> None:
    for number in count(0, links[0].shape[0]):
        first, second, weight = (each[number] for each in links)
        degrees[first] += weight
        degrees[second] += weight


def _root(pointers: Memory, start: Value) -> Value:
    """Follow `pointers` to a node that points at itself, and halve the path on the way."""
    node = Variable(start)
    for _ in as_long_as(lambda: pointers[node.value] != node.value):
        further = pointers[pointers[node.value]]
        pointers[node.value] = further
        node.value = further
    return node.value


@traced
def _label(labels: Memory, firsts: Memory, links: Any) -> Value:
    """Union-find, in which a node points at an earlier one. Returns the number of parts."""
    for number in count(0, links[0].shape[0]):
        one, other = (_root(labels, each[number]) for each in links[:2])
        labels[larger(one, other)] = smaller(one, other)
    parts = _counter()
    for node in count(0, labels.shape[0]):
        earlier = labels[node]
        firsts[parts.value] = node
        labels[node] = where(earlier == node, parts.value, labels[earlier])
        parts.value += earlier == node
    return parts.value


@traced
def _choose(
    best: Memory,
    links: Any,
    strengths: Memory,
    strongest: Value,
    numbers: Value,
    solved: Memory,
    positions: Any,
    *,
    axes: int,
) -> None:
    """The lowest rank among each node's links. Modulo `numbers` it is the link's number."""
    for number in count(0, links[0].shape[0]):
        first, second = (each[number] for each in links[:2])
        differing: Any = 1
        for axis in range(axes):
            one, other = (positions.row(axis)[each] for each in (first, second))
            differing |= (one | other) - (one & other)
        defined_for_zero = convert(0, (first == second).element)
        zeros = Value(call("ctlz.i64", INDEX, differing.to(INDEX).code, defined_for_zero))
        weakness = (strongest - strengths[number]) * (1 if links[2].element == DOUBLE else _TO_64)
        rank = weakness // CLASS_WIDTH * BLOCK_CLASSES + (63 - zeros)
        rank = where(solved[first] | solved[second] != 0, _NO_LINK, rank * numbers + number)
        for node in first, second:
            best[node] = smaller(best[node], rank)


@traced
def _group(
    parents: Memory, leaders: Memory, pointers: Memory, best: Memory, numbers: Value, links: Any
) -> Value:
    """Returns the number of groups. The entry after the last node stands for no group."""
    size, groups = best.shape[0], _counter()
    pointers[size] = size
    for node in count(0, size):
        rank = best[node]
        pointers[node], leaders[groups.value], parents[node] = size, node, groups.value
        with when(rank != _NO_LINK):
            first, second = (each[rank & (numbers - 1)] for each in links[:2])
            leads = (first == node) & (best[second] == rank)  # Both ends chose this link.
            pointers[node] = where(leads, node, first - node + second)
            groups.value += leads
    parents[size] = groups.value
    for node in count(0, size):
        # Two steps reach most leaders, and the loop that finds the rest is then predictable.
        parents[node] = parents[_root(pointers, pointers[pointers[node]])]
    return groups.value


def _coarse_link(links: Any, number: Value, parents: Memory) -> tuple[Value, Value, Value]:
    one, other = (parents[each[number]] for each in links[:2])
    return smaller(one, other), larger(one, other), links[2][number]


@traced
def _count_links(
    places: Memory, coarse_pull: Memory, links: Any, pull: Memory, parents: Memory
) -> Value:
    """Sum the pulls, and find where each group's links will start. Returns their number."""
    groups = coarse_pull.shape[0] - 1
    for node in count(0, pull.shape[0]):
        coarse_pull[parents[node]] += pull[node]
    for number in count(0, links[0].shape[0]):
        low, high, weight = _coarse_link(links, number, parents)
        places[low + 1] += (low != high) & (high != groups)
        with when(high == groups):
            coarse_pull[low] += weight
    for group in count(0, groups):
        places[group + 1] += places[group]
    return places[groups]


@traced
def _merge_links(coarse: Any, places: Memory, links: Any, parents: Memory) -> Value:
    """Sort the links between groups, and add up those that coincide. Returns how many are left."""
    groups, spare = places.shape[0] - 2, coarse[0].shape[0] - 1
    for number in count(0, links[0].shape[0]):
        low, high, weight = _coarse_link(links, number, parents)
        between = (low != high) & (high != groups)
        _store(coarse, where(between, places[low], spare), low, high, weight)
        places[low] += between
    # From here on, `places` has the latest link that ends at each group.
    coarse[0][spare], kept = -1, _counter()
    for group in count(0, groups):
        places[group] = spare
    for number in count(0, spare):
        low, high, weight = (each[number] for each in coarse)
        latest = places[high]
        is_new = coarse[0][latest] != low
        place = where(is_new, kept.value, latest)
        _store(coarse, place, low, high, weight + where(is_new, 0, coarse[2][latest]))
        places[high] = place
        kept.value += is_new
    return kept.value
