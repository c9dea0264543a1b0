"""Joining anew the parts of a graph that hang on single edges."""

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
    """What cycles of accepted edges hold together. Trusted edges need no cycle."""

    label: Tensor
    total: int
    firm: Tensor  # The edges that do so.


def rigid_parts(estimate: Estimate) -> Parts:
    if "parts" not in estimate.memo:
        estimate.memo["parts"] = _find_rigid_parts(estimate)
    return estimate.memo["parts"]


def _find_rigid_parts(estimate: Estimate) -> Parts:
    graph, trusted = estimate.problem.graph, estimate.problem.trusted
    firm = estimate.belief > 0.5
    accepted = where(firm)
    firm[accepted] = ~bridges(take(graph.index, accepted), graph.num_nodes)
    if trusted is not None:
        firm |= trusted
    return Parts(*components(take(graph.index, where(firm)), graph.num_nodes), firm)


def _absorb_chains(index: Tensor, held: Tensor, count: int) -> tuple[Tensor, int]:
    """Merge each run of parts with two cut edges into a neighbour: a chain is no more than one long edge."""
    degree = torch.bincount(index.reshape(-1), minlength=count)
    label, count = components(take(index, where(held & (degree[index] <= 2).all(0))), count)
    index, kept = crossing(index, label)
    degree = torch.bincount(index.reshape(-1), minlength=count)
    ends, cut_edge = index.reshape(-1), torch.arange(len(kept), device=index.device).repeat(2)
    arcs = where((take(degree, ends) <= 2) & held[kept].repeat(2))
    chosen = segment_max(cut_edge[arcs], ends[arcs], count, empty=-1)
    merged, count = components(take(index, chosen[chosen >= 0]), count)
    return take(merged, label), count


def _shrink(estimate: Estimate, parts: Parts, vote_weight: Tensor) -> tuple[Graph, Tensor, Tensor]:
    """The graph of the rigid parts, whose edges are residuals; each node's part; and the positions of those edges."""
    graph = estimate.problem.graph
    index, edges = crossing(graph.index, parts.label)
    merged, count = _absorb_chains(index, take(estimate.belief, edges) > 0.5, parts.total)
    label, (index, kept) = take(merged, parts.label), crossing(index, merged)
    edges, batch = take(edges, kept), segment_max(graph.batch, label, count)
    weight = relative(take(vote_weight, edges), take(graph.edge_batch, edges), graph.num_graphs)
    shrunk = Graph(graph.group, index, take(estimate.residual, edges), weight, None, batch, graph.num_graphs)
    return shrunk, label, edges


def _best_placement(estimate: Estimate, shrunk: Graph, edges: Tensor) -> Tensor:
    """A turn per part, from chaining the cut edges that the cycles among the parts support best."""
    noise, variance = estimate.noise, take(estimate.problem.relative_variance, edges)
    noise = replace(noise, variance=noise.variance * tuning.PART_BENDING, tail=noise.tail.clamp(max=tuning.PART_TAIL))
    parts = torch.bincount(shrunk.batch, minlength=shrunk.num_graphs)
    cycles = find_cycles(shrunk, tuning.PART_BUDGET + tuning.PART_BUDGET_PER_PART * parts)
    prior = shrunk.weight.log() + take(noise.odds.clamp(*tuning.PART_ODDS), shrunk.edge_batch)
    odds = cycle_support(shrunk, cycles, noise, variance, prior)
    return shrunk.chain(odds + tuning.KEEP_ACCEPTED * take(estimate.belief, edges) - variance.log() / 4)


def rejoin(estimate: Estimate, vote_weight: Tensor) -> Estimate:
    """Shrink each rigid part to a node, which makes long cycles short, and join the parts along those that close.

    Graphs whose score that does not raise stay as they are.
    """
    problem, group, parts = estimate.problem, estimate.group, rigid_parts(estimate)
    if not (take(estimate.belief, crossing(problem.graph.index, parts.label)[1]) < 0.5).any():
        return estimate
    shrunk, label, edges = _shrink(estimate, parts, vote_weight)
    turn = _best_placement(estimate, shrunk, edges)
    halved = group.misfit(shrunk.residual(turn)) < take(estimate.misfit, edges) / 4
    moved = segment_any(halved & (take(estimate.belief, edges) < 0.5), shrunk.edge_batch, shrunk.num_graphs)
    if not moved.any():
        return estimate
    trial = refine(estimate.moved(group.mul(take(turn, label), estimate.rotations)), 2)
    return trial.where(moved & (problem.per_graph(vote_weight * score_change(trial, estimate)) > 0), estimate)
