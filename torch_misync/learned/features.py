"""What the network sees of a graph. Nothing here changes when an edge is reversed, or the nodes are renumbered."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..evidence.triangles import (
    Triangles,
    closeness,
    find_triangles,
    find_wedges,
    neighbourhood,
    rotation_closure,
    translation_closure,
)
from ..linalg.compiled import compiled_kernels
from ..linalg.segments import segment_mean, segment_quantile, segment_sum, take, where
from ..model import Problem
from ..model.noise import SMALLEST_SIGMA

_ANGLES = tuple(map(math.radians, (1, 3, 8)))  # A triangle closes tightly, fairly or loosely,
_DISTANCES = (0.03, 0.1, 0.3)  # and likewise in position, in units of the graph's median translation.
_OPEN = 0.02  # A triangle that closes less than this at the loosest angle is left out.
_TRIANGLE_BUDGET = 1e6  # Wedges per graph, beyond which they are sampled.
_FREE_TRIANGLES = 0.03  # That every edge is credited with, so that logarithms stay finite.
_SMALL_MOTION = 0.03  # In radians or median translations; likewise.

MOTION_WIDTH = 7
CLOSURES = 2 * len(_ANGLES)
WIDTH = CLOSURES + 9  # Of `Features.edge`, without `edge_attr`.


class Features(NamedTuple):
    """For E measurements, and the T triangles that nearly close."""

    edge: Tensor  # (E, WIDTH)
    prior: Tensor  # (E, 2): the logarithms of the triangle overlap, and of the gap in time or 0.
    sides: Tensor  # (3, T): each triangle's edges,
    closure: Tensor  # (T, CLOSURES): and how well it closes, in [0, 1], over the share that was sampled.


def _median(values: Tensor, problem: Problem) -> Tensor:
    """(E): that of the positive `values` in each edge's graph, or NaN."""
    batch, known = problem.graph.edge_batch, values > 0
    return take(segment_quantile(values[known], batch[known], problem.graph.num_graphs, 0.5), batch)


def _closures(problem: Problem, triangles: Triangles, misfit: Tensor) -> Tensor:
    """(CLOSURES, T): in rotation; then in position too, or in rotation again where a translation is unknown."""
    turned = closeness(misfit, misfit.new_tensor(_ANGLES)[:, None])
    if problem.translation is None:
        return turned.repeat(2, 1)
    unit = take(_median(problem.translation.norm(dim=1), problem), triangles.edges[0])
    miss = translation_closure(problem.graph, triangles, problem.translation) / unit.square()
    return torch.cat([turned, turned * closeness(miss.nan_to_num(0), miss.new_tensor(_DISTANCES)[:, None])])


def _per_edge(problem: Problem, triangles: Triangles, values: Tensor) -> Tensor:
    """(..., E): the sum of `values` (..., T) over each edge's triangles, scaled up where those are a sample."""
    total = sum(segment_sum(values, side, problem.graph.num_edges) for side in triangles.edges)
    return total / take(triangles.sampled, problem.graph.edge_batch)


def _time_features(problem: Problem, log_overlap: Tensor) -> Tensor:
    """(4, E): whether the gap in time is known, its logarithm, whether it is 1, and the overlap's slope against it."""
    if problem.capture is None or problem.time_gap is None:
        return log_overlap.new_zeros(4, len(log_overlap))
    graph, known = problem.graph, ~problem.capture.isnan().any(1)
    log_gap = problem.time_gap.log() * known
    x, y = (
        v - take(segment_mean(v, graph.edge_batch, graph.num_graphs), graph.edge_batch) for v in (log_gap, log_overlap)
    )
    covariance, variance = problem.per_graph(torch.stack([x * y, x * x]))
    slope = take(covariance / (variance + 1), graph.edge_batch)
    return torch.stack([known, log_gap, known & (problem.time_gap == 1), slope])


def _length_features(problem: Problem) -> Tensor:
    """(2, E): whether there is a translation, and the logarithm of its relative length."""
    if problem.translation is None:
        return problem.graph.rot.new_zeros(2, problem.graph.num_edges)
    length = problem.translation.norm(dim=1)
    relative = length / _median(length, problem)
    return torch.stack([~relative.isnan(), (relative + _DISTANCES[0]).log().nan_to_num(0)])


@torch.no_grad()
def describe(problem: Problem) -> Features:
    graph = problem.graph
    with compiled_kernels(problem.backend, graph.rot.device):
        budget = graph.rot.new_full((graph.num_graphs,), _TRIANGLE_BUDGET)
        every = find_triangles(graph, find_wedges(graph, problem.degree), budget)
        misfit = rotation_closure(graph.group, graph.rot, every.arcs)
        # A matcher that gives up returns the identity, and three such edges close exactly.
        exact = misfit < SMALLEST_SIGMA**2
        near = where((closeness(misfit, _ANGLES[-1]) > _OPEN) & ~exact)
        closing = Triangles(take(every.arcs, near), take(every.edges, near), every.sampled)
        closure = _closures(problem, closing, misfit[near])
        shared, copied = _per_edge(problem, every, torch.stack([torch.ones_like(misfit), exact]))
        union = neighbourhood(graph, shared, torch.ones_like(shared))
    log_overlap = ((_per_edge(problem, closing, closure) + _FREE_TRIANGLES) / union).log()
    time = _time_features(problem, log_overlap[-2])
    others = torch.stack([shared / union, copied / union, (copied + 1).log()])
    edge = torch.cat([log_overlap / 2 + 2, others, time, _length_features(problem)])
    share = take(every.sampled, take(graph.edge_batch, closing.edges[0]))
    return Features(edge.T, torch.stack([log_overlap[-2], time[1]], 1), closing.edges, (closure / share).T)


def describe_attributes(problem: Problem, values: Tensor) -> Tensor:
    """(E, 3 C), from `values` (E, C): whether each is known, its size over its graph's median, and that median."""
    unit = torch.stack([_median(column.abs(), problem) for column in values.T], 1)
    known = ~(values / unit).isnan()
    return torch.cat([known, (4 * values / unit).asinh().nan_to_num(0) - 2 * known, unit.log().nan_to_num(0) / 3], 1)


def describe_motion(problem: Problem) -> Tensor:
    """(E, MOTION_WIDTH): the measured turn and shift, axis by axis. Unlike all else here, they depend on the frames."""
    graph, group = problem.graph, problem.graph.group
    turn, shift = graph.rot.new_zeros(2, 3, graph.num_edges)
    turn[: group.dof] = group.log(graph.rot).abs()
    if problem.translation is not None:
        forth = problem.translation.T / _median(problem.translation.norm(dim=1), problem)
        shift[: group.dim] = (forth.abs() + group.rotate(group.inv(graph.rot), forth).abs()).nan_to_num(0) / 2
    angle = turn.norm(dim=0, keepdim=True)
    return (torch.cat([angle, turn, shift]) + _SMALL_MOTION).log().T + 1
