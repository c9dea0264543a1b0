"""The search for the right basin: weigh the edges, start from a tree, search locally, and restart while in doubt.

| stage | kind | module |
|---|---|---|
| cycles | evidence: short cycles that close | cycles.py |
| reliability | evidence: triangle overlap, capture order, translations | reliability.py |
| odometry, failure rates | evidence: classes of edges that rarely fail | votes.py |
| tree | the first start | starts.py |
| contraction, cluster moves | moves that raise the score of score.py | local_search.py runs them |
| spectral | further starts | starts.py; effort.py says when, and selection.py which wins |
| readmission | accepts rejected edges that only show uneven noise | readmission.py |
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..linalg.segments import take
from ..progress import announce
from . import tuning
from .ambiguity import check_correlated
from .cluster_moves import Ambiguity
from .contraction import rigid_parts
from .cycles import weigh_cycles
from .diagnostics import diagnose, uneven_noise_scale
from .effort import Plan, deserves_start
from .local_search import Candidate, improve
from .problem import Estimate, Problem
from .readmission import readmit_near_outliers
from .refine import refine, refit_noise
from .reliability import assess
from .selection import keep_better, on_whole_batch
from .starts import from_rotations, from_spectrum, from_tree
from .votes import failure_rate_factor, odometry_odds, prior_votes

STAGES = (
    "cycles",
    "reliability",
    "odometry",
    "failure rates",
    "spectral",
    "contraction",
    "cluster moves",
    "readmission",
)
"""What `search` can leave out, for ablations and tests."""


def search(problem: Problem, plan: Plan, initial: tuple[Tensor, Tensor] | None) -> tuple[Candidate, Tensor]:
    """The best candidate for `problem`, and (G) the highest order ℓ that was used.

    Args:
        plan: How far to go.
        initial: Spinors (C, N) and a mask (N) of the known ones, to start from in place of a spanning tree.
    """
    skip = plan.skip
    announce("weighing cycles")
    cycles = weigh_cycles(problem, enabled="cycles" not in skip)
    if "reliability" not in skip:
        problem = assess(problem, cycles)
    odometry = torch.ones_like(cycles.log_odds) if "odometry" in skip else odometry_odds(problem)
    vote_weight = prior_votes(problem, odometry)

    if initial is None:
        start = _refine_start(from_tree(problem, cycles.log_odds, vote_weight, cycles.noise, cycles.informative))
    else:
        start = _refine_start(from_rotations(problem, *initial))
    if "failure rates" not in skip:
        vote_weight = vote_weight * failure_rate_factor(
            problem, start.inlier_probability < 0.5, rigid_parts(start).firm, odometry
        )
    candidate, highest = _try_further_starts(improve(start, vote_weight, plan), cycles.log_odds, plan)
    return _conclude(candidate, plan), highest


def _try_further_starts(candidate: Candidate, log_odds: Tensor, plan: Plan) -> tuple[Candidate, Tensor]:
    """The best of `candidate` and the spectral starts, and (G) the highest order tried.

    `log_odds` (E) say how likely each edge is an inlier, from its cycles.
    """
    gained = torch.ones_like(candidate.diagnostics.significant)
    highest = gained.long()
    for order in plan.orders:
        chosen = deserves_start(plan, order, candidate.estimate, candidate.diagnostics, gained)
        if not chosen.any():
            break
        announce(f"a spectral start at order {order}")
        part, edges = candidate.estimate.problem.select_graphs(chosen)
        restarted = improve(
            _refine_start(from_spectrum(part, order, log_odds[edges])), candidate.vote_weight[edges], plan
        )
        candidate, gained = keep_better(candidate, on_whole_batch(restarted, chosen, candidate), chosen)
        highest[chosen] = order
    return candidate, highest


def search_without(candidate: Candidate, wrong: Tensor, plan: Plan) -> Candidate:
    """Search on from `candidate`, with the `wrong` edges (E) ruled out, in the graphs where it accepted any of them."""
    old = candidate.estimate
    problem, affected = replace(old.problem, ruled_out=wrong), old.problem.any_edge(wrong & old.inlier)
    if not affected.any():
        return replace(candidate, estimate=replace(old, problem=problem))
    start = refine(replace(old, problem=replace(problem, uneven=None)), 2)
    new = _conclude(improve(start, candidate.vote_weight * torch.where(wrong, tuning.RULED_OUT, 1), plan), plan)
    none = torch.zeros_like(wrong)
    after, before = (none if x.problem.uneven is None else x.problem.uneven for x in (new.estimate, old))
    problem = replace(problem, uneven=torch.where(take(affected, problem.graph.edge_batch), after, before))
    estimate = replace(new.estimate.where(affected, old), problem=problem)
    return Candidate(
        estimate, new.diagnostics.where(affected, problem.graph.batch, candidate.diagnostics), new.vote_weight
    )


def _conclude(candidate: Candidate, plan: Plan) -> Candidate:
    """`candidate` with its last diagnostics, and with near outliers readmitted unless the `plan` skips that."""
    candidate = replace(
        candidate, diagnostics=check_correlated(candidate.estimate, candidate.diagnostics, candidate.vote_weight)
    )
    return candidate if "readmission" in plan.skip else _with_readmitted(candidate)


def _refine_start(start: Estimate) -> Estimate:
    """`start` after a few steps of reweighted least squares, with the noise fitted between them."""
    return refine(refit_noise(refine(start, 2))[0], 1)


def _with_readmitted(candidate: Candidate) -> Candidate:
    """`candidate` after `readmit_near_outliers`, with new diagnostics for the graphs that this changed."""
    estimate, readmitting = readmit_near_outliers(candidate.estimate)
    if not readmitting.any():
        return candidate
    problem, redundancy = estimate.problem, refit_noise(estimate)[1]
    rejects = take(problem.any_edge(~estimate.inlier), problem.graph.batch)  # Only those propose alternatives.
    alternative_angle, disputed = (
        candidate.diagnostics.alternative_angle * rejects,
        candidate.diagnostics.disputed & rejects,
    )
    diagnostics = diagnose(
        estimate, redundancy, Ambiguity.none(estimate)._replace(alternative_angle=alternative_angle, disputed=disputed)
    )
    significant = diagnostics.significant | candidate.diagnostics.significant
    diagnostics = replace(diagnostics, sigma=uneven_noise_scale(estimate, redundancy), significant=significant)
    return Candidate(
        estimate, diagnostics.where(readmitting, problem.graph.batch, candidate.diagnostics), candidate.vote_weight
    )
