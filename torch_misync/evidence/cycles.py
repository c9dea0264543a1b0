"""Finding cycles of 2 to 4 edges, with the error of the product around each."""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..graph import Graph
from ..groups import Group
from ..groups.base import CHUNK
from ..linalg import kernels
from ..linalg.compiled import with_twin
from ..linalg.segments import (
    arange,
    chunks,
    expand_runs,
    join,
    rank_within,
    scramble,
    stable_order,
    starts,
    take,
    where,
)

_CYCLE_BUDGET = 30_000  # Walks per graph: about a hundredth of a second.
_LEAST_FAN = 8  # Edges per node that walks use, however large the graph.
_MOST_WINDOW = 32  # Walks between the same two nodes that one walk is paired with.


class Cycles(NamedTuple):
    edges: Tensor  # (4, K); shorter cycles are filled up with E, the number of edges.
    misfit: Tensor  # (K) of the product around each.

    def lengths(self, num_edges: int) -> Tensor:
        """(K): each cycle's number of edges, in a graph of `num_edges`."""
        return (self.edges < num_edges).sum(0, dtype=torch.uint8)

    def without_rivals(self, rivals: Tensor) -> "Cycles":
        """Without those of two hypotheses of one edge, which say nothing of each other. See `Problem.rivals`."""
        label = self.gather(rivals)
        kept = where((self.lengths(len(rivals)) > 2) | (label[1] != label[3]) | (label[1] < 0))
        return Cycles(take(self.edges, kept), take(self.misfit, kept))

    def total(self, values: Tensor) -> Tensor:
        """(K): the sum of `values` (E) around each cycle."""
        values = pad(values, (0, 1))
        return join([values[edges].sum(0) for edges in self.edges.split(CHUNK, 1)])

    def gather(self, values: Tensor) -> Tensor:
        """(4, K): `values` (E) on each cycle's edges, and 0 where it is shorter."""
        return take(pad(values, (0, 1)), self.edges.view(-1)).view_as(self.edges)

    def scatter(self, values: Tensor, num_edges: int) -> Tensor:
        """(E): the sum of `values` (4, K) or (K) over each edge's cycles."""
        total = values.new_zeros(num_edges + 1)
        for edges, row in zip(self.edges, values.expand_as(self.edges)):
            total.scatter_add_(0, edges, row)
        return total[:-1]


def _walks(graph: Graph, budget: Tensor | int) -> tuple[Tensor, Tensor, Tensor]:
    """Walks of two edges, about `budget` (G) per graph at most, as pairs of arcs that leave their middle node.

    Arc e runs along edge e, and arc E + e against it. Returns the arcs to the lower and to the higher neighbour (W),
    and a mask (N) of the nodes whose arcs were sampled.
    """
    tail, head = graph.index.reshape(-1), graph.index.flip(0).reshape(-1)
    ends = take(rank_within(graph.batch, graph.num_graphs), tail).view(2, -1)
    lot = scramble(scramble(torch.minimum(*ends)) + torch.maximum(*ends)).repeat(2)
    arcs = stable_order(tail << 31 | lot)
    degree = torch.bincount(tail, minlength=graph.num_nodes)
    linked = torch.bincount(graph.batch[degree > 1], minlength=graph.num_graphs).clamp(min=1)
    fan = take((2 * budget / linked).sqrt().long().clamp(min=_LEAST_FAN), graph.batch)
    centre, rank = expand_runs(torch.minimum(degree, fan))
    arcs = take(arcs, take(starts(degree), centre) + rank)
    later, back = expand_runs(rank)
    first, second = take(arcs, later - 1 - back), take(arcs, later)
    swap = take(head, first) > take(head, second)
    return torch.where(swap, second, first), torch.where(swap, first, second), degree > fan


@with_twin(kernels.walk_misfit)
def walk_misfit(group: Group, rot: Tensor, walks: Tensor, pairs: Tensor) -> Tensor:
    """(K): the misfit between the two walks of each of `pairs` (2, K).

    A column of `walks` (2, W) goes back along one arc, or stays in place if that is 2E, and out along another.
    """
    rot = torch.cat([rot, group.inv(rot), group.identity(1, rot)], 1)
    walk = join([group.between(rot, walks[:, part]) for part in chunks(walks.shape[1], CHUNK)])
    return join([group.misfit(group.between(walk, pairs[:, part])) for part in chunks(pairs.shape[1], CHUNK)])


class _SharedWalks(NamedTuple):
    """W walks of one or two edges, in groups of several that join the same two nodes. Single edges lead a group."""

    back: Tensor  # The arc along which a walk goes back to its middle node; 2E for a single edge.
    out: Tensor  # The arc along which it goes on.
    start: Tensor  # Its lower end.
    rank: Tensor  # Its place in its group.


def _group_walks(graph: Graph, first: Tensor, second: Tensor) -> _SharedWalks:
    """The edges and the walks along the arcs `first` and `second`, where another has the same two ends."""
    count, head, bits = graph.num_edges, graph.index.flip(0).reshape(-1), graph.num_nodes.bit_length()
    low, high = torch.minimum(*graph.index), torch.maximum(*graph.index)
    key = torch.cat([low << bits | high, take(head << bits, first).bitwise_or_(take(head, second))])
    back = torch.cat([torch.full_like(low, 2 * count), first])
    out = torch.cat([arange(count, low) + count * (graph.index[0] > graph.index[1]), second])
    order = stable_order(key)
    key, sizes = take(key, order).unique_consecutive(return_counts=True)
    shared = where((sizes > 1) & (key >> bits != key & (1 << bits) - 1))
    group, rank = expand_runs(take(sizes, shared))
    order = take(order, take(take(starts(sizes), shared), group).add_(rank))
    return _SharedWalks(take(back, order), take(out, order), take(take(key, shared) >> bits, group), rank)


def _pair_walks(graph: Graph, walks: _SharedWalks, budget: Tensor | int) -> tuple[Tensor, Tensor]:
    """About `budget` (G) pairs of `walks`: each meets a window of those before it in its group, and the first."""
    owner = take(graph.batch, walks.start)
    window = 2 * budget // torch.bincount(owner, minlength=graph.num_graphs).clamp(min=1)
    window = take(window.clamp(1, _MOST_WINDOW), owner)
    later, back = expand_runs(torch.minimum(walks.rank, window + 1))
    return later - torch.where(back == take(window, later), take(walks.rank, later), back + 1), later


def _counts_once(graph: Graph, walks: _SharedWalks, earlier: Tensor, later: Tensor, sampled: Tensor) -> Tensor:
    """Which pairs of `walks` stand for their cycle: a square from its lowest node, a triangle from its lowest two.

    A triangle through a node in the mask `sampled` (N) is lucky to be found at all, and is kept as it comes.
    """
    tail, head, none = graph.index.reshape(-1), graph.index.flip(0).reshape(-1), graph.num_nodes
    middle = torch.where(walks.back == 2 * graph.num_edges, none, take(tail, walks.out))
    a, b = take(middle, earlier), take(middle, later)
    square = (a != b) & (torch.minimum(a, b) > take(walks.start, later))
    short = (b > take(head, take(walks.out, later))) | take(torch.cat([sampled, sampled.new_ones(1)]), b)
    return torch.where(a == none, short, square)


def find_cycles(graph: Graph, budget: Tensor | int = _CYCLE_BUDGET) -> Cycles:
    """Cycles of 2, 3 and 4 edges, as pairs of walks of one or two edges between the same two nodes.

    All are found where that takes up to about `budget` (for each graph) walks and as many pairs. Beyond
    that each node uses a fixed sample of its edges, so the work is bounded whatever the degrees.
    """
    first, second, sampled = _walks(graph, budget)
    walks, count = _group_walks(graph, first, second), graph.num_edges
    earlier, later = _pair_walks(graph, walks, budget)
    kept = where(_counts_once(graph, walks, earlier, later, sampled))
    pairs = take(earlier, kept), take(later, kept)
    misfit = walk_misfit(graph.group, graph.rot, torch.stack([walks.back, walks.out]), torch.stack(pairs))
    sides = [arcs.add(arcs >= count, alpha=-count) for arcs in (walks.back, walks.out)]
    edges = kept.new_empty(4, len(kept))
    for row, (which, side) in zip(edges, product(pairs, sides)):
        torch.index_select(side, 0, which, out=row)
    return Cycles(edges, misfit)


def count_cycles(graph: Graph, angles: Tensor) -> Tensor:
    """(E, 2, A): how many triangles, and how many squares, through each edge close to within each of `angles` (A)."""
    cycles = find_cycles(graph)
    closure, lengths = 2 * (cycles.misfit.sqrt() / 2).clamp(max=1).asin(), cycles.lengths(graph.num_edges)
    marks = [(lengths == length) & (closure <= angle) for length in (3, 4) for angle in angles]
    counts = [cycles.scatter(mark.to(angles.dtype), graph.num_edges) for mark in marks]
    return torch.stack(counts, 1).unflatten(1, (2, len(angles)))
