"""Components, spanning forests and bridges, each in a logarithmic number of tensor operations."""

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from . import kernels
from .compiled import with_twin
from .segments import arange, renumber, scramble, segment_argmax, segment_max, segment_sum, take, where
from .sparse import divergence

_JUMPS = 3


def _roots(parent: Tensor) -> Tensor:
    """Pointer jumping. It looks at the result only every few jumps, since on a GPU each look is a wait."""
    while True:
        for _ in range(_JUMPS):
            before, parent = parent, take(parent, parent)
        if torch.equal(before, parent):
            return parent


@with_twin(kernels.crossing)
def crossing(index: Tensor, label: Tensor) -> tuple[Tensor, Tensor]:
    """The edges whose ends have different labels: their ends' labels (2, K), and their positions."""
    ends = take(label, index.reshape(-1)).view(2, -1)
    kept = where(ends[0] != ends[1])
    return take(ends, kept), kept


def merge_parallel(index: Tensor, num_nodes: int) -> tuple[Tensor, Tensor]:
    """The distinct unordered pairs (2, P), and each edge's pair."""
    keys, pair = (torch.minimum(*index) * num_nodes + torch.maximum(*index)).unique(return_inverse=True)
    return torch.stack([keys // num_nodes, keys % num_nodes]), pair


@with_twin(kernels.components)
def components(index: Tensor, num_nodes: int) -> tuple[Tensor, int]:
    """Each node's connected component, numbered in the order of first nodes, and their number."""
    nodes = parent = arange(num_nodes, index)
    while index.shape[1]:
        low, high = torch.minimum(*index), torch.maximum(*index)
        parent = _roots(parent.scatter_reduce(0, high, low, "amin"))
        index, _ = crossing(index, parent)
    is_root = parent == nodes
    return take(renumber(is_root), parent), int(is_root.sum())


def first_nodes(label: Tensor, count: int) -> Tensor:
    return -segment_max(-arange(len(label), label), label, count)


def merge_heaviest(index: Tensor, weight: Tensor, num_nodes: int) -> tuple[Tensor, int, Tensor]:
    """Join each node to the far end of its heaviest edge: the new labels, their number, and the edges used."""
    nodes, edges = arange(num_nodes, index), arange(len(weight), index)
    heaviest = weight.new_full((num_nodes,), -torch.inf)
    for end in index:
        heaviest.scatter_reduce_(0, end, weight, "amax")
    chosen = torch.full_like(nodes, -1)
    for end in index:
        chosen.scatter_reduce_(0, end, torch.where(weight == take(heaviest, end), edges, -1), "amax")
    linked = where(chosen >= 0)
    parent = nodes.index_put((linked,), take(index, chosen[linked]).sum(0) - linked)
    is_root = (take(parent, parent) == nodes) & (nodes <= parent)
    label = take(renumber(is_root), _roots(torch.where(is_root, nodes, parent)))
    return label, int(is_root.sum()), chosen[~is_root]


@with_twin(kernels.merge_strongest)
def merge_strongest(index: Tensor, weight: Tensor, num_nodes: int) -> tuple[Tensor, int]:
    """Join each node to the neighbour with which it shares the most `weight`: the new labels, and their number."""
    pairs, pair = merge_parallel(index, num_nodes)
    return merge_heaviest(pairs, segment_sum(weight, pair, pairs.shape[1]), num_nodes)[:2]


@with_twin(kernels.spanning_forest)
def spanning_forest(index: Tensor, weight: Tensor, num_nodes: int) -> Tensor:
    """The edges of a spanning forest of the greatest weight (Borůvka's algorithm). There must be no self-loops."""
    edges = arange(len(weight), index)
    forest = [edges[:0]]
    while len(edges):
        label, num_nodes, used = merge_heaviest(index, weight, num_nodes)
        forest.append(edges[used])
        index, kept = crossing(index, label)
        edges, weight = take(edges, kept), take(weight, kept)
    return torch.cat(forest)


@with_twin(kernels.hops)
def hops(index: Tensor, roots: Tensor, num_nodes: int) -> Tensor:
    """(N): the number of edges from the nearest of the `roots`. It runs on the host: a GPU would wait at each hop."""
    i, j = index.cpu().numpy()
    adjacency = sp.csr_matrix((np.ones(len(i)), (i, j)), (num_nodes, num_nodes))
    found = dijkstra(adjacency, directed=False, indices=roots.cpu().numpy(), unweighted=True, min_only=True)
    return torch.from_numpy(found).to(index.device)


def euler_tour(forest: Tensor, num_nodes: int) -> Tensor:
    """Times (2, T) at which a walk around each tree of `forest` (2, T) passes each edge forwards and backwards.

    The walk passes an edge first on its way down, so the subtree below it is what lies between its two times.
    """
    size = forest.shape[1]
    tail = forest.reshape(-1)
    ordered, order = tail.sort(stable=True)
    degree = torch.bincount(tail, minlength=num_nodes)
    end = take(degree.cumsum(0), ordered)
    following = arange(2 * size, tail) + 1
    following = torch.where(following == end, end - take(degree, ordered), following)
    successor = torch.empty_like(order).scatter_(0, order, take(order, following)).roll(size)

    tree, count = components(forest, num_nodes)
    tree = take(tree, tail)
    arcs = arange(2 * size, tail)
    is_last = arcs == take(segment_argmax(-arcs, tree, count), tree)
    successor = torch.where(is_last, arcs, successor)
    remaining = (~is_last).long()
    for _ in range((2 * size).bit_length()):
        remaining = remaining + take(remaining, successor)
        successor = take(successor, successor)
    return (take(torch.bincount(tree, minlength=count).cumsum(0), tree) - 1 - remaining).view(2, size)


@with_twin(kernels.bridges)
def bridges(index: Tensor, num_nodes: int) -> Tensor:
    """Which edges lie on no cycle.

    Each edge outside a spanning forest carries a pseudo-random flow; a bridge is a forest edge that
    none of it passes. Flows cancel by accident once in 2³¹ edges.
    """
    edges = arange(index.shape[1], index)
    in_forest = spanning_forest(index, -edges.float(), num_nodes)  # Early edges make hubs, and so few rounds.
    forest = take(index, in_forest)
    flow = (scramble(edges, 1) + 1).index_fill_(0, in_forest, 0)
    excess = divergence(index, flow, num_nodes)
    forwards, backwards = euler_tour(forest, num_nodes)
    down, up = torch.minimum(forwards, backwards), torch.maximum(forwards, backwards)
    child = torch.where(forwards < backwards, forest[1], forest[0])
    total = flow.new_zeros(2 * len(child)).scatter_(0, down, take(excess, child)).cumsum(0)
    below = take(total, up) - take(total, down) + take(excess, child)
    return torch.zeros_like(edges, dtype=torch.bool).scatter_(0, in_forest, below == 0)


def on_cycles(index: Tensor, num_nodes: int, mask: Tensor) -> Tensor:
    """(E): the edges in a `mask` that lie on a cycle of such edges through three nodes or more."""
    edges = where(mask)
    pairs, pair = merge_parallel(take(index, edges), num_nodes)
    return mask.index_put((edges,), ~take(bridges(pairs, num_nodes), pair))
