"""The search for the right basin: named starts, each improved by named moves, and one score to pick among them.

| stage | kind | module |
|---|---|---|
| cycles | evidence: short cycles that close | cycles.py |
| reliability | evidence: triangle overlap, capture order, translations | reliability.py |
| odometry, track record | evidence: classes of edges that rarely fail | votes.py |
| tree | the first start | starts.py |
| spectral | further starts, only for the graphs that deserve them | starts.py, effort.py |
| rejoin, shift | moves | rejoin.py, shift.py |
| slip | takes back edges that only show uneven noise | slip.py |
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..linalg.segments import take
from ..progress import announce
from . import tuning
from .cycles import weigh_cycles
from .doubts import doubt_correlated
from .effort import Plan, deserves_start
from .local_search import Answer, improve
from .problem import Estimate, Problem
from .refine import refine, refit
from .rejoin import rigid_parts
from .reliability import assess
from .selection import keep_better, on_whole_batch
from .shift import Doubt
from .slip import absorb_slips
from .starts import from_rotations, from_spectrum, from_tree
from .verdict import judge, uneven_noise_scale
from .votes import odometry_odds, prior_votes, track_record

STAGES = ("cycles", "reliability", "odometry", "track record", "spectral", "rejoin", "shift", "slip")
"""What `search` can leave out, for ablations and tests."""


def search(problem: Problem, plan: Plan, initial: tuple[Tensor, Tensor] | None) -> tuple[Answer, Tensor]:
    """The best answer found, and the highest order used on each graph. `initial` is as for `from_rotations`."""
    skip = plan.skip
    announce("weighing cycles")
    cycles = weigh_cycles(problem, enabled="cycles" not in skip)
    if "reliability" not in skip:
        problem = assess(problem, cycles)
    odometry = torch.ones_like(cycles.odds) if "odometry" in skip else odometry_odds(problem)
    vote_weight = prior_votes(problem, odometry)

    if initial is None:
        start = _tidy(from_tree(problem, cycles.odds, vote_weight, cycles.noise, cycles.informative))
    else:
        start = _tidy(from_rotations(problem, *initial))
    if "track record" not in skip:
        vote_weight = vote_weight * track_record(problem, start.belief < 0.5, rigid_parts(start).firm, odometry)
    answer, highest = _try_further_starts(improve(start, vote_weight, plan), cycles.odds, plan)
    return _conclude(answer, plan), highest


def _try_further_starts(answer: Answer, odds: Tensor, plan: Plan) -> tuple[Answer, Tensor]:
    """The best answer, and the highest order tried (G). `odds` (E) are the edges' log-odds from cycles."""
    gained = torch.ones_like(answer.verdict.plausible)
    highest = gained.long()
    for order in plan.orders:
        chosen = deserves_start(plan, order, answer.estimate, answer.verdict, gained)
        if not chosen.any():
            break
        announce(f"a spectral start at order {order}")
        part, edges = answer.estimate.problem.select_graphs(chosen)
        rival = improve(_tidy(from_spectrum(part, order, odds[edges])), answer.vote_weight[edges], plan)
        answer, gained = keep_better(answer, on_whole_batch(rival, chosen, answer), chosen)
        highest[chosen] = order
    return answer, highest


def search_without(answer: Answer, wrong: Tensor, plan: Plan) -> Answer:
    """Search on from `answer`, with the `wrong` edges (E) ruled out, in the graphs where it accepted any of them."""
    old = answer.estimate
    problem, affected = replace(old.problem, ruled_out=wrong), old.problem.any_edge(wrong & old.inlier)
    if not affected.any():
        return replace(answer, estimate=replace(old, problem=problem))
    start = refine(replace(old, problem=replace(problem, uneven=None)), 2)
    new = _conclude(improve(start, answer.vote_weight * torch.where(wrong, tuning.RULED_OUT, 1), plan), plan)
    none = torch.zeros_like(wrong)
    after, before = (none if x.problem.uneven is None else x.problem.uneven for x in (new.estimate, old))
    problem = replace(problem, uneven=torch.where(take(affected, problem.graph.edge_batch), after, before))
    estimate = replace(new.estimate.where(affected, old), problem=problem)
    return Answer(estimate, new.verdict.where(affected, problem.graph.batch, answer.verdict), new.vote_weight)


def _conclude(answer: Answer, plan: Plan) -> Answer:
    answer = replace(answer, verdict=doubt_correlated(answer.estimate, answer.verdict, answer.vote_weight))
    return answer if "slip" in plan.skip else _with_slips(answer)


def _tidy(start: Estimate) -> Estimate:
    """A few steps of least squares, with the noise fitted between them."""
    return refine(refit(refine(start, 2))[0], 1)


def _with_slips(answer: Answer) -> Answer:
    estimate, slipping = absorb_slips(answer.estimate)
    if not slipping.any():
        return answer
    problem, redundancy = estimate.problem, refit(estimate)[1]
    rejects = take(problem.any_edge(~estimate.inlier), problem.graph.batch)  # Without rejected edges, no rivals.
    rival_angle, disputed = answer.verdict.rival_angle * rejects, answer.verdict.disputed & rejects
    verdict = judge(estimate, redundancy, Doubt.none(estimate)._replace(rival_angle=rival_angle, disputed=disputed))
    plausible = verdict.plausible | answer.verdict.plausible
    verdict = replace(verdict, sigma=uneven_noise_scale(estimate, redundancy), plausible=plausible)
    return Answer(estimate, verdict.where(slipping, problem.graph.batch, answer.verdict), answer.vote_weight)
