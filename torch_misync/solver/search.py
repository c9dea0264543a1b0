"""The search for the right basin: a short pipeline, and more effort only for the graphs it leaves unresolved."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..linalg.segments import segment_mean, segment_sum, take
from ..linalg.topology import components
from .moves import approval, shift_clusters
from .noise import Noise
from .problem import Estimate, Problem
from .refine import graduate, refine, refit
from .rejoin import rejoin, rigid_parts
from .reliability import say
from .starts import Start, from_cycles, from_spectrum
from .verdict import ELSEWHERE, Verdict, judge, outside_main_part

STAGES = ("cycles", "kinship", "reliability", "rejoin", "shift", "thorough", "spectral", "graduate")
"""What `search` can leave out, for ablations."""

_ROUNDS = 16
# The most (edges + 4 nodes) × (block size)³ that an order above 1 may cost; ten times that while nothing fits.
_WORK = 2e7


@dataclass(frozen=True)
class Answer:
    estimate: Estimate
    verdict: Verdict
    say: Tensor


def settle(problem: Problem, start: Start, skip: frozenset[str], voice: Tensor | None = None) -> Answer:
    """From a start to a place that no move improves. The edges' say is found on the way unless `voice` gives it."""
    estimate = refine(refit(refine(Estimate(problem, start.rotations, start.noise), 2))[0], 1)
    parts = rigid_parts(estimate)
    if voice is None:
        voice = say(
            estimate, None if "reliability" in skip else parts.firm, None if "kinship" in skip else start.kinship
        )
    going = torch.ones_like(estimate.noise.odds, dtype=torch.bool)
    rival = torch.zeros_like(estimate.rotations[0])
    for _ in range(_ROUNDS):
        trial = estimate
        if "rejoin" not in skip:
            trial, moved = rejoin(estimate, parts, voice)
            trial = refine(trial, 2).where(moved, trial) if moved.any() else trial
        if "shift" not in skip:
            trial, rivals, disputed = shift_clusters(trial, voice)
            rivals = torch.maximum(rivals, 2 * ELSEWHERE * disputed)  # Enough for doubt, but not for more search.
            rival = torch.where(take(going, problem.graph.batch), rivals, rival)
        if trial is estimate:
            break
        trial = refine(trial, 2)
        gain = problem.per_graph(voice * (approval(trial) - approval(estimate)))
        estimate = trial.where(going & (gain > 0), estimate)
        total = problem.per_graph(approval(estimate))
        going &= gain > 0.5 + 2e-4 * total
        if not going.any():
            break
        changed = going & (gain > 0.02 * total)
        if changed.any():
            estimate = refit(estimate)[0].where(changed, estimate)
        parts = rigid_parts(estimate)
    estimate, redundancy = refit(estimate)
    return Answer(estimate, judge(estimate, redundancy, rival), voice)


def _unresolved(answer: Answer) -> Tensor:
    problem, verdict = answer.estimate.problem, answer.verdict
    graph = problem.graph
    shares = torch.stack([verdict.rival > 3 * ELSEWHERE, verdict.loose & (problem.degree > 2)]).float()
    contested, loose = segment_mean(shares, graph.batch, graph.num_graphs)
    return ~verdict.plausible | ((contested > 0.08) | (loose > 0.25)) & problem.any_edge(answer.estimate.belief < 0.5)


def _challenge(answer: Answer, chosen: Tensor, rival: Answer) -> Answer:
    """Keep the better answer for each `chosen` graph. Where the two fit equally and differ, the nodes are contested."""
    problem, graph = answer.estimate.problem, answer.estimate.problem.graph
    nodes = take(chosen, graph.batch)
    other = Estimate(
        problem,
        answer.estimate.rotations.masked_scatter(nodes, rival.estimate.rotations),
        answer.estimate.noise.scatter(chosen, rival.estimate.noise),
    )
    verdict = answer.verdict.scatter(chosen, nodes, rival.verdict)
    # Both are scored under the noise of the one with more evidence.
    noise = other.noise.where(verdict.evidence > answer.verdict.evidence, answer.estimate.noise)
    mine, theirs = (approval(replace(estimate, noise=noise)) for estimate in (answer.estimate, other))
    lead = problem.per_graph(answer.say * (theirs - mine))
    wins = chosen & torch.where(
        verdict.plausible & answer.verdict.plausible, lead > 0, verdict.evidence > answer.verdict.evidence
    )
    verdict = verdict.where(wins, graph.batch, answer.verdict)
    close = chosen & (lead.abs() < 0.15 * problem.per_graph(answer.say * (theirs - mine).abs()) + 0.5)
    differs = _disagreement(answer.estimate, other, noise)
    verdict = replace(verdict, rival=verdict.rival.masked_fill(differs & take(close, graph.batch), torch.pi))
    return Answer(other.where(wins, answer.estimate), verdict, answer.say)


def _disagreement(a: Estimate, b: Estimate, noise: Noise) -> Tensor:
    """The nodes that two estimates place differently, beyond 10° and beyond the noise."""
    graph, group = a.problem.graph, noise.group
    change = group.misfit(group.residual(a.rotations, graph.index, group.between(b.rotations, graph.index)))
    same = change < take(25 * noise.variance, graph.edge_batch).clamp(min=ELSEWHERE**2)
    return outside_main_part(a.problem, components(graph.index[:, same], graph.num_nodes)[0])


def search(
    problem: Problem, lmax: int, start: Start | None = None, skip: frozenset[str] = frozenset()
) -> tuple[Answer, Tensor]:
    """The best answer found, and the highest order used on each graph."""
    graph = problem.graph
    answer = settle(problem, start or from_cycles(problem, 0 if "cycles" in skip else 1), skip)
    used = torch.ones_like(answer.verdict.plausible, dtype=torch.long)
    size = segment_sum(4 + problem.degree / 2, graph.batch, graph.num_graphs)
    odds = problem.prior.clone()
    for order in [0, *sorted({1, min(4, lmax), lmax})]:
        if ("spectral" if order else "thorough") in skip:
            continue
        chosen = _unresolved(answer)
        if order > 1:
            chosen &= size * graph.group.irrep_size(order) ** 3 <= torch.where(
                answer.verdict.plausible, _WORK, 10 * _WORK
            )
        if not chosen.any():
            break
        part, edges = problem.select_graphs(chosen)
        if order:
            fresh = from_spectrum(part, order, odds[edges])
            used[chosen] = order
            if "graduate" not in skip:
                fresh = fresh._replace(rotations=graduate(part, fresh.rotations, fresh.noise))
        else:
            fresh = from_cycles(part, 0 if "cycles" in skip else 2)
            odds[edges] = fresh.odds
        answer = _challenge(answer, chosen, settle(part, fresh, skip, answer.say[edges]))
    return answer, used
