"""The contraction move: parts that cycles of inliers hold rigid shrink to nodes, and are joined anew.

That makes long cycles short, so that cycle consistency can choose among the edges between the parts.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ...evidence import cycle_support, find_cycles
from ...fit import Estimate, reweight
from ...fit.estimate import Parts
from ...graph import Graph, relative
from ...linalg.segments import segment_any, segment_max, segment_sum, take, where
from ...linalg.topology import components, crossing

_PART_BENDING = 16  # Rigid parts bend, so cycles through them have this many times their edges' variance.
_PART_TAIL = 2  # The largest ν for cycles through rigid parts: bending makes heavy tails.
_PART_BUDGET, _PART_BUDGET_PER_PART = 20_000, 50  # Walks.
_PART_ODDS = (-1, 0)  # The range of the prior log-odds of an edge between parts: no likelier right than wrong.


def _absorb_chains(index: Tensor, held: Tensor, count: int) -> tuple[Tensor, int]:
    """New labels for `count` parts, and their number, with each chain merged into a neighbour.

    A run of parts with two cut edges each is no more than one long edge. `index` (2, K) are the cut edges, and `held`
    (K) the inliers among them.
    """
    degree = torch.bincount(index.reshape(-1), minlength=count)
    label, count = components(take(index, where(held & (degree[index] <= 2).all(0))), count)
    index, kept = crossing(index, label)
    degree = torch.bincount(index.reshape(-1), minlength=count)
    ends, cut_edge = index.reshape(-1), torch.arange(len(kept), device=index.device).repeat(2)
    arcs = where((take(degree, ends) <= 2) & held[kept].repeat(2))
    chosen = segment_max(cut_edge[arcs], ends[arcs], count, empty=-1)
    merged, count = components(take(index, chosen[chosen >= 0]), count)
    return take(merged, label), count


def _contract(estimate: Estimate, parts: Parts, vote_weight: Tensor) -> tuple[Graph, Tensor, Tensor]:
    """The graph of the rigid `parts`, whose edges are residuals; each node's part (N); and those edges' positions."""
    graph = estimate.problem.graph
    index, edges = crossing(graph.index, parts.label)
    merged, count = _absorb_chains(index, take(estimate.inlier_probability, edges) > 0.5, parts.total)
    label, (index, kept) = take(merged, parts.label), crossing(index, merged)
    edges, batch = take(edges, kept), segment_max(graph.batch, label, count)
    weight = relative(take(vote_weight, edges), take(graph.edge_batch, edges), graph.num_graphs)
    contracted = Graph(graph.group, index, take(estimate.residual, edges), weight, None, batch, graph.num_graphs)
    return contracted, label, edges


def _best_placement(estimate: Estimate, contracted: Graph, edges: Tensor) -> Tensor:
    """Spinors (C, parts), chained along the edges of `contracted` that its cycles support best.

    `edges` are their positions in the graph of `estimate`.
    """
    noise, variance = estimate.noise, take(estimate.problem.relative_variance, edges)
    noise = replace(noise, variance=noise.variance * _PART_BENDING, tail=noise.tail.clamp(max=_PART_TAIL))
    parts = torch.bincount(contracted.batch, minlength=contracted.num_graphs)
    cycles = find_cycles(contracted, _PART_BUDGET + _PART_BUDGET_PER_PART * parts)
    prior = contracted.weight.log() + take(noise.log_odds.clamp(*_PART_ODDS), contracted.edge_batch)
    log_odds = cycle_support(contracted, cycles, noise, variance, prior)
    return contracted.chain(log_odds - variance.log() / 4)


def rejected_between_parts(estimate: Estimate) -> Tensor:
    """(G): how many edges the contraction move could win, at most."""
    graph = estimate.problem.graph
    edges = crossing(graph.index, estimate.rigid_parts.label)[1]
    return segment_sum(
        (take(estimate.inlier_probability, edges) < 0.5).long(), take(graph.edge_batch, edges), graph.num_graphs
    )


def contract_and_rejoin(estimate: Estimate, vote_weight: Tensor) -> Estimate:
    """`estimate` after the contraction move, in the graphs whose score under `vote_weight` (E) that raises."""
    problem, group, parts = estimate.problem, estimate.group, estimate.rigid_parts
    contracted, label, edges = _contract(estimate, parts, vote_weight)
    turn = _best_placement(estimate, contracted, edges)
    halved = group.misfit(contracted.residual(turn)) < take(estimate.misfit, edges) / 4
    moved = segment_any(
        halved & (take(estimate.inlier_probability, edges) < 0.5), contracted.edge_batch, contracted.num_graphs
    )
    if not moved.any():
        return estimate
    trial = reweight(estimate.moved(group.mul(take(turn, label), estimate.rotations)), 2)
    return trial.where(moved & (problem.per_graph(vote_weight * trial.gain_over(estimate)) > 0), estimate)
