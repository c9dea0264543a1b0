"""Local search from one start: moves that raise the score, alternating with least squares and fits of the noise."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.segments import per_item, take
from ..progress import announce
from . import tuning
from .cluster_moves import Ambiguity, move_clusters
from .contraction import contract_and_rejoin
from .diagnostics import Diagnostics, diagnose
from .effort import Plan
from .problem import Estimate
from .refine import refine, refit_noise
from .score import inlier_score, score_change


@dataclass(frozen=True)
class Candidate:
    """A local optimum of the score."""

    estimate: Estimate
    diagnostics: Diagnostics
    vote_weight: Tensor  # (E): each edge's weight in the score.


def improve(estimate: Estimate, vote_weight: Tensor, plan: Plan) -> Candidate:
    """Search locally from `estimate`, under the edges' `vote_weight` (E), then fit the noise.

    The moves judged edges by the old noise, so they run again if the new one is much narrower. On a path-like graph
    they also do if it is far wider, which means that long cycles have been accepted but not yet closed.
    """
    active, ambiguity = torch.ones_like(estimate.noise.log_odds, dtype=torch.bool), Ambiguity.none(estimate)
    for _ in range(tuning.PASSES):
        moved, ambiguity = _make_moves(estimate, ambiguity, active, vote_weight, plan)
        fitted, redundancy = refit_noise(moved)
        estimate = fitted.where(active, moved)
        ratio = (estimate.noise.variance / moved.noise.variance).sqrt()
        active = active & ((ratio < 1 / tuning.NARROWER) | (estimate.problem.path_like & (ratio > tuning.WIDER)))
        if not active.any():
            break
        estimate = refine(estimate, 2).where(active, estimate)
    return Candidate(estimate, diagnose(estimate, redundancy, ambiguity), vote_weight)


def _make_moves(
    estimate: Estimate, ambiguity: Ambiguity, active: Tensor, vote_weight: Tensor, plan: Plan
) -> tuple[Estimate, Ambiguity]:
    """Rounds of both moves in the `active` graphs (G), until they stall. Also gives the last `ambiguity`."""
    problem, contracting = estimate.problem, active & ("contraction" not in plan.skip)
    for taken in range(plan.rounds):
        announce(f"moving nodes, round {taken + 1}")
        trial, contracting = _contract_while_it_helps(estimate, vote_weight, contracting & active, plan)
        if "cluster moves" not in plan.skip:
            trial, found = move_clusters(trial, vote_weight)
            ambiguity = Ambiguity(
                *(torch.where(per_item(active, problem.graph.batch), *pair) for pair in zip(found, ambiguity))
            )
        active = active & (problem.per_graph(vote_weight * score_change(trial, estimate)) > 0)
        if not active.any():
            break
        estimate, active = _accept(_refine_move(trial, estimate), estimate, active)
        if not active.any():
            break
    return estimate, ambiguity


def _accept(trial: Estimate, before: Estimate, active: Tensor) -> tuple[Estimate, Tensor]:
    """`trial` in the `active` graphs (G), with the noise fitted anew after a large gain; and where to go on (G)."""
    estimate, progress = trial.where(active, before), _progress(trial, before)
    active = active & (progress > _least_progress(estimate))
    changed = active & (progress > tuning.REFIT_SHARE * _inlier_count(estimate))
    return refit_noise(estimate)[0].where(changed, estimate) if changed.any() else estimate, active


def _contract_while_it_helps(
    estimate: Estimate, vote_weight: Tensor, wanted: Tensor, plan: Plan
) -> tuple[Estimate, Tensor]:
    """The contraction move in the `wanted` graphs (G), and where to repeat it: where it helped, or on a path."""
    if not wanted.any():
        return estimate, wanted
    trial = contract_and_rejoin(estimate, vote_weight).where(wanted, estimate)
    helped = _progress(trial, estimate) > _least_progress(estimate)
    return trial, wanted & (helped | estimate.problem.path_like | (plan.effort == "thorough"))


def _refine_move(trial: Estimate, before: Estimate) -> Estimate:
    """Two steps of least squares on `trial`; one if few nodes moved, in a dense graph with independent outliers."""
    problem, refined = trial.problem, refine(trial, 1)
    slight = _progress(trial, before) < tuning.REFIT_SHARE * _inlier_count(before)
    slight &= ~problem.path_like & ~problem.correlated
    return refined if slight.all() else refined.where(slight, refine(refined, 1))


def _inlier_count(estimate: Estimate) -> Tensor:
    """(G): the sum of the edges' `inlier_score`."""
    return estimate.problem.per_graph(inlier_score(estimate))


def _least_progress(estimate: Estimate) -> Tensor:
    """(G): the `_progress` that is worth another round."""
    return tuning.LEAST_PROGRESS + tuning.LEAST_PROGRESS_SHARE * _inlier_count(estimate)


def _progress(new: Estimate, old: Estimate) -> Tensor:
    """(G): how many more edges fit `new` than `old`. In a correlated graph, shedding outliers counts as a gain too."""
    problem, change = old.problem, score_change(new, old)
    return problem.per_graph(torch.where(take(problem.correlated, problem.graph.edge_batch), change.abs(), change))
