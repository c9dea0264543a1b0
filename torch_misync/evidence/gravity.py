"""Gravity as evidence on the edges."""

import torch
from torch import Tensor

from ..groups import SPHERE
from ..linalg.segments import segment_sum, take, where
from ..model import Known, Problem, fit_noise
from .consistency import BELIEF_ROUNDS, INFORMATIVE_LEAD, MOST_CYCLE_EVIDENCE, MOST_PRIOR_ODDS

_MOST_GRAVITY_BELIEF = 0.999  # So that an edge which gravity condemns can still win with many cycles behind it.


def _edge_odds(index: Tensor, surplus: Tensor, prior: Tensor, num_nodes: int) -> Tensor:
    """(K): the log-odds that each edge is an inlier, by belief propagation between the edges and their ends' gravity.

    A miss speaks against an edge only as far as its ends agree with other edges.

    Args:
        index: (2, K): the edges with gravity at both ends, among `num_nodes`.
        surplus: (K): each closure's likelihood ratio, less 1, if the edge and both ends are right.
        prior: (K): the log-odds beforehand.
    """
    ends, message = index.reshape(-1), torch.zeros_like(surplus).expand(2, -1)
    for _ in range(BELIEF_ROUNDS):
        total = MOST_PRIOR_ODDS + segment_sum(message.reshape(-1), ends, num_nodes)  # As sure as an unchecked edge.
        belief = (take(total, ends).view(2, -1) - message).sigmoid().clamp(max=_MOST_GRAVITY_BELIEF)
        message = (prior.sigmoid() * belief.flip(0) * surplus).log1p()
    return prior + (belief.prod(0) * surplus).log1p()


def weigh_by_gravity(problem: Problem, gravity: Known) -> Tensor:
    """(E): the probability that each edge is an inlier, from whether it takes one end's `gravity` to the other's.

    It is 1 throughout a graph where no more edges do so than by chance.
    """
    graph = problem.graph
    down = graph.rot.new_zeros(3, graph.num_nodes).index_copy_(1, *gravity)
    edges = where(down.any(0)[graph.index].all(0))
    index, label = take(graph.index, edges), take(graph.edge_batch, edges)
    misfit = (graph.group.rotate(take(graph.rot, edges), take(down, index[1])) - take(down, index[0])).square().sum(0)
    variance = take(problem.relative_variance, edges).clamp(min=1)  # Gravity's own noise remains on a precise edge.
    noise, log_factor = fit_noise(SPHERE, misfit, variance, torch.ones_like(misfit), label, graph.num_graphs)

    prior = take(noise.log_odds.clamp(max=MOST_PRIOR_ODDS), graph.edge_batch)
    surplus = noise.at(label, variance).log_ratio(misfit).clamp(max=MOST_CYCLE_EVIDENCE).expm1()
    log_odds = prior.index_copy(0, edges, _edge_odds(index, surplus, take(prior, edges), graph.num_nodes))
    informative = take(log_factor > INFORMATIVE_LEAD, graph.edge_batch)
    return log_odds.sigmoid().masked_fill(
        ~informative if problem.trusted is None else ~informative | problem.trusted, 1
    )
