"""The search under gravity and priors, whose worth is only known once there is an answer."""

from dataclasses import replace

import torch
from torch import Tensor

from ..linalg.segments import segment_any, take
from . import tuning
from .effort import Plan
from .fit import Fit, calibrate
from .gravity import complete_gravity, weigh_by_gravity
from .knowledge import Known
from .merge import Merged
from .problem import MEASURED, PRIOR, Problem
from .report import Outcome
from .search import search

Start = tuple[Tensor, Tensor] | None  # Spinors (C, N), and which of them are known (N).


def _search_once(
    whole: Problem, merged: Merged, plan: Plan, initial: Start, gravity: Known | None, prior_variance: Tensor | None
) -> Outcome:
    problem = merged.searched
    if gravity is not None or prior_variance is not None:
        plausibility = None if gravity is None else merged.from_origin(weigh_by_gravity(whole, gravity), 1)
        problem = replace(problem, plausibility=plausibility, prior_variance=prior_variance)
    answer, order = search(problem, plan, initial)
    return Outcome(answer, order, calibrate(merged.problem, answer.estimate, robust=True))


def _noisier_priors(fit: Fit) -> Tensor | None:
    """(G): the priors' variance over the measured edges', where it is far larger, and else 1; None if nowhere."""
    if PRIOR not in fit.noise:
        return None
    ratio = fit.noise[PRIOR].variance / fit.noise[MEASURED].variance
    noisier = (ratio > tuning.NOISIER_PRIORS**2) & fit.problem.any_edge(fit.problem.is_kind(PRIOR))
    return torch.where(noisier, ratio, 1) if noisier.any() else None


def _inferred_gravity(whole: Problem, merged: Merged, gravity: Known | None, found: Outcome) -> Known | None:
    """`gravity` with the answer's own on further nodes, in the graphs where that may settle a loose node; else None."""
    if gravity is None:
        return None
    graph, verdict = whole.graph, found.answer.verdict
    loose = take(verdict.loose | verdict.contested, merged.stand_in)
    has = torch.zeros_like(loose).index_fill_(0, gravity.nodes, True)
    sure = ~loose & ~has & take(segment_any(has & ~loose, graph.component, graph.num_components), graph.component)
    useful = whole.any_edge(((has & loose)[graph.index] & sure[graph.index].flip(0)).any(0))
    if not useful.any():
        return None
    return complete_gravity(gravity, merged.expand(found.fit.rotations), sure & take(useful, graph.batch))


def search_with_node_evidence(whole: Problem, merged: Merged, plan: Plan, initial: Start) -> Outcome:
    """Search; and once more if the answer shows that the priors are noisy, or where down is for further nodes."""
    gravity = merged.knowledge.gravity
    found = _search_once(whole, merged, plan, initial, gravity, None)
    inferred, prior_variance = _inferred_gravity(whole, merged, gravity, found), _noisier_priors(found.fit)
    if inferred is None and prior_variance is None:
        return found
    return _search_once(whole, merged, plan, initial, inferred or gravity, prior_variance)
