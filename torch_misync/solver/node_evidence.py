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
from .report import SolverState
from .search import search

Start = tuple[Tensor, Tensor] | None  # Spinors (C, N), and which of them are known (N).


def _search_once(
    original: Problem, merged: Merged, plan: Plan, initial: Start, gravity: Known | None, prior_variance: Tensor | None
) -> SolverState:
    """Search on the `merged` problem, then fit the noise of each kind of edge.

    Args:
        gravity: If given, the edges of `original` are first weighed by it.
        prior_variance: (G): that of a prior over that of a measured edge; 1 if not given.
    """
    problem = merged.searched
    if gravity is not None or prior_variance is not None:
        gravity_weight = None if gravity is None else merged.from_origin(weigh_by_gravity(original, gravity), 1)
        problem = replace(problem, gravity_weight=gravity_weight, prior_variance=prior_variance)
    candidate, order = search(problem, plan, initial)
    return SolverState(candidate, order, calibrate(merged.problem, candidate.estimate, robust=True))


def _noisier_priors(fit: Fit) -> Tensor | None:
    """(G): the priors' variance over the edges' in `fit`, where that is large, and else 1; None if nowhere."""
    if PRIOR not in fit.noise:
        return None
    ratio = fit.noise[PRIOR].variance / fit.noise[MEASURED].variance
    noisier = (ratio > tuning.NOISIER_PRIORS**2) & fit.problem.any_edge(fit.problem.is_kind(PRIOR))
    return torch.where(noisier, ratio, 1) if noisier.any() else None


def _inferred_gravity(original: Problem, merged: Merged, gravity: Known | None, found: SolverState) -> Known | None:
    """`gravity`, completed from the upright rotations in `found`; None if that would not help.

    It helps where a doubtful node has gravity and a well-placed neighbour has none, so that their edge could not be
    tested.
    """
    if gravity is None:
        return None
    graph, diagnostics = original.graph, found.candidate.diagnostics
    weakly_connected = take(diagnostics.weakly_connected | diagnostics.ambiguous, merged.representative)
    has = torch.zeros_like(weakly_connected).index_fill_(0, gravity.nodes, True)
    sure = (
        ~weakly_connected
        & ~has
        & take(segment_any(has & ~weakly_connected, graph.component, graph.num_components), graph.component)
    )
    useful = original.any_edge(((has & weakly_connected)[graph.index] & sure[graph.index].flip(0)).any(0))
    if not useful.any():
        return None
    return complete_gravity(gravity, merged.expand(found.fit.rotations), sure & take(useful, graph.batch))


def search_with_node_evidence(original: Problem, merged: Merged, plan: Plan, initial: Start) -> SolverState:
    """Search on the `merged` problem from `initial`, or from scratch. `original` is the problem before merging.

    It searches a second time if the first result shows that the priors are noisy, or gives gravity to more nodes.
    """
    gravity = merged.knowledge.gravity
    found = _search_once(original, merged, plan, initial, gravity, None)
    inferred, prior_variance = _inferred_gravity(original, merged, gravity, found), _noisier_priors(found.fit)
    if inferred is None and prior_variance is None:
        return found
    return _search_once(original, merged, plan, initial, inferred or gravity, prior_variance)
