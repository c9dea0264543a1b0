"""Further starts, from the paper's method: which graphs get one, and at what order."""

import torch
from torch import Tensor

from ...evidence import triangles_are_random
from ...fit import Estimate, settle
from ...fit.cluster_moves import FAR
from ...linalg.segments import segment_mean
from ...model import Problem
from ...progress import announce
from ..flags.diagnostics import Candidate, Diagnostics
from ..strategy import Strategy
from .local import improve
from .selection import keep_better, on_whole_batch
from .starts import spectral_start

_MIDDLE_ORDER = 4  # Tried between order 1 and `lmax`.
# An order with blocks of size m costs (edges + 4 nodes) m³. These limit that cost, for orders above 1.
_LIGHT_WORK, _BLIND_WORK = 1e6, 5e6  # Spent without looking at the triangles, and where there are too few of them.
_SPECTRAL_WORK = 2e7  # The usual limit: about a second.
_THOROUGH_WORK = 2e8  # For effort="thorough", while no candidate beats chance.
_AMBIGUOUS_SHARE = 0.08  # A graph gets further starts if this share of its nodes has a far alternative place.


def _work(problem: Problem, order: int) -> Tensor:
    nodes, edges = problem.sizes
    return (edges + 4 * nodes) * problem.graph.group.irrep_size(order) ** 3


def _is_uncertain(estimate: Estimate, diagnostics: Diagnostics) -> Tensor:
    """(G): whether so many nodes of `estimate` are ambiguous that another start may do better."""
    problem, graph = estimate.problem, estimate.problem.graph
    share = segment_mean((diagnostics.ambiguity.angle > FAR).float(), graph.batch, graph.num_graphs)
    return (share > _AMBIGUOUS_SHARE) & problem.any_edge(estimate.inlier_probability < 0.5)


def _deserves_start(best: Candidate, order: int, gained: Tensor, strategy: Strategy) -> Tensor:
    """(G): whether to try a start at this `order`. `gained` (G) is where the last one clearly beat those before it."""
    problem, effort, lost = best.estimate.problem, strategy.plan.effort, ~best.diagnostics.significant
    wanted = lost if effort == "fast" else lost | (strategy.restarts_in_doubt & _is_uncertain(*best))
    if problem.rivals is not None and effort != "fast" and order <= _MIDDLE_ORDER:
        several = problem.any_edge(problem.rivals >= 0)  # A tree must guess among hypotheses; the spectrum hears all.
        wanted, gained = wanted | several, gained | several
    if order == 1 or not wanted.any():
        return wanted
    work = _work(problem, order)
    if effort == "thorough":
        return wanted & (work <= torch.where(lost, _THOROUGH_WORK, _SPECTRAL_WORK))
    costly = (work > _LIGHT_WORK) & (work <= _SPECTRAL_WORK) & (lost | (order <= _MIDDLE_ORDER))
    if (lost & costly).any():
        costly &= ~triangles_are_random(problem, lost & costly)
    return wanted & (lost | gained) & (costly | (work <= _LIGHT_WORK))


def _tree_was_blind(best: Candidate, order: int, strategy: Strategy) -> Tensor:
    """(G): whether a graph has plain outliers and too few cycles to keep its tree off them, and can afford a start."""
    problem = best.estimate.problem
    if not strategy.few_cycles.any():
        return strategy.few_cycles
    affordable = _work(problem, order) <= torch.where(_is_uncertain(*best), _SPECTRAL_WORK, _BLIND_WORK)
    return strategy.few_cycles & problem.any_edge(best.estimate.misfit > FAR**2) & affordable


def restart(best: Candidate, strategy: Strategy) -> tuple[Candidate, Tensor]:
    """The best of `best` and the spectral starts at rising orders, and (G) the highest order that was tried."""
    plan, gained = strategy.plan, torch.ones_like(best.diagnostics.significant)
    highest, lmax = gained.long(), 1 if plan.effort == "fast" else plan.lmax
    middle, rising = min(_MIDDLE_ORDER, lmax), gained & (plan.layer is None)
    for order in () if "spectral" in plan.skip else sorted({1, middle, lmax}):
        chosen = rising = rising & _deserves_start(best, order, gained, strategy) if rising.any() else rising
        if order == middle and plan.effort != "fast":
            chosen = chosen | _tree_was_blind(best, order, strategy)
        if chosen.any():
            best, gained = keep_better(
                best, _from_spectrum(best, order, chosen, strategy), chosen, strategy.vote_weight
            )
            highest[chosen] = order
    return best, highest


def _from_spectrum(best: Candidate, order: int, chosen: Tensor, strategy: Strategy) -> Candidate:
    """A new candidate for the `chosen` graphs (G), and `best` for the others."""
    announce(f"a spectral start at order {order}")
    part, edges = best.estimate.objective.select_graphs(chosen)
    start = settle(spectral_start(part, order, strategy.spectral_weight[edges]))
    return on_whole_batch(improve(start, strategy.select_graphs(chosen, edges)), chosen, best)
