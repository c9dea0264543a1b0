"""Each edge's say in a vote. Wrong edges that agree with each other would win a plain count."""

import torch
from torch import Tensor

from ..graph import relative
from ..linalg.segments import segment_sum, take, where
from .cycles import Cycles
from .noise import Noise
from .problem import Estimate, Problem

_KINDS = 8


def kinship(problem: Problem, cycles: Cycles, noise: Noise) -> Tensor:
    """The share of the neighbours of an edge's ends that close a triangle with it, over the graph's typical share.

    Views that really overlap see the same other views; look-alikes mostly do not.
    """
    graph = problem.graph
    cycles = cycles.select(where(cycles.lengths(graph.num_edges) == 3))
    variance = noise.at(take(graph.edge_batch, cycles.edges[1]), cycles.total(problem.spread)).variance
    closes = 1 / (1 + cycles.misfit / (variance * (graph.group.dof + 6)))
    shared, closed = (cycles.scatter(count, graph.num_edges) for count in (torch.ones_like(closes), closes))
    union = (take(problem.degree, graph.index[0]) + take(problem.degree, graph.index[1]) - shared).clamp(min=1)
    # Under sampling the counts say more of the sample than of the edge, and fade out.
    return relative((closed + 1) / union, graph.edge_batch, graph.num_graphs) ** take(cycles.coverage, graph.edge_batch)


def _track_record(estimate: Estimate, borne_out: Tensor) -> Tensor:
    """How many times less often than the graph's edges at large an edge's kind fails, where that is clear.

    Kinds go by the degree of the ends and by precision. This is how odometry, unmarked, comes to outvote
    a run of false loop closures.
    """
    problem, graph = estimate.problem, estimate.problem.graph
    rejected = estimate.belief < 0.5
    counts = torch.stack([rejected, rejected | borne_out]).to(problem.trust.dtype)
    failed, tested = problem.per_graph(counts)
    overall = take((failed + 1) / (tested + 2), graph.edge_batch)
    degree = torch.minimum(take(problem.degree, graph.index[0]), take(problem.degree, graph.index[1]))
    kinds = [(degree - 1).clamp(min=1).float().log2().ceil()]
    if graph.kappa is not None:
        kinds.append((problem.spread.log2() / 2).round() + _KINDS // 2)
    record = torch.ones_like(overall)
    for kind in kinds:
        kind = graph.edge_batch * _KINDS + kind.clamp(0, _KINDS - 1).long()
        failed, tested = take(segment_sum(counts, kind, graph.num_graphs * _KINDS), kind)
        # Every kind starts with three failures at the graph's rate, so that chance does little for a small one.
        record *= ((overall * tested + 3) / (failed + 3) / 1.5).clamp(min=1)
    return record


def say(estimate: Estimate, borne_out: Tensor | None, kinship: Tensor | None) -> Tensor:
    """`borne_out` marks the edges that lie on a cycle of accepted edges."""
    problem = estimate.problem
    weight = problem.credit * (1 + 0.4 * problem.need)
    if borne_out is not None:
        weight = weight * _track_record(estimate, borne_out)
    if kinship is not None:
        # Light tails mean that wrong edges are plain noise. Then a plain count is best, and kinship only breaks ties.
        weight = weight * kinship ** take((4 / estimate.noise.tail).clamp(0.25, 1), problem.graph.edge_batch)
    return weight if problem.trusted is None else weight + 1e4 * problem.trusted
