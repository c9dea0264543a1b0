"""Further tests of ambiguity, for graphs whose outliers agree with each other."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...evidence.reliability import STEEP_POWER
from ...fit import Estimate, least_squares_step, move_clusters
from ...linalg.segments import per_item, segment_sum, take
from ...linalg.topology import components
from ..strategy import Strategy
from .diagnostics import Candidate, outside_main_part

# The first three bound an alternative's support over the present place's.
_SUPPORT_IGNORING_TIME = 120  # When the capture order was used, and is ignored on trial.
_SUPPORT_TRUSTING_TIME = 10  # When it is trusted fully on trial.
_SUPPORT_WITHOUT_TIME = 0.5**STEEP_POWER  # When it played no part: the support of edges half as reliable.
_LENIENT_SIGMA, _LENIENT_STEPS = math.radians(8), 5  # The scale and the steps of a fit that lets near misses pull.
_DRIFT_ANGLE = math.radians(6)  # A node that this fit turns further has drifted.
_MEDIAN_STEPS = 6  # For the median turn, which is needed to a fraction of that.


def _drifting(estimate: Estimate) -> Tensor:
    """(N): the nodes of `estimate` that a more lenient fit would turn far against the others.

    A chain of slightly biased edges drifts, and the longer edges that show it look like near misses.
    """
    graph, group, lenient = estimate.problem.graph, estimate.group, estimate
    for _ in range(_LENIENT_STEPS):
        weight = estimate.objective.weight / (1 + lenient.misfit / _LENIENT_SIGMA**2).square()
        lenient = least_squares_step(lenient, weight)[0]
    turn = group.log(group.mul(lenient.rotations, group.inv(estimate.rotations)))
    pull = torch.ones_like(turn[0])
    # Weiszfeld's iteration takes off each component's median turn, which is gauge.
    for _ in range(_MEDIAN_STEPS):
        total = segment_sum(torch.cat([pull[None], turn * pull]), graph.component, graph.num_components)
        turn = turn - per_item(total[1:] / total[0], graph.component)
        pull = (turn.square().sum(0) + 1e-6).rsqrt()
    return turn.square().sum(0) > _DRIFT_ANGLE**2


def _weakly_held(estimate: Estimate, strong: Tensor) -> Tensor:
    """(N): the nodes that no chain of inliers that are `strong` (E) joins to the main part."""
    problem, holds = estimate.problem, estimate.inlier & strong
    if problem.trusted is not None:
        holds |= problem.trusted
    return outside_main_part(problem, components(problem.graph.index[:, holds], problem.graph.num_nodes)[0])


def _alternative_support(estimate: Estimate, strategy: Strategy, factor: Tensor) -> Tensor:
    """(N): the best alternative's support in a trial of the cluster move, with a `factor` (E) on the votes."""
    trusted = estimate.problem.trusted
    votes = strategy.vote_weight * (factor if trusted is None else factor.masked_fill(trusted, 1))
    return move_clusters(estimate, votes, strategy.cross_checks)[1].alternative_support


def _hinging_on_capture_order(estimate: Estimate, strategy: Strategy) -> Tensor:
    """(N): the nodes that would move if the capture order were trusted not at all, or fully.

    Where the capture order played no part, a far weaker alternative is enough.
    """
    problem, (unordered, ordered) = estimate.problem, strategy.by_order
    used, unused = (take(problem.any_edge(x != 1), problem.graph.batch) for x in (unordered, ordered))
    limit = torch.where(used, _SUPPORT_IGNORING_TIME, _SUPPORT_WITHOUT_TIME)
    doubtful = _alternative_support(estimate, strategy, unordered) > limit
    if unused.any():
        doubtful |= unused & (_alternative_support(estimate, strategy, ordered) > _SUPPORT_TRUSTING_TIME)
    return doubtful


def cross_check(candidate: Candidate, strategy: Strategy) -> Candidate:
    """`candidate` with these tests applied where the `strategy` asks for them."""
    if not strategy.cross_checks.any():
        return candidate
    estimate, diagnostics = candidate
    doubtful = (
        _weakly_held(estimate, strategy.strong) | _drifting(estimate) | _hinging_on_capture_order(estimate, strategy)
    )
    doubtful &= take(strategy.cross_checks, estimate.problem.graph.batch)
    return Candidate(estimate, replace(diagnostics, disputed=diagnostics.disputed | doubtful))
