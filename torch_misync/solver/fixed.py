"""Nodes with known rotations, removed from the problem by merging them into one."""

from dataclasses import dataclass, replace

from torch import Tensor

from ..graph import Graph
from ..linalg.segments import arange, segment_max, take, where


@dataclass(frozen=True)
class Merged:
    """In `graph` each graph's fixed nodes are one anchor, and a node's rotation is that in `graph` times `known`."""

    graph: Graph
    edges: Tensor  # Which edges of the original remain: all but those between two fixed nodes.
    anchors: Tensor
    known: Tensor  # The identity on free nodes.
    stand_in: Tensor  # Each node's node in `graph`.


def merge_fixed(graph: Graph, nodes: Tensor, rotations: Tensor) -> Merged:
    group = graph.group
    anchor = segment_max(nodes, graph.batch[nodes], graph.num_graphs, empty=-1)
    stand_in = arange(graph.num_nodes, nodes).index_put_((nodes,), anchor[graph.batch[nodes]])
    known = group.identity(graph.num_nodes, graph.rot).index_copy(1, nodes, rotations)
    index = stand_in[graph.index]
    edges = where(index[0] != index[1])
    merged = replace(graph, index=index, rot=graph.residual(known)).select_edges(edges)
    return Merged(merged, edges, anchor[anchor >= 0], known, stand_in)


def restore(merged: Merged, rotations: Tensor) -> Tensor:
    graph = merged.graph
    return graph.group.mul(take(graph.fix_gauge(rotations, merged.anchors), merged.stand_in), merged.known)
