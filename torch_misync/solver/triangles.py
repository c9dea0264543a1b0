"""The triangles of a graph, and how nearly each closes in rotation and in translation."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..graph import Graph
from ..linalg.segments import arange, chunks, expand_runs, join, rank_within, scramble, segment_sum, starts, take

_CHUNK = 1 << 14  # Triangles at a time, to keep temporaries in cache.


class Triangles(NamedTuple):
    """Triangle a, b, c has the arcs a → b, b → c and a → c. Arc e runs along edge e, and arc E + e against it."""

    arcs: Tensor  # (3, T)
    edges: Tensor  # (3, T)
    sampled: Tensor  # (G): the share of each graph's triangles that is listed.

    def per_edge(self, values: Tensor, num_edges: int) -> Tensor:
        """The sum of `values` (3, T) or (T) over each edge's triangles."""
        return segment_sum(values.expand_as(self.edges).reshape(-1), self.edges.view(-1), num_edges)


class Wedges(NamedTuple):
    """Pairs of arcs that leave one node. Arcs point to the node of higher degree, which keeps the pairs few."""

    arcs: Tensor  # (E), sorted by tail and head.
    tail: Tensor
    head: Tensor
    partners: Tensor  # (E): how many later arcs have the same tail.
    per_graph: Tensor  # (G): the number of pairs.


def find_wedges(graph: Graph, degree: Tensor) -> Wedges:
    place = torch.empty_like(degree).scatter_(0, degree.argsort(stable=True), arange(graph.num_nodes, degree))
    ends = take(place, graph.index.reshape(-1)).view(2, -1)
    backward, tail, head = ends[0] > ends[1], ends.amin(0), ends.amax(0)
    edges = (tail * graph.num_nodes + head).argsort(stable=True)
    tail, head = take(tail, edges), take(head, edges)
    partners = take(torch.bincount(tail, minlength=1).cumsum(0), tail) - 1 - arange(len(tail), tail)
    per_graph = segment_sum(partners, take(graph.edge_batch, edges), graph.num_graphs)
    return Wedges(edges + graph.num_edges * take(backward, edges), tail, head, partners, per_graph)


def find_triangles(graph: Graph, wedges: Wedges, budget: Tensor) -> Triangles:
    """All triangles of the graphs with at most `budget` (G) wedges, and an even sample of the others'."""
    sampled = (budget / wedges.per_graph.clamp(min=1)).clamp(max=1).to(graph.rot.dtype)
    owner = take(graph.edge_batch, wedges.arcs % max(graph.num_edges, 1))
    share = take(sampled, owner)
    phase = scramble(rank_within(owner, graph.num_graphs)).to(share.dtype) * 2.0**-31
    first, rank = expand_runs((wedges.partners * share + phase).long())
    second = first + 1 + ((rank + 1 - take(phase, first)) / take(share, first)).ceil().long() - 1
    # The third side may be missing, or measured several times.
    keys, repeats = (wedges.tail * graph.num_nodes + wedges.head).unique_consecutive(return_counts=True)
    wanted = take(wedges.head, first) * graph.num_nodes + take(wedges.head, second)
    found = torch.searchsorted(keys, wanted).clamp(max=max(len(keys) - 1, 0))
    wedge, repeat = expand_runs(take(repeats, found) * (take(keys, found) == wanted))
    sides = take(first, wedge), take(starts(repeats), take(found, wedge)) + repeat, take(second, wedge)
    arcs = torch.stack([take(wedges.arcs, side) for side in sides])
    return Triangles(arcs, arcs % max(graph.num_edges, 1), sampled)


def rotation_closure(graph: Graph, triangles: Triangles) -> Tensor:
    """(T): the misfit of the product around each triangle."""
    group = graph.group
    rot, parts = torch.cat([graph.rot, group.inv(graph.rot)], 1), []
    for part in chunks(triangles.arcs.shape[1], _CHUNK):
        ab, bc, ac = (take(rot, arcs) for arcs in triangles.arcs[:, part])
        parts.append(4 - 4 * (group.mul(ab, bc) * ac).sum(0).square())
    return join(parts).clamp(min=0)


def translation_closure(graph: Graph, triangles: Triangles, translation: Tensor) -> Tensor:
    """(T): the squared distance by which each triangle misses, as the mean over its three corners.

    At each corner the two sides that meet there place the other two nodes, whose offset the opposite side measures
    in either's frame. That treats all nodes and both directions alike. NaN where a `translation` (E, d) is unknown.
    """
    count, matrix = graph.num_edges, graph.group.to_matrix(graph.rot)
    matrix = torch.cat([matrix, matrix.mT])
    offset = torch.cat([translation, -(matrix[count:] @ translation[..., None])[..., 0]]).T.contiguous()
    matrix, parts = matrix.permute(1, 2, 0).contiguous(), []
    for part in chunks(triangles.arcs.shape[1], _CHUNK):
        ab, bc, ac = triangles.arcs[:, part]
        ba, cb, ca = (triangles.arcs[:, part] + count) % max(2 * count, 1)
        total = offset.new_zeros(len(ab))
        for (one, two), (forth, back) in (((ab, ac), (bc, cb)), ((ba, bc), (ac, ca)), ((ca, cb), (ab, ba))):
            between = take(offset, two) - take(offset, one)
            for arc, side, sign in ((one, forth, -1), (two, back, 1)):
                seen = (take(matrix, arc) * take(offset, side)).sum(1)
                total += seen.mul_(sign).add_(between).square_().sum(0)
        parts.append(total / 6)
    return join(parts)
