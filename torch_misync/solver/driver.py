"""One solve from end to end, for `solve` and the refined layer. The numbers are the steps of docs/method.md."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..evidence import rate_edges
from ..fit import Estimate, Objective, Tolerance, least_squares, refit_noise, reweight, settle
from ..graph import Listing
from ..groups.symmetry import Symmetry
from ..linalg.compiled import compiled_kernels
from ..linalg.segments import take
from ..losses import LossLike
from ..model import MEASURED, Knowledge, Merged, Problem, merge
from ..progress import announce
from ..symmetry import SymmetricSearch
from .flags.ambiguity import Ambiguity
from .flags.cross_checks import cross_check
from .flags.diagnostics import Candidate, diagnose
from .plan import Plan
from .positions.joint import can_afford, fit_jointly
from .positions.links import Judged
from .positions.locate import Located, locate
from .positions.placement import Placement, check_translations
from .priors.calibration import calibrate
from .priors.mount import without_mount
from .priors.overruling import only_levelling
from .priors.revision import revised, weighed_by_nodes
from .report import Found, judge_edges, report, with_positions
from .search.failed_windows import without_failed_windows
from .search.local import improve
from .search.readmission import readmit_near_outliers
from .search.restarts import restart
from .search.starts import first_start, least_squares_start
from .solution import Solution
from .strategy import Strategy, choose_strategy
from .symmetric import with_symmetries

_POSITION_TOLERANCE = 1e-3  # In typical lengths, for `solve` without gradients. It is far below their noise.
_RULED_OUT = 1e-30  # The factor on a misplaced edge's vote.


class Answer(NamedTuple):
    solution: Solution  # In float64, on the edges as the user listed them.
    rating: Tensor  # (E), for each measurement: a factor on its weight in a Laplacian.
    locate: Callable[[], Located] | None = None  # Gives the positions, if there are any. The layer asks only at need.


def solve_problem(
    listing: Listing, problem: Problem, knowledge: Knowledge, symmetry: Symmetry | None, plan: Plan
) -> Answer:
    """Solve `problem`, which has the edges of `listing.graph`, under what is known of its nodes.

    Among symmetric nodes, a search for whole poses first chooses a copy of each edge, which leaves an ordinary graph.
    """
    if symmetry is None:
        return _solve(listing, problem, knowledge, plan)
    search = SymmetricSearch(problem, symmetry)
    search.converge(plan.tolerance_for(problem))
    answer = _solve(listing, search.chosen(), knowledge, plan)
    return answer._replace(solution=with_symmetries(answer.solution, listing, search, knowledge, plan))


def _solve(listing: Listing, problem: Problem, knowledge: Knowledge, plan: Plan) -> Answer:
    """Only the final fits are differentiated."""
    loss, device = plan.loss, problem.graph.rot.device
    knowledge, (tracked, merged, found) = _find_under_sound_gravity(problem, knowledge, plan)
    if loss != "quadratic" and (again := without_failed_windows(problem, merged, found.fit.rotations)) is not None:
        problem, (tracked, merged, found) = again, _find(again, knowledge, plan)
    tolerance = plan.tolerance_for(tracked.problem)
    with torch.no_grad(), compiled_kernels(problem.backend, device):
        fit, settled = found.fit.converge(loss, tolerance)  # 7
    found, rotations = found._replace(fit=fit, settled=settled), fit.with_gradient(tracked.problem, loss, tolerance)
    if loss == "auto":
        found, rotations = _with_translations(tracked, merged, found, rotations, tolerance)
    rotations = replace(merged, offset=tracked.offset).fix_gauge(rotations)
    with compiled_kernels(problem.backend, device):
        solution = report(listing, merged, found, rotations, loss)
    answer = Answer(solution, merged.to_origin(found.rating, MEASURED, torch.ones_like(problem.graph.weight)))
    if not _measures_positions(problem, found, plan) and knowledge.fixed_position is None:
        return answer
    locating = partial(_locate, problem, knowledge, merged, found, rotations, plan)  # 8
    if plan.layer is not None:
        return answer._replace(locate=locating)
    with compiled_kernels(problem.backend, device):
        located = locating()
        solution = with_positions(solution, listing, problem, rotations, located)
    return answer._replace(solution=solution, locate=lambda: located)


def _find(problem: Problem, knowledge: Knowledge, plan: Plan) -> tuple[Merged, Merged, Found]:
    """The merged problem, with and without its autograd history, and steps 1 to 6 on it."""
    tracked = merge(problem, knowledge)
    with torch.no_grad(), compiled_kernels(problem.backend, problem.graph.rot.device):
        merged = tracked.detach()
        return tracked, merged, _least_squares(merged) if plan.loss == "quadratic" else _find_basin(merged, plan)


def _find_under_sound_gravity(
    problem: Problem, knowledge: Knowledge, plan: Plan
) -> tuple[Knowledge, tuple[Merged, Merged, Found]]:
    """`_find`, again if gravity proves to have a mount, and again if it still strains the edges."""
    _, merged, found = result = _find(problem, knowledge, plan)
    if (gravity := knowledge.gravity) is None or plan.loss == "quadratic":
        return knowledge, result
    if (straight := without_mount(merged, found.candidate.estimate, found.fit, gravity)) is not None:
        gravity, knowledge = straight, replace(knowledge, gravity=straight)
        _, merged, found = result = _find(problem, knowledge, plan)
    if (level := only_levelling(merged, found.candidate.estimate, found.fit, gravity, found.correlated)) is not None:
        knowledge = replace(knowledge, gravity=level)
        result = _find(problem, knowledge, plan)
    return knowledge, result


def _measures_positions(problem: Problem, found: Found, plan: Plan) -> bool:
    """For the layer any translations do, as a network's must have a gradient before they are any good."""
    if problem.direction is not None or problem.window_place is not None:
        return True
    return problem.translation is not None if plan.layer else bool(found.placement and found.placement.metric.any())


def _locate(
    problem: Problem, knowledge: Knowledge, merged: Merged, found: Found, rotations: Tensor, plan: Plan
) -> Located:
    """Under the spinors `rotations`, which have their gradient."""
    (inlier, precision), sigma = judge_edges(merged, found, plan.loss), found.sigma.nan_to_num(0)
    placement, tolerance = found.placement, plan.tolerance_for(problem)
    if placement is None:
        with torch.no_grad(), compiled_kernels(problem.backend, sigma.device):
            placement = _placement(merged, found, inlier, plan.loss)
    if plan.layer is None and not tolerance.exact:
        tolerance = tolerance._replace(step=_POSITION_TOLERANCE)
    counted = placement.metric | (plan.layer is not None)
    judged = Judged(
        rotations, inlier & ~placement.misplaced, precision, sigma, counted, placement.variance, found.few_cycles
    )
    located = locate(problem, judged, knowledge.fixed_position, tolerance, placement.metric)
    return located._replace(misplaced=located.misplaced | placement.misplaced)


def _placement(merged: Merged, found: Found, inlier: Tensor, loss: LossLike) -> Placement:
    """The test of the translations of the original edges that are an `inlier` (E)."""
    original, sigma = merged.original, found.sigma.nan_to_num(0)
    if original.translation is None or loss == "quadratic":
        return Placement(sigma < 0, torch.zeros_like(inlier), sigma, torch.zeros_like(original.graph.batch).bool())
    announce("testing translations")
    votes = merged.to_origin(found.votes, MEASURED, torch.ones_like(original.graph.weight))
    return check_translations(original, merged.expand(found.fit.rotations), inlier, votes, sigma, found.few_cycles)


def _with_translations(
    tracked: Merged, merged: Merged, found: Found, rotations: Tensor, tolerance: Tolerance
) -> tuple[Found, Tensor]:
    """The final fit's spinors `rotations`, fitted again with the positions in the graphs that have few cycles."""
    if found.placement is None or not (chosen := found.few_cycles & found.placement.metric).any():
        return found, rotations
    if not (chosen := chosen & can_afford(merged.problem)).any():
        return found, rotations
    announce("fitting whole poses")
    (fit, edges), misplaced = found.fit.select_graphs(chosen), merged.from_origin(found.placement.misplaced, False)
    usable = (found.fit.inlier & ~pad(misplaced, (0, len(found.fit.inlier) - len(misplaced))))[edges]
    joint, settled = fit_jointly(fit, tracked.problem.select_graphs(chosen)[0], usable, tolerance)
    rotations = rotations.masked_scatter(take(chosen, merged.problem.graph.batch), joint)
    found = found._replace(fit=replace(found.fit, rotations=rotations.detach()))
    return found.after_fit((~chosen).masked_scatter(chosen, settled)), rotations


def _find_basin(merged: Merged, plan: Plan) -> Found:
    """The search, once more if priors or gravity call for it, and the test of the translations."""
    found, strategy = _search(merged, weighed_by_nodes(merged, merged.knowledge.gravity), plan)
    if (again := revised(merged, found.candidate.diagnostics, found.fit)) is not None:
        found, strategy = _search(merged, again, plan)
    if merged.original.translation is None or plan.layer is not None:
        return found
    return _test_translations(merged, found, strategy)  # 6


def _search(merged: Merged, problem: Problem, plan: Plan) -> tuple[Found, Strategy]:
    """The best candidate for `problem`, which has the edges of `merged.searched`."""
    rating = rate_edges(problem, plan.skip)  # 1
    start = settle(first_start(merged, problem, rating, plan.layer))  # 2
    strategy = choose_strategy(start, rating, plan)
    candidate = improve(start, strategy)  # 3
    candidate, order = restart(candidate, strategy)  # 4
    candidate = _review(candidate, strategy)  # 5
    fit = calibrate(merged.problem, candidate.estimate, robust=True)
    kinds = strategy.few_cycles, rating.reliability.correlated
    return Found(candidate, order, strategy.vote_weight, rating.spectral_weight, *kinds, fit), strategy


def _review(candidate: Candidate, strategy: Strategy) -> Candidate:
    """`candidate` with its last doubts, one hypothesis per edge, and the edges back that only show uneven noise."""
    candidate = cross_check(candidate, strategy).exclusive()
    return candidate if "readmission" in strategy.plan.skip else readmit_near_outliers(candidate, strategy.few_cycles)


def _test_translations(merged: Merged, found: Found, strategy: Strategy) -> Found:
    """`found` with its translations tested, and searched further without the edges that fail."""
    original, loss = merged.original, strategy.plan.loss
    placement = _placement(merged, found, judge_edges(merged, found, loss)[0], loss)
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
    problem = merged.searched
    rotations = least_squares(problem, least_squares_start(merged), 1e-4)  # Step 7 goes on from here.
    estimate, redundancy = refit_noise(Estimate.at(Objective(problem), rotations), robust=False)
    candidate = Candidate(estimate, diagnose(estimate, redundancy, Ambiguity.none(estimate)))
    order, weight = torch.ones_like(candidate.diagnostics.significant).long(), problem.graph.weight
    fit = calibrate(merged.problem, estimate, robust=False)
    return Found(candidate, order, weight, torch.ones_like(weight), order == 0, order == 0, fit)
