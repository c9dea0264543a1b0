"""Finding a robot's odometry among the edges, without being told."""

import torch
from torch import Tensor

from ..linalg.segments import segment_sum, take
from ..model import Problem

_PATH_ROUNDS = 10  # Of belief propagation for the path: enough for it to settle.
_PATH_SLACK = 0.01  # How likely a node is to have another number of path edges than two.
_PATH_COVER = (
    0.96  # The path must reach this share of the nodes. Those of robots reach 0.98, and of retrieved pairs 0.94.
)


def _path_odds(problem: Problem) -> Tensor:
    """(E): the odds that an edge lies on a path through all nodes, as a robot's odometry does.

    This is belief propagation under the one rule that each node has two edges of the path. It needs no numbering.
    """
    graph, slack = problem.graph, _PATH_SLACK
    tail = graph.index.reshape(-1)
    message = torch.ones_like(tail, dtype=graph.rot.dtype)  # From each end to its edge: the odds of being on the path.
    for _ in range(_PATH_ROUNDS):
        incoming = message.roll(graph.num_edges)
        powers = torch.stack([incoming, incoming.square()])
        one, squares = take(segment_sum(powers, tail, graph.num_nodes), tail) - powers
        two = ((one.square() - squares) / 2).clamp(min=0)  # The odds that one, or two, of the node's other edges are.
        odds = (one + slack * (1 + two)) / (two + slack * (one + slack + two * one / 3))
        message = (message * odds.clamp(1e-3, 1e3)).sqrt()  # Damped, or it oscillates.
    return message.view(2, -1).prod(0)


def odometry_odds(problem: Problem) -> Tensor:
    """(E): the odds that an edge is odometry. They are low throughout a graph that has no path through its nodes."""
    graph = problem.graph
    inverse_degree = 1 / problem.degree.to(graph.rot.dtype)
    odds = take(inverse_degree, graph.index[0]) + take(inverse_degree, graph.index[1])
    if not problem.path_like.any():
        return odds
    on_path = _path_odds(problem)
    steps = problem.per_graph(on_path / (1 + on_path))
    needed = segment_sum((problem.degree > 0).long(), graph.batch, graph.num_graphs) - 1
    return torch.where(take(problem.path_like & (steps > _PATH_COVER * needed), graph.edge_batch), on_path, odds)
