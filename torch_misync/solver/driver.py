"""One solve from end to end. The numbers are those of the steps in docs/method.md."""

from dataclasses import replace

import torch
from torch import Tensor

from ..evidence import rate_edges
from ..fit import Estimate, Objective, least_squares, refit_noise, reweight, settle
from ..graph import Listing
from ..linalg.compiled import compiled_kernels
from ..linalg.segments import take
from ..model import MEASURED, Knowledge, Merged, Problem, merge
from ..progress import announce
from .flags.ambiguity import Ambiguity
from .flags.cross_checks import cross_check
from .flags.diagnostics import Candidate, diagnose
from .options import SolveOptions
from .positions.placement import check_translations
from .priors.calibration import calibrate
from .priors.revision import revised, weighed_by_nodes
from .report import Found, judge_edges, report
from .search.local import improve
from .search.readmission import readmit_near_outliers
from .search.restarts import restart
from .search.starts import first_start, least_squares_start
from .solution import Solution
from .strategy import Strategy, choose_strategy

_RULED_OUT = 1e-30  # The factor on a misplaced edge's vote.
_TOLERANCE = 1e-6  # In radians: far below any real noise.
_DIFFERENTIATED_TOLERANCE = 1e-12  # The implicit gradient needs a true stationary point.


def solve_problem(listing: Listing, problem: Problem, knowledge: Knowledge, options: SolveOptions) -> Solution:
    """Solve `problem`, which has the edges of `listing.graph`, under what is known of its nodes.

    The result is in float64, on the edges as the user listed them. Only the final fit is differentiated.
    """
    tracked, loss, device = merge(problem, knowledge), options.final_loss, problem.graph.rot.device
    differentiated = tracked.problem.needs_gradient
    tolerance = options.tolerance or (_DIFFERENTIATED_TOLERANCE if differentiated else _TOLERANCE)
    exact = differentiated or options.tolerance is not None or loss == "quadratic"
    with torch.no_grad(), compiled_kernels(problem.backend, device):
        merged = tracked.detach()
        found = _least_squares(merged) if loss == "quadratic" else _find_basin(merged, options)
        fit, settled = found.fit.converge(loss, tolerance, exact)  # 7
    rotations = replace(merged, offset=tracked.offset).fix_gauge(fit.with_gradient(tracked.problem, loss))
    with compiled_kernels(problem.backend, device):
        return report(listing, problem, merged, found._replace(fit=fit, settled=settled), rotations, loss)


def _find_basin(merged: Merged, options: SolveOptions) -> Found:
    """The search, once more if priors or gravity call for it, and the test of the translations."""
    found, strategy = _search(merged, weighed_by_nodes(merged, merged.knowledge.gravity), options)
    if (again := revised(merged, found.candidate.diagnostics, found.fit)) is not None:
        found, strategy = _search(merged, again, options)
    return found if merged.original.translation is None else _test_translations(merged, found, strategy)  # 6


def _search(merged: Merged, problem: Problem, options: SolveOptions) -> tuple[Found, Strategy]:
    """The best candidate for `problem`, which has the edges of `merged.searched`."""
    rating = rate_edges(problem, options.skip)  # 1
    start = settle(first_start(merged, problem, rating))  # 2
    strategy = choose_strategy(start, rating, options)
    candidate = improve(start, strategy)  # 3
    candidate, order = restart(candidate, strategy)  # 4
    candidate = _review(candidate, strategy)  # 5
    fit = calibrate(merged.problem, candidate.estimate, robust=True)
    return Found(candidate, order, strategy.vote_weight, fit), strategy


def _review(candidate: Candidate, strategy: Strategy) -> Candidate:
    """`candidate` with its last doubts, one hypothesis per edge, and the edges back that only show uneven noise."""
    candidate = cross_check(candidate, strategy).exclusive()
    return candidate if "readmission" in strategy.options.skip else readmit_near_outliers(candidate)


def _test_translations(merged: Merged, found: Found, strategy: Strategy) -> Found:
    """`found` with its translations tested, and searched further without the edges that fail."""
    announce("testing translations")
    original, (inlier, _) = merged.original, judge_edges(merged, found, strategy.options.final_loss)
    votes = merged.to_origin(found.votes, MEASURED, torch.ones_like(original.graph.weight))
    placement = check_translations(
        original, merged.expand(found.fit.rotations), inlier, votes, found.sigma.nan_to_num(0)
    )
    wrong = placement.misplaced & take(strategy.drops_misplaced, original.graph.edge_batch)
    if wrong.any():
        candidate = _search_without(found.candidate, merged.from_origin(wrong, False), strategy)
        found = found._replace(candidate=candidate, fit=calibrate(merged.problem, candidate.estimate, robust=True))
    return found._replace(placement=placement)


def _search_without(candidate: Candidate, wrong: Tensor, strategy: Strategy) -> Candidate:
    """Steps 3 and 5 again with the `wrong` edges (E) ruled out, in the graphs where `candidate` accepted any."""
    old = candidate.estimate
    start = reweight(replace(old, objective=replace(old.objective, ruled_out=wrong, uneven=None)), 2)
    strategy = replace(strategy, vote_weight=strategy.vote_weight * torch.where(wrong, _RULED_OUT, 1))
    return _review(improve(start, strategy), strategy).where(old.problem.any_edge(wrong & old.inlier), candidate)


def _least_squares(merged: Merged) -> Found:
    """The quadratic loss's stand-in for steps 1 to 6."""
    rotations = least_squares(merged.searched, least_squares_start(merged), 1e-4)
    estimate, redundancy = refit_noise(Estimate.at(Objective(merged.searched), rotations), robust=False)
    candidate = Candidate(estimate, diagnose(estimate, redundancy, Ambiguity.none(estimate)))
    order = torch.ones_like(candidate.diagnostics.significant).long()
    return Found(candidate, order, merged.searched.graph.weight, calibrate(merged.problem, estimate, robust=False))
