"""One solve from end to end: merge what is known, search, test the translations, converge, and report."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..checks import Listing
from ..linalg.compiled import compiled_kernels
from ..linalg.segments import segment_any, take
from ..losses import LossLike
from ..progress import announce
from . import tuning
from .effort import Plan
from .fit import Fit, calibrate
from .gravity import complete_gravity, weigh_by_gravity
from .implicit import attach_gradient
from .knowledge import Knowledge, Known
from .merge import Merged, merge
from .polish import polish
from .positions import check_translations
from .problem import MEASURED, PRIOR, Estimate, Problem
from .refine import refit
from .report import Outcome, judge_edges, noise_scale, report
from .search import Answer, search, search_without
from .shift import Doubt
from .solution import Solution
from .starts import from_relaxation, from_rotations, residual_noise
from .verdict import judge


@dataclass(frozen=True)
class Options:
    """See `solve`. Tensors are checked, and spinors where they are rotations."""

    loss: LossLike = "auto"
    plan: Plan = field(default_factory=Plan)
    tolerance: float | None = None
    initial: tuple[Tensor, Tensor] | None = None  # Rotations, and which of them are known.


def _least_squares(merged: Merged, options: Options) -> Outcome:
    """In place of the search, for the quadratic loss."""
    problem = merged.searched
    start = from_relaxation(problem) if options.initial is None else from_rotations(problem, *options.initial).rotations
    rotations, _ = polish(problem, start, lambda misfit: 1 / problem.relative_variance, 1e-4)
    estimate, redundancy = refit(Estimate(problem, rotations, residual_noise(problem, rotations)), robust=False)
    verdict = judge(estimate, redundancy, Doubt.none(estimate))
    answer = Answer(estimate, verdict, torch.ones_like(redundancy))
    return Outcome(answer, torch.ones_like(verdict.plausible).long(), calibrate(merged.problem, estimate, robust=False))


def _search_once(
    whole: Problem, merged: Merged, options: Options, gravity: Known | None, prior_variance: Tensor | None
) -> Outcome:
    problem = merged.searched
    if gravity is not None or prior_variance is not None:
        plausibility = None if gravity is None else merged.from_origin(weigh_by_gravity(whole, gravity), 1)
        problem = replace(problem, plausibility=plausibility, prior_variance=prior_variance)
    answer, order = search(problem, options.plan, options.initial)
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


def _search(whole: Problem, merged: Merged, gravity: Known | None, options: Options) -> Outcome:
    """Search; and once more if the answer shows that the priors are noisy, or where down is for further nodes."""
    found = _search_once(whole, merged, options, gravity, None)
    inferred, prior_variance = _inferred_gravity(whole, merged, gravity, found), _noisier_priors(found.fit)
    if inferred is None and prior_variance is None:
        return found
    return _search_once(whole, merged, options, inferred or gravity, prior_variance)


def _with_translations(whole: Problem, merged: Merged, found: Outcome, options: Options) -> Outcome:
    """Rule out the edges whose translation is wrong, and search on without them."""
    announce("testing translations")
    rotations, (inlier, _) = merged.expand(found.fit.rotations), judge_edges(whole, merged, found, options.loss)
    votes = merged.to_origin(found.answer.vote_weight, MEASURED, torch.ones_like(whole.graph.weight))
    placement = check_translations(whole, rotations, inlier, votes, noise_scale(found).nan_to_num(0))
    # Where wrong edges agree, positions are less sure than rotations, and reliability has weighed the translations.
    wrong = placement.misplaced & ~take(found.fit.problem.correlated, whole.graph.edge_batch)
    if wrong.any():
        answer = search_without(found.answer, merged.from_origin(wrong, False), options.plan)
        found = Outcome(answer, found.order, calibrate(merged.problem, answer.estimate, robust=True))
    return found._replace(placement=placement)


def _converge(fit: Fit, options: Options, differentiate: bool) -> tuple[Fit, Tensor]:
    """The fit at a stationary point of the chosen loss, and (G) whether it got there."""
    announce("the final fit")
    graph = fit.problem.graph
    tolerance = max(options.tolerance or (1e-12 if differentiate else 1e-6), 100 * torch.finfo(graph.rot.dtype).eps)
    exact = differentiate or options.tolerance is not None or options.loss == "quadratic"
    enough = None if exact else tuning.ENOUGH * fit.noise[MEASURED].widened().variance.sqrt()
    rotations, settled = polish(fit.problem, fit.rotations, fit.weigh(options.loss), tolerance, enough)
    return replace(fit, rotations=rotations), ~segment_any(~settled, graph.component_batch, graph.num_graphs)


def _with_gradient(fit: Fit, live: Problem, loss: LossLike) -> Tensor:
    """The fit's rotations as a function of the inputs of `live`, which is its problem before it was detached."""
    twin = replace(fit, problem=replace(fit.problem, graph=live.graph, anisotropy=live.anisotropy))
    return attach_gradient(twin.problem, twin.weigh(loss), fit.problem, fit.weigh(loss), fit.rotations)


def solve_listing(
    listing: Listing, problem: Problem, knowledge: Knowledge, options: Options, dtype: torch.dtype
) -> Solution:
    """Solve `problem`, which has the edges of `listing.graph`, and report in the user's order of edges and `dtype`."""
    live = merge(problem, knowledge)
    inputs = live.problem.graph.rot, live.problem.graph.weight, live.problem.graph.kappa, live.problem.anisotropy
    differentiate = torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in inputs)
    with torch.no_grad(), compiled_kernels(problem.backend, problem.graph.rot.device):
        merged = replace(live, problem=live.problem.detach(), offset=live.offset.detach())
        whole = merged.problem if knowledge.is_empty else problem.detach()
        if options.initial is not None:
            options = replace(options, initial=merged.reduce(*options.initial))
        if options.loss == "quadratic":
            found = _least_squares(merged, options)
        else:
            found = _search(whole, merged, knowledge.gravity, options)
            if whole.translation is not None:
                found = _with_translations(whole, merged, found, options)
        fit, settled = _converge(found.fit, options, differentiate)
    rotations = _with_gradient(fit, live.problem, options.loss) if differentiate else fit.rotations
    rotations = replace(merged, offset=live.offset).fix_gauge(rotations)
    found = found._replace(fit=fit, settled=settled)
    with compiled_kernels(problem.backend, problem.graph.rot.device):
        return report(listing, problem, merged, found, rotations, options.loss).to(dtype)
