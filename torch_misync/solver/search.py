"""The search for the right basin: named starts, each improved by named moves, and one score to pick among them.

| stage | kind | module |
|---|---|---|
| cycles | evidence: short cycles that close | cycles.py |
| reliability | evidence: triangle overlap, capture order, translations | reliability.py |
| odometry, track record | evidence: classes of edges that rarely fail | votes.py |
| tree | the first start | starts.py |
| spectral | further starts, only for the graphs that are left unresolved | starts.py |
| rejoin, shift | moves | rejoin.py, shift.py |
| slip | takes back edges that only show uneven noise | slip.py |
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..linalg.segments import segment_mean, take
from . import tuning
from .cycles import weigh_cycles
from .doubts import doubt_correlated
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


def search(
    problem: Problem, lmax: int, initial: tuple[Tensor, Tensor] | None, skip: frozenset[str]
) -> tuple[Answer, Tensor]:
    """The best answer found, and the highest order used on each graph. `initial` is as for `from_rotations`."""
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
    answer = _improve(start, vote_weight, skip)

    highest = torch.ones_like(cycles.informative, dtype=torch.long)
    for order in () if "spectral" in skip else sorted({1, min(tuning.MIDDLE_ORDER, lmax), lmax}):
        chosen = _unresolved(answer) & _affordable(answer, order)
        if not chosen.any():
            break
        part, edges = problem.select_graphs(chosen)
        rival = _improve(_tidy(from_spectrum(part, order, cycles.odds[edges])), vote_weight[edges], skip)
        answer, highest[chosen] = _keep_better(answer, rival, chosen), order
    return _conclude(answer, skip), highest


def search_without(answer: Answer, wrong: Tensor, skip: frozenset[str]) -> Answer:
    """Search on from `answer`, with the `wrong` edges (E) ruled out, in the graphs where it accepted any of them."""
    old = answer.estimate
    problem, affected = replace(old.problem, ruled_out=wrong), old.problem.any_edge(wrong & old.inlier)
    if not affected.any():
        return replace(answer, estimate=replace(old, problem=problem))
    start = refine(replace(old, problem=replace(problem, uneven=None)), 2)
    new = _conclude(_improve(start, answer.vote_weight * torch.where(wrong, tuning.RULED_OUT, 1), skip), skip)
    none = torch.zeros_like(wrong)
    after, before = (none if x.problem.uneven is None else x.problem.uneven for x in (new.estimate, old))
    problem = replace(problem, uneven=torch.where(take(affected, problem.graph.edge_batch), after, before))
    estimate = replace(new.estimate.where(affected, old), problem=problem)
    return Answer(estimate, new.verdict.where(affected, problem.graph.batch, answer.verdict), new.vote_weight)


def _conclude(answer: Answer, skip: frozenset[str]) -> Answer:
    answer = replace(answer, verdict=doubt_correlated(answer.estimate, answer.verdict, answer.vote_weight))
    return answer if "slip" in skip else _with_slips(answer)


def _tidy(start: Estimate) -> Estimate:
    """A few steps of least squares, with the noise fitted between them."""
    return refine(refit(refine(start, 2))[0], 1)


def _improve(estimate: Estimate, vote_weight: Tensor, skip: frozenset[str]) -> Answer:
    """Make moves and fit the noise. Where it then proves much narrower, the moves were half blind, and run again.

    So they do where it proves far wider on a path: it has then taken in long cycles that are not yet closed.
    """
    going, doubt = torch.ones_like(estimate.noise.odds, dtype=torch.bool), Doubt.none(estimate)
    for _ in range(tuning.PASSES):
        moved, doubt = _make_moves(estimate, doubt, going, vote_weight, skip)
        fitted, redundancy = refit(moved)
        estimate = fitted.where(going, moved)
        change = (estimate.noise.variance / moved.noise.variance).sqrt()
        going = going & ((change < 1 / tuning.NARROWER) | (estimate.problem.thin & (change > tuning.WIDER)))
        if not going.any():
            break
        estimate = refine(estimate, 2).where(going, estimate)
    return Answer(estimate, judge(estimate, redundancy, doubt), vote_weight)


def _make_moves(
    estimate: Estimate, doubt: Doubt, going: Tensor, vote_weight: Tensor, skip: frozenset[str]
) -> tuple[Estimate, Doubt]:
    """Alternate the moves in the graphs that are `going`, while that raises their score."""
    problem, going = estimate.problem, going.clone()
    for _ in range(tuning.ROUNDS):
        trial = estimate if "rejoin" in skip else rejoin(estimate, vote_weight)
        if "shift" not in skip:
            trial, found = shift_clusters(trial, vote_weight)
            doubt = Doubt(*(torch.where(take(going, problem.graph.batch), *pair) for pair in zip(found, doubt)))
        if trial is estimate:
            break
        going &= problem.per_graph(vote_weight * score_change(trial, estimate)) > 0
        trial = refine(trial, 2)
        change = score_change(trial, estimate)
        estimate = trial.where(going, estimate)
        satisfied = problem.per_graph(inlier_score(estimate))
        progress = _progress(problem, change)
        going &= progress > tuning.LEAST_PROGRESS + tuning.LEAST_PROGRESS_SHARE * satisfied
        if not going.any():
            break
        changed = going & (progress > tuning.REFIT_SHARE * satisfied)
        if changed.any():
            estimate = refit(estimate)[0].where(changed, estimate)
    return estimate, doubt


def _progress(problem: Problem, change: Tensor) -> Tensor:
    """(G): how many more edges are satisfied. Where wrong edges agree, losing a bundle of them is progress too."""
    return problem.per_graph(torch.where(take(problem.correlated, problem.graph.edge_batch), change.abs(), change))


def _unresolved(answer: Answer) -> Tensor:
    """(G): whether another start might find a better answer."""
    problem, verdict = answer.estimate.problem, answer.verdict
    marks = torch.stack([verdict.rival_angle > tuning.CONTESTED_ANGLE, verdict.loose & (problem.degree > 2)])
    contested, loose = segment_mean(marks.float(), problem.graph.batch, problem.graph.num_graphs)
    shaky = (contested > tuning.CONTESTED_SHARE) | (loose > tuning.LOOSE_SHARE)
    # Where wrong edges agree, the score limits the answer and the start does not.
    return ~verdict.plausible | (shaky & ~problem.correlated & problem.any_edge(answer.estimate.belief < 0.5))


def _affordable(answer: Answer, order: int) -> Tensor:
    graph, (nodes, edges) = answer.estimate.problem.graph, answer.estimate.problem.sizes
    limit = torch.where(answer.verdict.plausible, tuning.SPECTRAL_WORK, tuning.DESPERATE_WORK)
    return ((edges + 4 * nodes) * graph.group.irrep_size(order) ** 3 <= limit) | (order == 1)


def _keep_better(answer: Answer, rival: Answer, chosen: Tensor) -> Answer:
    """The better answer for each `chosen` graph, the only ones in `rival`. Where they draw and differ, there is doubt.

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
    return Answer(theirs.where(wins, mine), verdict, answer.vote_weight)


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
