"""Edges that are listed in both directions, and count as one measurement."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from ..errors import InputError
from ..graph import Graph, name_edge
from ..groups import Group
from ..linalg.segments import arange, rank_within, renumber, segment_sum, take, where
from ..linalg.topology import merge_parallel

_SAME = 1e-9  # The `misfit` under which two listings are the same rotation.


def _match(pair: Tensor, backward: Tensor, rot: Tensor, group: Group) -> tuple[Tensor, Tensor]:
    """Pair off forward and backward listings of one node pair that have the same rotation."""
    matrix = group.to_matrix(rot).flatten(1)
    signature = matrix @ (arange(matrix.shape[1], rot).to(rot.dtype) * 2.4 + 1).sin()
    order = signature.argsort()
    order = order[pair[order].argsort(stable=True)]
    fresh = (pair[order].diff() != 0) | (signature[order].diff() > 1e-4)
    run = torch.empty_like(order).scatter_(0, order, torch.cat([fresh.new_zeros(1), fresh]).cumsum(0))
    # Within a run, the k-th forward listing meets the k-th backward one.
    key = run * len(run) + rank_within(2 * run + backward, 2 * len(run))
    key, order = key.sort(stable=True)
    hit = where(key.diff() == 0)
    first, second = order[hit], order[hit + 1]
    same = group.misfit(group.mul(group.inv(rot[:, first]), rot[:, second])) < _SAME
    return first[same], second[same]


def mirrored_pairs(graph: Graph, removed: Tensor, on_copies: str = "raise") -> tuple[Tensor, Tensor]:
    """The earlier and the later listing of each measurement that is listed in both directions.

    The `removed` edges (E) have no mirror. `on_copies` says what to do if reverse edges were copied, not
    transposed: "raise", "warn" or "ignore".
    """
    group, (i, j) = graph.group, graph.index
    backward = i > j
    if backward.all() or not backward.any():
        return i[:0], i[:0]
    pairs, pair = merge_parallel(graph.index, graph.num_nodes)
    ways = torch.bincount((2 * pair + backward)[~removed], minlength=2 * pairs.shape[1]).view(-1, 2)
    both = where(take((ways > 0).all(1), pair) & ~removed)
    if not len(both):
        return both, both
    pair, backward, rot = pair[both], backward[both], take(graph.rot.detach(), both)
    first, second = _match(pair, backward, group.inv_where(backward, rot), group)
    if 2 * len(first) < len(both) and on_copies != "ignore":
        _report_copies(graph, both[_match(pair, backward, rot, group)[0]], predicted=on_copies == "warn")
    return both[first], both[second]


def _report_copies(graph: Graph, copied: Tensor, predicted: bool) -> None:
    """Object if over half of a graph's edges carry the same rotation as their reverse; `copied` is one of each pair."""
    group, (i, j) = graph.group, graph.index
    # Turns by 0 or π are their own transposes, and prove nothing.
    telling = (group.misfit(group.mul(graph.rot, graph.rot)) > 1e-4) & (i != j) & (graph.weight > 0)
    copied = copied[telling[copied]]
    found = torch.bincount(graph.edge_batch[copied], minlength=graph.num_graphs)
    spoiled = 4 * found > torch.bincount(graph.edge_batch[telling], minlength=graph.num_graphs)
    for k in copied[spoiled[graph.edge_batch[copied]]][:1].tolist():
        if not predicted:
            raise InputError(
                f"{name_edge(graph.index, k)} and its reverse carry the same rotation, not its transpose, as "
                "PyG's ToUndirected leaves them; use torch_misync.transforms.MirrorEdges, or list each edge once. "
                "If a network predicted both, give the layer project=True"
            )
        warnings.warn(
            "torch_misync: most edges carry the same rotation as their reverse, not its transpose. That is harmless "
            "from an untrained network; after PyG's ToUndirected it is a fault, which MirrorEdges avoids",
            stacklevel=2,
        )


def merge_mirrors(graph: Graph, removed: Tensor, on_copies: str) -> tuple[Graph, Tensor]:
    """Average the two listings of a measurement, so that gradients reach both. Also gives each listing's new place."""
    first, second = mirrored_pairs(graph, removed, on_copies)
    edges = arange(graph.num_edges, first)
    if not len(first):
        return graph, edges
    group, twin = graph.group, edges.index_put((second,), first)
    kept = twin == edges
    source = take(renumber(kept), twin)
    rot = group.inv_where(~kept, graph.rot)
    rot = rot * (rot * take(rot, twin)).sum(0).sign().detach()
    listings = torch.bincount(source)
    merged = replace(
        graph,
        index=graph.index[:, kept],
        rot=group.normalize(segment_sum(rot, source, len(listings))),
        weight=segment_sum(graph.weight, source, len(listings)) / listings,
        kappa=None if graph.kappa is None else segment_sum(graph.kappa, source, len(listings)) / listings,
    )
    return merged, source
