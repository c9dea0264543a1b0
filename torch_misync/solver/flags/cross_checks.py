"""Further tests of ambiguity, for graphs whose outliers agree with each other."""

import math

import torch
from torch import Tensor

from ...evidence.reliability import STEEP_POWER
from ...fit import Estimate, least_squares_step, move_clusters
from ...linalg.segments import per_item, segment_any, segment_sum, take
from ...linalg.topology import components
from ..strategy import Strategy
from .ambiguity import Ambiguity, leading_proposals
from .diagnostics import Candidate, outside_main_part

# The edges are read twice more: by their overlap alone, and with more trust in the order of capture. A place that leads
# by these factors under such a reading is a rival. Neighbouring views repeat a mistake, so overlap must lead by more.
_OVERLAP_LEAD, _ORDER_LEAD = 300, 5
_LEAD_WITHOUT_ORDER = 0.5**STEEP_POWER  # For overlap, where it was the only reading: that of edges half as reliable.
_LENIENT_SIGMA, _LENIENT_STEPS = math.radians(8), 5  # Of a fit that lets near misses pull, and of its median turn.
_DRIFT_ANGLE = math.radians(6)  # A node that this fit turns further has drifted.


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
    for _ in range(_LENIENT_STEPS):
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


def _under_reading(estimate: Estimate, strategy: Strategy, factor: Tensor, lead: Tensor) -> Ambiguity:
    """The rivals that a `factor` (E) on the votes gives the `lead` (N)."""
    graph, trusted = estimate.problem.graph, estimate.problem.trusted
    wary = strategy.cross_checks & segment_any(lead < 1, graph.batch, graph.num_graphs)  # Elsewhere a rival must win.
    votes = strategy.vote_weight * (factor if trusted is None else factor.masked_fill(trusted, 1))
    return leading_proposals(estimate, move_clusters(estimate, votes, wary)[1], lead)


def _other_readings(estimate: Estimate, strategy: Strategy, weak: Tensor) -> Ambiguity:
    """The rivals under the `strategy`'s readings. The order does not vouch for nodes that are `weak` (N)."""
    problem, (by_overlap, by_order) = estimate.problem, strategy.readings
    ordered, timed = (take(problem.any_edge(x != 1), problem.graph.batch) for x in (by_overlap, by_order))
    lead = torch.where(ordered & ~weak, _OVERLAP_LEAD, _LEAD_WITHOUT_ORDER).to(by_order)
    found = _under_reading(estimate, strategy, by_overlap, lead)
    if timed.any():
        lead = torch.where(timed, _ORDER_LEAD, torch.inf).to(by_order)
        found = found.joined(_under_reading(estimate, strategy, by_order, lead))
    return found


def cross_check(candidate: Candidate, strategy: Strategy) -> Candidate:
    """`candidate` with these tests applied where the `strategy` asks for them."""
    if not strategy.cross_checks.any():
        return candidate
    estimate, diagnostics = candidate
    weak = _weakly_held(estimate, strategy.strong)
    found = _other_readings(estimate, strategy, weak)
    found = found._replace(disputed=found.disputed | weak | _drifting(estimate))
    checked = take(strategy.cross_checks, estimate.problem.graph.batch)
    return Candidate(estimate, diagnostics.doubting(found.where(checked, Ambiguity.none(estimate))))
