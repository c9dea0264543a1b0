"""Gravity as evidence on the edges, and turning an answer upright."""

import torch
from torch import Tensor

from ..groups import SPHERE, upright
from ..linalg.segments import segment_any, segment_sum, take, where
from . import tuning
from .knowledge import Known
from .noise import fit_noise
from .problem import GRAVITY, Problem


def _edge_odds(index: Tensor, surplus: Tensor, prior: Tensor, num_nodes: int) -> Tensor:
    """(K): the log-odds that each edge is an inlier, by belief propagation between the edges and their ends' gravity.

    A miss speaks against an edge only as far as its ends agree with other edges.

    Args:
        index: (2, K): the edges with gravity at both ends, among `num_nodes`.
        surplus: (K): each closure's likelihood ratio, less 1, if the edge and both ends are right.
        prior: (K): the log-odds beforehand.
    """
    ends, message = index.reshape(-1), torch.zeros_like(surplus).expand(2, -1)
    for _ in range(tuning.BELIEF_ROUNDS):
        total = tuning.GRAVITY_ODDS + segment_sum(message.reshape(-1), ends, num_nodes)
        belief = (take(total, ends).view(2, -1) - message).sigmoid().clamp(max=tuning.MOST_GRAVITY_BELIEF)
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

    prior = take(noise.log_odds.clamp(max=tuning.MOST_PRIOR_ODDS), graph.edge_batch)
    surplus = noise.at(label, variance).log_ratio(misfit).clamp(max=tuning.MOST_CYCLE_EVIDENCE).expm1()
    log_odds = prior.index_copy(0, edges, _edge_odds(index, surplus, take(prior, edges), graph.num_nodes))
    informative = take(log_factor > tuning.INFORMATIVE_LEAD, graph.edge_batch)
    return log_odds.sigmoid().masked_fill(
        ~informative if problem.trusted is None else ~informative | problem.trusted, 1
    )


def _common_direction(direction: Tensor, label: Tensor, count: int) -> Tensor:
    """(3, count): the mode of the unit vectors `direction` (3, K) of each `label` (K), by a narrowing mean shift.

    A label without any gets the world's down.
    """
    weight, trace = torch.ones_like(direction[0]), 1e-30 * upright.down(count, direction)
    for width in tuning.DOWN_WIDTHS:
        total = segment_sum(direction * weight, label, count) + trace
        centre = total / total.norm(dim=0)
        weight = (1 + (direction - take(centre, label)).square().sum(0) / width**2) ** -2
    return centre


def turn_upright(problem: Problem, rotations: Tensor, part: Tensor, count: int) -> Tensor:
    """`rotations` (C, N), with each of `count` parts turned as most of its gravity wants.

    `part` (N) labels the nodes. The part that holds the world stays.
    """
    graph, group, edges = problem.graph, upright.SO3, where(problem.is_kind(GRAVITY))
    nodes, worlds = take(graph.index, edges)
    seen = group.rotate(group.mul(take(rotations, nodes), take(graph.rot, edges)), upright.down(len(edges), rotations))
    turn = upright.levelling(_common_direction(seen, take(part, nodes), count))
    held = segment_any(torch.ones_like(worlds, dtype=torch.bool), take(part, worlds), count)
    return group.mul(take(torch.where(held, group.identity(1, turn), turn), part), rotations)


def complete_gravity(gravity: Known, rotations: Tensor, sure: Tensor) -> Known:
    """With down added for the nodes that lack it, where their upright `rotations` are `sure` (N)."""
    added = where(sure.index_fill(0, gravity.nodes, False))
    down = upright.SO3.rotate(upright.SO3.inv(take(rotations, added)), upright.down(len(added), rotations))
    return Known(torch.cat([gravity.nodes, added]), torch.cat([gravity.value, down], 1))
