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

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..linalg.segments import per_item, take
from ..progress import announce
from . import tuning
from .cycles import weigh_cycles
from .doubts import doubt_correlated
from .effort import Plan, deserves_start
from .problem import Estimate, Problem
from .refine import refine, refit
from .rejoin import rejoin, rigid_parts
from .reliability import assess
from .score import inlier_score, score_change
from .shift import Doubt, shift_clusters
from .slip import absorb_slips
from .starts import from_rotations, from_spectrum, from_tree
from .verdict import Verdict, disagreement, judge, uneven_noise_scale
from .votes import odometry_odds, prior_votes, track_record

STAGES = ("cycles", "reliability", "odometry", "track record", "spectral", "rejoin", "shift", "slip")
"""What `search` can leave out, for ablations and tests."""


@dataclass(frozen=True)
class Answer:
    estimate: Estimate
    verdict: Verdict
    vote_weight: Tensor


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
    answer, highest = _try_further_starts(_improve(start, vote_weight, plan), cycles.odds, plan)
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
        rival = _improve(_tidy(from_spectrum(part, order, odds[edges])), answer.vote_weight[edges], plan)
        (answer, gained), highest[chosen] = _keep_better(answer, rival, chosen), order
    return answer, highest


def search_without(answer: Answer, wrong: Tensor, plan: Plan) -> Answer:
    """Search on from `answer`, with the `wrong` edges (E) ruled out, in the graphs where it accepted any of them."""
    old = answer.estimate
    problem, affected = replace(old.problem, ruled_out=wrong), old.problem.any_edge(wrong & old.inlier)
    if not affected.any():
        return replace(answer, estimate=replace(old, problem=problem))
    start = refine(replace(old, problem=replace(problem, uneven=None)), 2)
    new = _conclude(_improve(start, answer.vote_weight * torch.where(wrong, tuning.RULED_OUT, 1), plan), plan)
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


def _improve(estimate: Estimate, vote_weight: Tensor, plan: Plan) -> Answer:
    """Make moves and fit the noise. Where it then proves much narrower, the moves were half blind, and run again.

    So they do where it proves far wider on a path: it has then taken in long cycles that are not yet closed.
    """
    going, doubt = torch.ones_like(estimate.noise.odds, dtype=torch.bool), Doubt.none(estimate)
    for _ in range(tuning.PASSES):
        moved, doubt = _make_moves(estimate, doubt, going, vote_weight, plan)
        fitted, redundancy = refit(moved)
        estimate = fitted.where(going, moved)
        change = (estimate.noise.variance / moved.noise.variance).sqrt()
        going = going & ((change < 1 / tuning.NARROWER) | (estimate.problem.thin & (change > tuning.WIDER)))
        if not going.any():
            break
        estimate = refine(estimate, 2).where(going, estimate)
    return Answer(estimate, judge(estimate, redundancy, doubt), vote_weight)


def _make_moves(
    estimate: Estimate, doubt: Doubt, going: Tensor, vote_weight: Tensor, plan: Plan
) -> tuple[Estimate, Doubt]:
    """Alternate the moves in the graphs that are `going`, while that raises their score."""
    problem, going = estimate.problem, going.clone()
    rejoining = going & ("rejoin" not in plan.skip)
    for taken in range(plan.rounds):
        announce(f"moving nodes, round {taken + 1}")
        trial, rejoining = _rejoin_while_it_helps(estimate, vote_weight, rejoining & going, plan)
        if "shift" not in plan.skip:
            trial, found = shift_clusters(trial, vote_weight)
            doubt = Doubt(*(torch.where(per_item(going, problem.graph.batch), *pair) for pair in zip(found, doubt)))
        if trial is estimate:
            break
        going &= problem.per_graph(vote_weight * score_change(trial, estimate)) > 0
        if not going.any():
            break
        trial = _settle(trial, estimate)
        change = score_change(trial, estimate)
        estimate = trial.where(going, estimate)
        satisfied, progress = problem.per_graph(inlier_score(estimate)), _progress(problem, change)
        going &= progress > _least_progress(satisfied)
        if not going.any():
            break
        changed = going & (progress > tuning.REFIT_SHARE * satisfied)
        if changed.any():
            estimate = refit(estimate)[0].where(changed, estimate)
    return estimate, doubt


def _rejoin_while_it_helps(
    estimate: Estimate, vote_weight: Tensor, wanted: Tensor, plan: Plan
) -> tuple[Estimate, Tensor]:
    """`rejoin` the `wanted` graphs (G). Also gives those in which it is worth another try; on a path it always is."""
    if not wanted.any():
        return estimate, wanted
    problem, trial = estimate.problem, rejoin(estimate, vote_weight).where(wanted, estimate)
    helped = _progress(problem, score_change(trial, estimate)) > _least_progress(
        problem.per_graph(inlier_score(estimate))
    )
    return trial, wanted & (helped | problem.thin | (plan.effort == "thorough"))


def _settle(trial: Estimate, before: Estimate) -> Estimate:
    """Refine after a move: by two steps, or by one where only a few nodes of a well-knit graph have moved."""
    problem, refined = trial.problem, refine(trial, 1)
    slight = _progress(problem, score_change(trial, before)) < tuning.REFIT_SHARE * problem.per_graph(
        inlier_score(before)
    )
    slight &= ~problem.thin & ~problem.correlated
    return refined if slight.all() else refined.where(slight, refine(refined, 1))


def _least_progress(satisfied: Tensor) -> Tensor:
    return tuning.LEAST_PROGRESS + tuning.LEAST_PROGRESS_SHARE * satisfied


def _progress(problem: Problem, change: Tensor) -> Tensor:
    """(G): how many more edges are satisfied. Where wrong edges agree, losing a bundle of them is progress too."""
    return problem.per_graph(torch.where(take(problem.correlated, problem.graph.edge_batch), change.abs(), change))


def _keep_better(answer: Answer, rival: Answer, chosen: Tensor) -> tuple[Answer, Tensor]:
    """The better answer for each `chosen` graph, the only ones in `rival`; and (G) where that is a clear gain.

    Where the two draw and differ, there is doubt.
    The score decides, unless one answer is no better than chance. Then the noise models differ too much for a
    common score, and the evidence decides.
    """
    problem, mine = answer.estimate.problem, answer.estimate
    batch = problem.graph.batch
    nodes = take(chosen, batch)
    rotations = mine.rotations.masked_scatter(nodes, rival.estimate.rotations)
    theirs = Estimate(problem, rotations, mine.noise.scatter(chosen, rival.estimate.noise))
    verdict = answer.verdict.scatter(chosen, nodes, rival.verdict)

    likelier = verdict.evidence > answer.verdict.evidence
    noise = theirs.noise.where(likelier, mine.noise)
    votes = answer.vote_weight * score_change(replace(theirs, noise=noise), replace(mine, noise=noise))
    lead, at_stake = problem.per_graph(torch.stack([votes, votes.abs()]))
    wins = chosen & torch.where(verdict.plausible & answer.verdict.plausible, lead > 0, likelier)
    draw = chosen & (lead.abs() <= tuning.DRAW * at_stake)

    verdict = verdict.where(wins, batch, answer.verdict)
    undecided = disagreement(mine, theirs, noise) & take(draw, batch)
    verdict = replace(verdict, rival_angle=verdict.rival_angle.masked_fill(undecided, torch.pi))
    return Answer(theirs.where(wins, mine), verdict, answer.vote_weight), wins & ~draw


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
