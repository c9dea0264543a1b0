"""Nodes with known rotations, removed from the problem by merging them into one."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..linalg.segments import arange, segment_max, take, where
from .problem import Problem


@dataclass(frozen=True)
class Merged:
    """In `problem` each graph's fixed nodes are one anchor, and a node's rotation is that there times `known`."""

    problem: Problem
    edges: Tensor  # Which edges of the original remain: all but those between two fixed nodes.
    known: Tensor  # The identity on free nodes.
    stand_in: Tensor  # Each node's node in `problem`.


def merge_fixed(problem: Problem, nodes: Tensor, rotations: Tensor) -> Merged:
    graph = problem.graph
    anchor = segment_max(nodes, graph.batch[nodes], graph.num_graphs, empty=-1)
    stand_in = arange(graph.num_nodes, nodes).index_put_((nodes,), anchor[graph.batch[nodes]])
    known = graph.group.identity(graph.num_nodes, graph.rot).index_copy(1, nodes, rotations)
    index = stand_in[graph.index]
    edges = where(index[0] != index[1])
    if problem.translation is not None:  # An anchor has no one position.
        at_anchor = torch.isin(graph.index, nodes).any(0)
        problem = replace(problem, translation=problem.translation.masked_fill(at_anchor[:, None], torch.nan))
    merged = replace(graph, index=index, rot=graph.residual(known)).select_edges(edges)
    return Merged(replace(problem.select_edges(merged, edges), anchors=anchor[anchor >= 0]), edges, known, stand_in)


def restore(merged: Merged, rotations: Tensor) -> Tensor:
    graph = merged.problem.graph
    return graph.group.mul(take(graph.fix_gauge(rotations, merged.problem.anchors), merged.stand_in), merged.known)
