"""What the windows' shapes say of their poses: how widely they overlap, and which pose is unlike the rest."""

import torch
from torch import Tensor

from ..graph import Graph
from ..linalg.segments import segment_max, segment_sum, stable_order, take, where
from ..linalg.topology import merge_parallel
from ..model import Problem

_PARTNERS = 4  # Of the other windows that hold a view, so many are compared with each. That keeps the work linear.
_STRANGE_POSE = 0.25  # The share of its vote that one can lose. It breaks a tie, and leaves the view doubtful.


def shared_views(graph: Graph, poses: Tensor) -> Tensor:
    """(2, K): pairs of the edges in the mask `poses` (E), from two windows to one view."""
    rows, (window, view) = where(poses), graph.index
    rows = take(rows, stable_order(take(view * graph.num_nodes + window, rows)))
    pairs = torch.cat([torch.stack([rows[:-gap], rows[gap:]]) for gap in range(1, _PARTNERS + 1)], 1)
    return pairs[:, view[pairs[0]] == view[pairs[1]]]


def _overlap(problem: Problem, poses: Tensor) -> Tensor:
    """(E): the square of the most views that a pose's window shares with another that has its view, over its mean.

    The poses of a failed pass agree with each other, so their number says little. Where one of two overlaps must give
    way, this makes it the narrower by a clear margin, and loop closures are usually among the narrow ones.
    """
    graph, pairs = problem.graph, shared_views(problem.graph, poses)
    pair = merge_parallel(graph.index[0][pairs], graph.num_nodes)[1]
    count = take(torch.bincount(pair), pair).to(graph.weight).square()
    widest = segment_max(count.repeat(2), pairs.flatten(), graph.num_edges, empty=0)
    total, shared = take(problem.per_graph(torch.stack([widest, widest.sign()])), graph.edge_batch)
    return torch.where(widest > 0, widest * shared / total, 1)


def _strangeness(graph: Graph, poses: Tensor) -> Tensor:
    """(E), in [0, 1): the mean of sin²(θ/2) over the angles θ from a pose to those of its window."""
    outer, window = (graph.rot[:, None] * graph.rot).flatten(0, 1), graph.index[0]
    scatter = take(segment_sum(outer * poses, window, graph.num_nodes), window)
    size = take(segment_sum(poses.long(), window, graph.num_nodes), window)
    return torch.where(poses, 1 - (outer * scatter).sum(0) / size, 0)


def window_votes(problem: Problem) -> Tensor | float:
    """(E): a factor on the vote of each window's pose, and 1 on other edges."""
    if problem.window_place is None:
        return 1
    poses = ~problem.window_place[:, 0].isnan()
    return _overlap(problem, poses) * (1 - _STRANGE_POSE * _strangeness(problem.graph, poses))
