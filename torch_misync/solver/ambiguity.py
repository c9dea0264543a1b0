"""Further tests of ambiguity, for graphs whose outliers agree with each other."""

from dataclasses import replace

import torch
from torch import Tensor

from ..linalg.segments import per_item, segment_sum, take
from ..linalg.topology import components
from . import tuning
from .cluster_moves import move_clusters
from .diagnostics import Diagnostics, outside_main_part
from .problem import Estimate, Reliability
from .refine import least_squares_step


def _drifting(estimate: Estimate) -> Tensor:
    """(N): the nodes of `estimate` that a more lenient fit would turn far against the others.

    A chain of slightly biased edges drifts, and the longer edges that show it look like near misses.
    """
    graph, group, lenient = estimate.problem.graph, estimate.group, estimate
    for _ in range(tuning.LENIENT_STEPS):
        weight = estimate.problem.fit_weight / (1 + lenient.misfit / tuning.LENIENT_SIGMA**2).square()
        lenient = least_squares_step(lenient, weight)[0]
    turn = group.log(group.mul(lenient.rotations, group.inv(estimate.rotations)))
    pull = torch.ones_like(turn[0])
    # Weiszfeld's iteration takes off each component's median turn, which is gauge.
    for _ in range(tuning.MEDIAN_STEPS):
        total = segment_sum(torch.cat([pull[None], turn * pull]), graph.component, graph.num_components)
        turn = turn - per_item(total[1:] / total[0], graph.component)
        pull = (turn.square().sum(0) + 1e-6).rsqrt()
    return turn.square().sum(0) > tuning.DRIFT_ANGLE**2


def _weakly_held(estimate: Estimate, reliability: Reliability) -> Tensor:
    """(N): the nodes that no chain of inliers that are `strong` by their `reliability` joins to the main part."""
    problem, holds = estimate.problem, estimate.inlier & reliability.strong
    if problem.trusted is not None:
        holds |= problem.trusted
    return outside_main_part(problem, components(problem.graph.index[:, holds], problem.graph.num_nodes)[0])


def _alternative_support(estimate: Estimate, reliability: Reliability, vote_weight: Tensor, vote: Tensor) -> Tensor:
    """(N): the best alternative's support, if `vote` (E) took the place of the reliability in `vote_weight` (E).

    It is a trial of the cluster move, whose rotations are discarded.
    """
    trusted, votes = estimate.problem.trusted, vote_weight / reliability.vote * vote
    votes = votes if trusted is None else torch.where(trusted, vote_weight, votes)
    return move_clusters(estimate, votes)[1].alternative_support


def _hinging_on_capture_order(estimate: Estimate, reliability: Reliability, vote_weight: Tensor) -> Tensor:
    """(N): the nodes that would move if the capture order were trusted not at all, or fully.

    Where the capture order played no part, a far weaker alternative is enough.
    """
    problem, (unordered, ordered) = estimate.problem, reliability.other_votes.T
    used, unused = (take(problem.any_edge(x != reliability.vote), problem.graph.batch) for x in (unordered, ordered))
    limit = torch.where(used, tuning.SUPPORT_IGNORING_TIME, tuning.SUPPORT_WITHOUT_TIME)
    doubtful = _alternative_support(estimate, reliability, vote_weight, unordered) > limit
    if unused.any():
        doubtful |= unused & (
            _alternative_support(estimate, reliability, vote_weight, ordered) > tuning.SUPPORT_TRUSTING_TIME
        )
    return doubtful


def check_correlated(estimate: Estimate, diagnostics: Diagnostics, vote_weight: Tensor) -> Diagnostics:
    """`diagnostics` with these tests applied to the correlated graphs of `estimate`, under `vote_weight` (E)."""
    problem = estimate.problem
    if problem.reliability is None or not problem.correlated.any():
        return diagnostics
    doubtful = _weakly_held(estimate, problem.reliability) | _drifting(estimate)
    doubtful |= _hinging_on_capture_order(estimate, problem.reliability, vote_weight)
    return replace(
        diagnostics, disputed=diagnostics.disputed | (doubtful & take(problem.correlated, problem.graph.batch))
    )
