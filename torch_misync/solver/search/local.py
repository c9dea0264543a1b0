"""Local search from one start: moves that raise the score, alternating with least squares and fits of the noise."""

import torch
from torch import Tensor

from ...fit import Estimate, move_clusters, refit_noise, reweight
from ...linalg.segments import per_item
from ...progress import announce
from ..flags.ambiguity import Ambiguity, close_proposals
from ..flags.diagnostics import Candidate, diagnose
from ..strategy import Strategy
from .contraction import contract_and_rejoin, rejected_between_parts

_ROUNDS, _FAST_ROUNDS = 16, 4  # Of moves, at most.
_LEAST_PROGRESS, _LEAST_PROGRESS_SHARE = 0.5, 5e-4  # Edges newly satisfied, for another round.
_REFIT_SHARE = 0.02  # The noise is fitted again after this share of the edges became satisfied.


def improve(estimate: Estimate, strategy: Strategy) -> Candidate:
    """Search locally from `estimate`, then fit the noise."""
    moved, ambiguity = _make_moves(estimate, strategy)
    estimate, redundancy = refit_noise(moved)
    return Candidate(estimate, diagnose(estimate, redundancy, ambiguity))


def _make_moves(estimate: Estimate, strategy: Strategy) -> tuple[Estimate, Ambiguity]:
    """Rounds of both moves until they stall, and the last round's ambiguity."""
    ambiguity = Ambiguity.none(estimate)
    active = estimate.problem.any_edge(~estimate.inlier)  # A graph that is explained has nothing to gain.
    if not active.any():
        return estimate, ambiguity
    problem, contracting = estimate.problem, active & strategy.contracts & ("contraction" not in strategy.plan.skip)
    for taken in range(_FAST_ROUNDS if strategy.plan.effort == "fast" else _ROUNDS):
        announce(f"moving nodes, round {taken + 1}")
        trial, contracting = _contract_while_it_helps(estimate, contracting & active, strategy)
        if "cluster moves" not in strategy.plan.skip:
            moved, scales = move_clusters(trial, strategy.vote_weight, strategy.cross_checks)
            ambiguity = close_proposals(trial, scales).where(per_item(active, problem.graph.batch), ambiguity)
            trial = moved
        active = active & (problem.per_graph(strategy.vote_weight * trial.gain_over(estimate)) > 0)
        if not active.any():
            break
        estimate, active = _accept(trial, estimate, active, strategy)
        if not active.any():
            break
    return estimate, ambiguity


def _accept(trial: Estimate, before: Estimate, active: Tensor, strategy: Strategy) -> tuple[Estimate, Tensor]:
    """`trial` after least squares in the `active` graphs (G), with new noise after a large gain; and where to go on."""
    small = strategy.steps_once & (_progress(trial, before, strategy) < _REFIT_SHARE * _inlier_count(before))
    trial = reweight(trial, 1)
    trial = trial if small.all() else trial.where(small, reweight(trial, 1))
    estimate, progress = trial.where(active, before), _progress(trial, before, strategy)
    active = active & (progress > _least_progress(estimate))
    changed = active & (progress > _REFIT_SHARE * _inlier_count(estimate))
    return refit_noise(estimate)[0].where(changed, estimate) if changed.any() else estimate, active


def _contract_while_it_helps(estimate: Estimate, wanted: Tensor, strategy: Strategy) -> tuple[Estimate, Tensor]:
    """The contraction move in the `wanted` graphs (G), and where to repeat it: where it helped, or on a path.

    Elsewhere, a few stray nodes of a large graph are left to the cluster move, which needs no least squares.
    """
    if not wanted.any():
        return estimate, wanted
    least = _least_progress(estimate)
    worth = wanted & (rejected_between_parts(estimate) > least * strategy.steps_once)
    trial = contract_and_rejoin(estimate, strategy.vote_weight).where(worth, estimate) if worth.any() else estimate
    helped = _progress(trial, estimate, strategy) > least
    return trial, wanted & (helped | estimate.problem.path_like | (strategy.plan.effort == "thorough"))


def _inlier_count(estimate: Estimate) -> Tensor:
    """(G): the sum of the edges' scores."""
    return estimate.problem.per_graph(estimate.score)


def _least_progress(estimate: Estimate) -> Tensor:
    """(G): the `_progress` that is worth another round."""
    return _LEAST_PROGRESS + _LEAST_PROGRESS_SHARE * _inlier_count(estimate)


def _progress(new: Estimate, old: Estimate, strategy: Strategy) -> Tensor:
    """(G): how many more edges fit `new` than `old`."""
    change = new.gain_over(old)
    gain, turnover = old.problem.per_graph(torch.stack([change, change.abs()]))
    return torch.where(strategy.counts_losses, turnover, gain)
