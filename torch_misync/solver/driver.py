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
from .cluster_moves import Ambiguity
from .diagnostics import diagnose
from .effort import Plan
from .fit import Fit, calibrate
from .implicit import attach_gradient
from .knowledge import Knowledge
from .local_search import Candidate
from .merge import Merged, merge
from .node_evidence import search_with_node_evidence
from .polish import polish
from .positions import check_translations
from .problem import MEASURED, Estimate, Problem
from .refine import refit_noise
from .report import SolverState, judge_edges, noise_scale, report
from .search import search_without
from .solution import Solution
from .starts import from_relaxation, from_rotations, residual_noise


@dataclass(frozen=True)
class Options:
    """The checked options of `solve`. Rotations are spinors."""

    loss: LossLike = "auto"
    plan: Plan = field(default_factory=Plan)
    tolerance: float | None = None
    initial: tuple[Tensor, Tensor] | None = None  # Rotations, and which of them are known.


def _least_squares(merged: Merged, options: Options) -> SolverState:
    """The quadratic loss's stand-in for the search: a spectral start on the `merged` problem, then least squares."""
    problem = merged.searched
    start = from_relaxation(problem) if options.initial is None else from_rotations(problem, *options.initial).rotations
    rotations, _ = polish(problem, start, lambda misfit: 1 / problem.relative_variance, 1e-4)
    estimate, redundancy = refit_noise(Estimate(problem, rotations, residual_noise(problem, rotations)), robust=False)
    diagnostics = diagnose(estimate, redundancy, Ambiguity.none(estimate))
    candidate = Candidate(estimate, diagnostics, torch.ones_like(redundancy))
    return SolverState(
        candidate, torch.ones_like(diagnostics.significant).long(), calibrate(merged.problem, estimate, robust=False)
    )


def _with_translations(original: Problem, merged: Merged, found: SolverState, options: Options) -> SolverState:
    """`found` with its translations tested, and searched further without the edges that fail.

    `original` is the problem before it was `merged`.
    """
    announce("testing translations")
    rotations, (inlier, _) = merged.expand(found.fit.rotations), judge_edges(original, merged, found, options.loss)
    votes = merged.to_origin(found.candidate.vote_weight, MEASURED, torch.ones_like(original.graph.weight))
    placement = check_translations(original, rotations, inlier, votes, noise_scale(found).nan_to_num(0))
    # Where wrong edges agree, positions are less sure than rotations, and reliability has weighed the translations.
    wrong = placement.misplaced & ~take(found.fit.problem.correlated, original.graph.edge_batch)
    if wrong.any():
        candidate = search_without(found.candidate, merged.from_origin(wrong, False), options.plan)
        found = SolverState(candidate, found.order, calibrate(merged.problem, candidate.estimate, robust=True))
    return found._replace(placement=placement)


def _converge(fit: Fit, options: Options, differentiate: bool) -> tuple[Fit, Tensor]:
    """`fit` at a stationary point of the chosen loss, and (G) whether it got there.

    The tolerance is tight if the result is to be `differentiate`d.
    """
    announce("the final fit")
    graph = fit.problem.graph
    tolerance = max(options.tolerance or (1e-12 if differentiate else 1e-6), 100 * torch.finfo(graph.rot.dtype).eps)
    exact = differentiate or options.tolerance is not None or options.loss == "quadratic"
    enough = None if exact else tuning.COARSE_TOLERANCE * fit.noise[MEASURED].widened().variance.sqrt()
    rotations, settled = polish(fit.problem, fit.rotations, fit.weigh(options.loss), tolerance, enough)
    return replace(fit, rotations=rotations), ~segment_any(~settled, graph.component_batch, graph.num_graphs)


def _with_gradient(fit: Fit, tracked: Problem, loss: LossLike) -> Tensor:
    """The spinors (C, N) of `fit`, as a function of the inputs of `tracked`: its problem before it was detached."""
    twin = replace(fit, problem=replace(fit.problem, graph=tracked.graph, anisotropy=tracked.anisotropy))
    return attach_gradient(twin.problem, twin.weigh(loss), fit.problem, fit.weigh(loss), fit.rotations)


def _find_basin(original: Problem, merged: Merged, options: Options) -> SolverState:
    """All that comes before the final fit. `original` is the problem before it was `merged`."""
    if options.initial is not None:
        options = replace(options, initial=merged.reduce(*options.initial))
    if options.loss == "quadratic":
        return _least_squares(merged, options)
    found = search_with_node_evidence(original, merged, options.plan, options.initial)
    return found if original.translation is None else _with_translations(original, merged, found, options)


def _needs_gradient(problem: Problem) -> bool:
    """Whether autograd follows any input of the final fit."""
    inputs = problem.graph.rot, problem.graph.weight, problem.graph.kappa, problem.anisotropy
    return torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in inputs)


def solve_listing(listing: Listing, problem: Problem, knowledge: Knowledge, options: Options) -> Solution:
    """Solve `problem`, which has the edges of `listing.graph`, under what is known of its nodes.

    The result is in float64, on the edges as the user listed them. Only the final fit is differentiated.
    """
    tracked, device = merge(problem, knowledge), problem.graph.rot.device
    differentiate = _needs_gradient(tracked.problem)
    with torch.no_grad(), compiled_kernels(problem.backend, device):
        merged = replace(tracked, problem=tracked.problem.detach(), offset=tracked.offset.detach())
        found = _find_basin(merged.problem if knowledge.is_empty else problem.detach(), merged, options)
        fit, settled = _converge(found.fit, options, differentiate)
    rotations = _with_gradient(fit, tracked.problem, options.loss) if differentiate else fit.rotations
    rotations = replace(merged, offset=tracked.offset).fix_gauge(rotations)
    with compiled_kernels(problem.backend, device):
        return report(listing, problem, merged, found._replace(fit=fit, settled=settled), rotations, options.loss)
