"""Joining anew the parts of a graph that hang on single edges."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..graph import Graph
from ..linalg.segments import segment_any, segment_max, take, where
from ..linalg.topology import bridges, components, crossing
from .cycles import cycle_support, find_cycles
from .problem import Estimate


class Parts(NamedTuple):
    """What cycles of accepted edges hold together. Trusted edges need no cycle."""

    label: Tensor
    total: int
    firm: Tensor  # The edges that do so.


def rigid_parts(estimate: Estimate) -> Parts:
    graph, trusted = estimate.problem.graph, estimate.problem.trusted
    firm = estimate.belief > 0.5
    accepted = where(firm)
    firm[accepted] = ~bridges(take(graph.index, accepted), graph.num_nodes)
    if trusted is not None:
        firm |= trusted
    return Parts(*components(take(graph.index, where(firm)), graph.num_nodes), firm)


def _absorb_chains(index: Tensor, held: Tensor, count: int) -> tuple[Tensor, int]:
    """Merge each run of parts with two ties into a neighbour: a chain is no more than one long edge."""
    degree = torch.bincount(index.reshape(-1), minlength=count)
    label, count = components(take(index, where(held & (degree[index] <= 2).all(0))), count)
    index, kept = crossing(index, label)
    degree = torch.bincount(index.reshape(-1), minlength=count)
    ends, tie = index.reshape(-1), torch.arange(len(kept), device=index.device).repeat(2)
    arcs = where((take(degree, ends) <= 2) & held[kept].repeat(2))
    chosen = segment_max(tie[arcs], ends[arcs], count, empty=-1)
    merged, count = components(take(index, chosen[chosen >= 0]), count)
    return take(merged, label), count


def rejoin(estimate: Estimate, parts: Parts, say: Tensor) -> tuple[Estimate, Tensor]:
    """Shrink each rigid part to a node, which makes long cycles short, and join the parts along those that close.

    Also gives the graphs in which something moved.
    """
    problem, graph, group = estimate.problem, estimate.problem.graph, estimate.problem.graph.group
    index, ties = crossing(graph.index, parts.label)
    if not (take(estimate.belief, ties) < 0.5).any():
        return estimate, torch.zeros_like(estimate.noise.odds, dtype=torch.bool)
    merged, count = _absorb_chains(index, take(estimate.belief, ties) > 0.5, parts.total)
    label, (index, kept) = take(merged, parts.label), crossing(index, merged)
    ties = take(ties, kept)
    held, spread, prior = take(estimate.belief, ties), take(problem.spread, ties), take(say, ties).log()
    batch = segment_max(graph.batch, label, count)
    shrunk = Graph(group, index, take(estimate.residual, ties), prior.exp(), None, batch, graph.num_graphs)
    # Parts bend, so cycles through them close less well than their few edges suggest.
    noise = replace(estimate.noise, variance=estimate.noise.variance * 16, tail=estimate.noise.tail.clamp(max=2))
    cycles = find_cycles(shrunk, 20_000 + 50 * torch.bincount(batch, minlength=graph.num_graphs))
    odds = cycle_support(shrunk, cycles, noise, spread, prior + take(noise.odds.clamp(-1, 0), shrunk.edge_batch))
    move = shrunk.chain(odds + 0.1 * held - spread.log() / 4)
    gained = (group.misfit(shrunk.residual(move)) < take(estimate.misfit, ties) / 4) & (held < 0.5)
    moved = segment_any(gained, shrunk.edge_batch, graph.num_graphs)
    move = torch.where(take(moved, batch), move, group.identity(1, move))
    return replace(estimate, rotations=group.mul(take(move, label), estimate.rotations)), moved
