"""The contraction move: parts that cycles of inliers hold rigid shrink to nodes, and are joined anew.

That makes long cycles short, so that cycle consistency can choose among the edges between the parts.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..graph import Graph, relative
from ..linalg.segments import segment_any, segment_max, take, where
from ..linalg.topology import bridges, components, crossing
from . import tuning
from .cycles import cycle_support, find_cycles
from .problem import Estimate
from .refine import refine
from .score import score_change


class Parts(NamedTuple):
    """The 2-edge-connected components of the inliers. A trusted edge joins two without a cycle."""

    label: Tensor
    total: int
    firm: Tensor  # The edges that do so.


def rigid_parts(estimate: Estimate) -> Parts:
    """Those of `estimate`, worked out once."""
    if "parts" not in estimate.memo:
        estimate.memo["parts"] = _find_rigid_parts(estimate)
    return estimate.memo["parts"]


def _find_rigid_parts(estimate: Estimate) -> Parts:
    """The components of the inliers of `estimate` without their bridges."""
    graph, trusted = estimate.problem.graph, estimate.problem.trusted
    firm = estimate.inlier_probability > 0.5
    accepted = where(firm)
    firm[accepted] = ~bridges(take(graph.index, accepted), graph.num_nodes)
    if trusted is not None:
        firm |= trusted
    return Parts(*components(take(graph.index, where(firm)), graph.num_nodes), firm)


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
    noise = replace(noise, variance=noise.variance * tuning.PART_BENDING, tail=noise.tail.clamp(max=tuning.PART_TAIL))
    parts = torch.bincount(contracted.batch, minlength=contracted.num_graphs)
    cycles = find_cycles(contracted, tuning.PART_BUDGET + tuning.PART_BUDGET_PER_PART * parts)
    prior = contracted.weight.log() + take(noise.log_odds.clamp(*tuning.PART_ODDS), contracted.edge_batch)
    log_odds = cycle_support(contracted, cycles, noise, variance, prior)
    return contracted.chain(
        log_odds + tuning.KEEP_ACCEPTED * take(estimate.inlier_probability, edges) - variance.log() / 4
    )


def contract_and_rejoin(estimate: Estimate, vote_weight: Tensor) -> Estimate:
    """`estimate` after the contraction move, in the graphs whose score under `vote_weight` (E) that raises."""
    problem, group, parts = estimate.problem, estimate.group, rigid_parts(estimate)
    if not (take(estimate.inlier_probability, crossing(problem.graph.index, parts.label)[1]) < 0.5).any():
        return estimate
    contracted, label, edges = _contract(estimate, parts, vote_weight)
    turn = _best_placement(estimate, contracted, edges)
    halved = group.misfit(contracted.residual(turn)) < take(estimate.misfit, edges) / 4
    moved = segment_any(
        halved & (take(estimate.inlier_probability, edges) < 0.5), contracted.edge_batch, contracted.num_graphs
    )
    if not moved.any():
        return estimate
    trial = refine(estimate.moved(group.mul(take(turn, label), estimate.rotations)), 2)
    return trial.where(moved & (problem.per_graph(vote_weight * score_change(trial, estimate)) > 0), estimate)
