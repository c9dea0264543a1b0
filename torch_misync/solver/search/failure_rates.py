"""Classes of edges that rarely fail, and so deserve more votes."""

import torch
from torch import Tensor

from ...fit import Estimate
from ...linalg.segments import segment_sum, take
from ...model import Problem

_CLASSES = 8  # Per property, for the failure rates.
_PRIOR_FAILURES = 3  # Every class starts with these at the graph's rate, so that chance does little for a small one.
_RARER_FAILURES = 1.5  # A class must fail this many times less often than the graph to gain votes.


def _classes(problem: Problem, odometry: Tensor) -> list[Tensor]:
    """Labels (E) from 0, for each way to class the edges: by their `odometry` odds (E), precision, and gap in time."""
    middle = _CLASSES // 2
    classes = [(odometry.log() / 2).floor() + middle]
    if problem.graph.kappa is not None:
        classes.append((problem.relative_variance.log2() / 2).round() + middle)
    if problem.time_gap is not None:
        classes.append(problem.time_gap.log2().ceil())
    return [label.clamp(0, _CLASSES - 1).long() for label in classes]


def failure_rate_factor(estimate: Estimate, odometry: Tensor) -> Tensor:
    """(E), at least 1: how many times less often an edge's classes fail than the graph's edges at large.

    This is how odometry, unmarked, comes to outvote a run of false loop closures. An edge fails if `estimate` rejects
    it, and passes if it lies on a cycle of accepted ones. `odometry` (E) are the odds of being that.
    """
    problem, graph, rejected = estimate.problem, estimate.problem.graph, estimate.inlier_probability < 0.5
    counts = torch.stack([rejected, rejected | estimate.rigid_parts.firm]).to(graph.rot.dtype)
    failed, tested = problem.per_graph(counts)
    rate = take((failed + 1) / (tested + 2), graph.edge_batch)
    record = torch.ones_like(rate)
    for label in _classes(problem, odometry):
        label = graph.edge_batch * _CLASSES + label
        failed, tested = take(segment_sum(counts, label, graph.num_graphs * _CLASSES), label)
        ratio = (rate * tested + _PRIOR_FAILURES) / (failed + _PRIOR_FAILURES)
        record *= (ratio / _RARER_FAILURES).clamp(min=1)
    return record
