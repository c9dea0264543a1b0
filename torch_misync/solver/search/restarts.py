"""Further starts, from the paper's method: which graphs get one, and at what order."""

import math

import torch
from torch import Tensor

from ...evidence import triangles_are_random
from ...fit import Estimate, settle
from ...linalg.segments import segment_mean
from ...progress import announce
from ..flags.diagnostics import Candidate, Diagnostics
from ..strategy import Strategy
from .local import improve
from .selection import keep_better, on_whole_batch
from .starts import spectral_start

_MIDDLE_ORDER = 4  # Tried between order 1 and `lmax`.
# An order with blocks of size m costs (edges + 4 nodes) m³. These limit that cost, for orders above 1.
_LIGHT_WORK = 1e6  # Spent without looking at the triangles first: about a tenth of a second.
_SPECTRAL_WORK = 2e7  # The usual limit: about a second.
_THOROUGH_WORK = 2e8  # For effort="thorough", while no candidate beats chance.
# A graph gets further starts if this share of its nodes has an alternative place this far away, or if this share
# is weakly connected.
_AMBIGUOUS_SHARE, _AMBIGUOUS_ANGLE, _WEAKLY_CONNECTED_SHARE = 0.08, math.radians(30), 0.25


def _is_uncertain(estimate: Estimate, diagnostics: Diagnostics) -> Tensor:
    """(G): whether so many nodes of `estimate` are ambiguous or weakly connected that another start may do better."""
    problem = estimate.problem
    marks = torch.stack(
        [diagnostics.ambiguity.angle > _AMBIGUOUS_ANGLE, diagnostics.weakly_connected & (problem.degree > 2)]
    )
    ambiguous, weakly_connected = segment_mean(marks.float(), problem.graph.batch, problem.graph.num_graphs)
    shaky = (ambiguous > _AMBIGUOUS_SHARE) | (weakly_connected > _WEAKLY_CONNECTED_SHARE)
    return shaky & problem.any_edge(estimate.inlier_probability < 0.5)


def _deserves_start(best: Candidate, order: int, gained: Tensor, strategy: Strategy) -> Tensor:
    """(G): whether to try a start at this `order`. `gained` (G) is where the last one clearly beat those before it."""
    problem, effort, lost = best.estimate.problem, strategy.plan.effort, ~best.diagnostics.significant
    wanted = lost if effort == "fast" else lost | (strategy.restarts_in_doubt & _is_uncertain(*best))
    if problem.rivals is not None and effort != "fast" and order <= _MIDDLE_ORDER:
        several = problem.any_edge(problem.rivals >= 0)  # A tree must guess among hypotheses; the spectrum hears all.
        wanted, gained = wanted | several, gained | several
    if order == 1 or not wanted.any():
        return wanted
    nodes, edges = problem.sizes
    work = (edges + 4 * nodes) * problem.graph.group.irrep_size(order) ** 3
    if effort == "thorough":
        return wanted & (work <= torch.where(lost, _THOROUGH_WORK, _SPECTRAL_WORK))
    costly = (work > _LIGHT_WORK) & (work <= _SPECTRAL_WORK) & (lost | (order <= _MIDDLE_ORDER))
    if (lost & costly).any():
        costly &= ~triangles_are_random(problem, lost & costly)
    return wanted & (lost | gained) & (costly | (work <= _LIGHT_WORK))


def restart(best: Candidate, strategy: Strategy) -> tuple[Candidate, Tensor]:
    """The best of `best` and the spectral starts at rising orders, and (G) the highest order that was tried."""
    plan, gained = strategy.plan, torch.ones_like(best.diagnostics.significant)
    highest, lmax = gained.long(), 1 if plan.effort == "fast" else plan.lmax
    skipped = "spectral" in plan.skip or plan.layer is not None
    for order in () if skipped else sorted({1, min(_MIDDLE_ORDER, lmax), lmax}):
        chosen = _deserves_start(best, order, gained, strategy)
        if not chosen.any():
            break
        announce(f"a spectral start at order {order}")
        part, edges = best.estimate.objective.select_graphs(chosen)
        start = settle(spectral_start(part, order, strategy.spectral_weight[edges]))
        new = on_whole_batch(improve(start, strategy.select_graphs(chosen, edges)), chosen, best)
        best, gained = keep_better(best, new, chosen, strategy.vote_weight)
        highest[chosen] = order
    return best, highest
