"""Each edge's weight in the score, its *vote weight*."""

import torch
from torch import Tensor

from ..linalg.segments import segment_sum, take
from . import tuning
from .problem import Problem


def _path_odds(problem: Problem) -> Tensor:
    """(E): the odds that an edge lies on a path through all nodes, as a robot's odometry does.

    This is belief propagation under the one rule that each node has two edges of the path. It needs no numbering.
    """
    graph, slack = problem.graph, tuning.PATH_SLACK
    tail = graph.index.reshape(-1)
    message = torch.ones_like(tail, dtype=graph.rot.dtype)  # From each end to its edge: the odds of being on the path.
    for _ in range(tuning.PATH_ROUNDS):
        incoming = message.roll(graph.num_edges)
        powers = torch.stack([incoming, incoming.square()])
        one, squares = take(segment_sum(powers, tail, graph.num_nodes), tail) - powers
        two = ((one.square() - squares) / 2).clamp(min=0)  # The odds that one, or two, of the node's other edges are.
        odds = (one + slack * (1 + two)) / (two + slack * (one + slack + two * one / 3))
        message = (message * odds.clamp(1e-3, 1e3)).sqrt()  # Damped, or it oscillates.
    return message.view(2, -1).prod(0)


def odometry_odds(problem: Problem) -> Tensor:
    """(E): the odds that an edge is odometry. They are low throughout a graph that is too dense to be a path."""
    graph = problem.graph
    inverse_degree = 1 / problem.degree.to(graph.rot.dtype)
    odds = take(inverse_degree, graph.index[0]) + take(inverse_degree, graph.index[1])
    path_like = problem.path_like
    return torch.where(take(path_like, graph.edge_batch), _path_odds(problem), odds) if path_like.any() else odds


def _classes(problem: Problem, odometry: Tensor) -> list[Tensor]:
    """Labels (E) from 0, for each way to class the edges: by their `odometry` odds (E), precision, and gap in time."""
    middle = tuning.CLASSES // 2
    classes = [(odometry.log() / 2).floor() + middle]
    if problem.graph.kappa is not None:
        classes.append((problem.relative_variance.log2() / 2).round() + middle)
    if problem.time_gap is not None:
        classes.append(problem.time_gap.log2().ceil())
    return [label.clamp(0, tuning.CLASSES - 1).long() for label in classes]


def failure_rate_factor(problem: Problem, rejected: Tensor, confirmed: Tensor, odometry: Tensor) -> Tensor:
    """(E), at least 1: how many times less often an edge's classes fail than the graph's edges at large.

    This is how odometry, unmarked, comes to outvote a run of false loop closures.

    Args:
        rejected: (E): the edges that failed.
        confirmed: (E): those that passed, by lying on a cycle of accepted edges.
        odometry: (E): the odds of being odometry.
    """
    graph = problem.graph
    counts = torch.stack([rejected, rejected | confirmed]).to(graph.rot.dtype)
    failed, tested = problem.per_graph(counts)
    rate = take((failed + 1) / (tested + 2), graph.edge_batch)
    record = torch.ones_like(rate)
    for label in _classes(problem, odometry):
        label = graph.edge_batch * tuning.CLASSES + label
        failed, tested = take(segment_sum(counts, label, graph.num_graphs * tuning.CLASSES), label)
        ratio = (rate * tested + tuning.PRIOR_FAILURES) / (failed + tuning.PRIOR_FAILURES)
        record *= (ratio / tuning.RARER_FAILURES).clamp(min=1)
    return record


def prior_votes(problem: Problem, odometry: Tensor) -> Tensor:
    """(E): the vote weights from `edge_weight`, the `odometry` odds (E), the reliability and the trusted edges."""
    stated = problem.tempered_weight
    # In a correlated graph reliability enters at a high power, so `edge_weight` must too, or it would have no effect.
    steep = (stated / tuning.MOST_TEMPERED_WEIGHT) ** tuning.STEEP_POWER
    weight = torch.where(take(problem.correlated, problem.graph.edge_batch), steep, stated)
    weight = weight * (1 + tuning.PATH_BONUS * odometry / (1 + odometry))
    if problem.reliability is not None:
        weight = weight * problem.reliability.vote
    return weight if problem.trusted is None else weight + tuning.TRUSTED * problem.trusted
