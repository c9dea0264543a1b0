"""The triangles of a graph, how nearly each closes in rotation and in translation, and the edges' overlap."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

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
    segment_sum,
    stable_order,
    starts,
    take,
)
from ..linalg.sparse import degrees

TRIANGLE_BUDGET = 2e6  # Wedges per graph, beyond which they are sampled.
_CLOSURE_WIDTHS = (1, 3, 9)  # Right cycles close more tightly than those that repeat a mistake.
NOISE_FREE = math.radians(0.03)  # A graph whose closures peak more narrowly may be noise-free.


class Triangles(NamedTuple):
    """Triangle a, b, c has the arcs a → b, b → c and a → c. Arc e runs along edge e, and arc E + e against it."""

    arcs: Tensor  # (3, T)
    edges: Tensor  # (3, T)
    sampled: Tensor  # (G): the share of each graph's triangles that is listed.

    def total(self, values: Tensor) -> Tensor:
        """(T): the sum of `values` (E) around each triangle."""
        return take(values, self.edges[0]) + take(values, self.edges[1]) + take(values, self.edges[2])


class Wedges(NamedTuple):
    """Pairs of arcs that leave one node. Arcs point to the node of higher degree, which keeps the pairs few."""

    arcs: Tensor  # (E), sorted by tail and head.
    tail: Tensor
    head: Tensor
    partners: Tensor  # (E): how many later arcs have the same tail.
    per_graph: Tensor  # (G): the number of pairs.


def find_wedges(graph: Graph, degree: Tensor) -> Wedges:
    """The wedges from which each triangle of `graph` is found once. Its nodes have this `degree` (N)."""
    place = torch.empty_like(degree).scatter_(0, degree.argsort(stable=True), arange(graph.num_nodes, degree))
    ends = take(place, graph.index.reshape(-1)).view(2, -1)
    backward, tail, head = ends[0] > ends[1], torch.minimum(*ends), torch.maximum(*ends)
    edges = stable_order(tail * graph.num_nodes + head)
    tail, head = take(tail, edges), take(head, edges)
    partners = take(torch.bincount(tail, minlength=1).cumsum(0), tail) - 1 - arange(len(tail), tail)
    per_graph = segment_sum(partners, take(graph.edge_batch, edges), graph.num_graphs)
    return Wedges(edges + graph.num_edges * take(backward, edges), tail, head, partners, per_graph)


def _close_wedges(arcs: Tensor, tail: Tensor, head: Tensor, first: Tensor, second: Tensor, num_nodes: int) -> Tensor:
    """The triangles (3, T) on the wedges of the sorted arcs `first` and `second`.

    The third side may be missing, or measured several times.
    """
    keys, repeats = (tail * num_nodes + head).unique_consecutive(return_counts=True)
    wanted = take(head, first) * num_nodes + take(head, second)
    found = torch.searchsorted(keys, wanted).clamp(max=max(len(keys) - 1, 0))
    wedge, repeat = expand_runs(take(repeats, found) * (take(keys, found) == wanted))
    sides = take(first, wedge), take(starts(repeats), take(found, wedge)) + repeat, take(second, wedge)
    return torch.stack([take(arcs, side) for side in sides])


@with_twin(kernels.close_all_wedges)
def close_all_wedges(arcs: Tensor, tail: Tensor, head: Tensor, partners: Tensor, num_nodes: int) -> Tensor:
    """(3, T): the arcs of every triangle. The arguments are the fields of `Wedges`."""
    first, rank = expand_runs(partners)
    return _close_wedges(arcs, tail, head, first, first + 1 + rank, num_nodes)


def find_triangles(graph: Graph, wedges: Wedges, budget: Tensor) -> Triangles:
    """The triangles on `wedges`: all in the graphs with at most `budget` (G) wedges, and else an even sample."""
    sampled = (budget / wedges.per_graph.clamp(min=1)).clamp(max=1).to(graph.rot.dtype)
    if (sampled == 1).all():
        arcs = close_all_wedges(wedges.arcs, wedges.tail, wedges.head, wedges.partners, graph.num_nodes)
    elif not sampled.any():
        arcs = wedges.arcs.new_empty(3, 0)
    else:
        owner = take(graph.edge_batch, wedges.arcs % max(graph.num_edges, 1))
        share = take(sampled, owner)
        phase = scramble(rank_within(owner, graph.num_graphs)).to(share.dtype) * 2.0**-31
        first, rank = expand_runs((wedges.partners * share + phase).long())
        second = first + ((rank + 1 - take(phase, first)) / take(share, first)).ceil().long()
        arcs = _close_wedges(wedges.arcs, wedges.tail, wedges.head, first, second, graph.num_nodes)
    return Triangles(arcs, arcs.add(arcs >= graph.num_edges, alpha=-graph.num_edges), sampled)


@with_twin(kernels.rotation_closure)
def rotation_closure(group: Group, rot: Tensor, arcs: Tensor) -> Tensor:
    """(T): the misfit of the product of the edges' spinors `rot` around each triangle of `arcs` (3, T)."""
    rot, parts = torch.cat([rot, group.inv(rot)], 1), []
    for part in chunks(arcs.shape[1], CHUNK):
        ab, bc, ac = (take(rot, side) for side in arcs[:, part])
        parts.append(4 - 4 * (group.mul(ab, bc) * ac).sum(0).square())
    return join(parts).clamp(min=0)


@with_twin(kernels.corner_misses)
def corner_misses(matrix: Tensor, offset: Tensor, arcs: Tensor) -> Tensor:
    """`translation_closure`, from each arc's rotation `matrix` (2E, d, d) and translation `offset` (2E, d)."""
    count, matrix, offset, parts = len(matrix), matrix.permute(1, 2, 0).contiguous(), offset.T.contiguous(), []
    for part in chunks(arcs.shape[1], CHUNK):
        ab, bc, ac = arcs[:, part]
        ba, cb, ca = (arcs[:, part] + count // 2) % max(count, 1)
        total = offset.new_zeros(len(ab))
        for (one, two), (forth, back) in (((ab, ac), (bc, cb)), ((ba, bc), (ac, ca)), ((ca, cb), (ab, ba))):
            between = take(offset, two) - take(offset, one)
            for arc, side, sign in ((one, forth, -1), (two, back, 1)):
                seen = (take(matrix, arc) * take(offset, side)).sum(1)
                total += seen.mul_(sign).add_(between).square_().sum(0)
        parts.append(total / 6)
    return join(parts)


def translation_closure(graph: Graph, triangles: Triangles, translation: Tensor) -> Tensor:
    """(T): the squared distance by which each triangle misses, as the mean over its three corners.

    At each corner the two sides that meet there place the other two nodes, whose offset the opposite side measures
    in either's frame. That treats all nodes and both directions alike. NaN where a `translation` (E, d) is unknown.
    """
    matrix = graph.group.to_matrix(graph.rot)
    offset = torch.cat([translation, -(matrix * translation[..., None]).sum(1)])
    return corner_misses(torch.cat([matrix, matrix.mT]), offset, triangles.arcs)


@with_twin(kernels.common_neighbours)
def common_neighbours(edges: Tensor, nearness: Tensor, closure: Tensor) -> Tensor:
    """(2, E): the sum, over each edge's triangles in `edges` (3, T), of the lesser `nearness` (E) of the other sides.

    In the second row each triangle counts by its `closure` (T).
    """
    sides = take(nearness, edges.view(-1)).view(3, -1)
    common = torch.minimum(sides.roll(1, 0), sides.roll(2, 0))
    return segment_sum(torch.stack([common, common * closure]).flatten(1), edges.view(-1), len(nearness))


def closeness(squared_miss: Tensor, width: Tensor | float) -> Tensor:
    """How well a triangle closes: 1 for no miss, and a quarter for one of `width`."""
    return (1 + squared_miss / width**2).pow(-2)


def graded_closeness(squared_miss: Tensor, unit: float = 1) -> Tensor:
    """In [0, 1]: the mean `closeness` at several widths. `unit` is about the miss of a cycle of right edges."""
    first, *others = (closeness(squared_miss, unit * width) for width in _CLOSURE_WIDTHS)
    return sum(others, first) / len(_CLOSURE_WIDTHS)


def neighbourhood(graph: Graph, shared: Tensor, nearness: Tensor) -> Tensor:
    """(E): the size of the union of the neighbourhoods of an edge's ends, which have `shared` (E) in common.

    Each neighbour counts with the `nearness` (E) of its edge. An edge's *overlap*, a Jaccard index, is the number of
    triangles that it closes over this.
    """
    ends = take(degrees(graph.index, nearness, graph.num_nodes), graph.index.reshape(-1)).view(2, -1)
    return torch.maximum(ends.sum(0) - shared, ends.amax(0))
