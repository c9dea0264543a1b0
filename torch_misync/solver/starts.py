"""Initial estimates."""

from dataclasses import replace

import torch
from torch import Tensor

from ..graph import chain_forest
from ..linalg.segments import take
from ..linalg.topology import spanning_forest
from ..spectral import Settings, average, denoise
from . import tuning
from .noise import Noise, fit_noise
from .problem import Estimate, Problem

_EXACT = 1e-20  # A misfit that is rounding alone.


def residual_noise(problem: Problem, rotations: Tensor) -> Noise:
    """The noise model of the residuals of `rotations` (C, N).

    The edges that fit exactly are discounted, as they were used to find those rotations.
    """
    graph = problem.graph
    misfit = graph.group.misfit(graph.residual(rotations))
    exact = problem.per_graph((misfit < _EXACT).to(misfit.dtype))
    nodes, _ = problem.sizes
    count = torch.where(misfit < _EXACT, take((1 - nodes / exact.clamp(min=1)).clamp(min=0), graph.edge_batch), 1)
    noise, _ = fit_noise(graph.group, misfit, problem.relative_variance, count, graph.edge_batch, graph.num_graphs)
    return problem.constrain(noise)


def _estimate(problem: Problem, rotations: Tensor) -> Estimate:
    """Spinors `rotations` (C, N), with their `residual_noise`."""
    return Estimate(problem, rotations, residual_noise(problem, rotations))


def from_tree(problem: Problem, log_odds: Tensor, vote_weight: Tensor, noise: Noise, informative: Tensor) -> Estimate:
    """Rotations chained along the maximum spanning forest of the likeliest inliers.

    Args:
        log_odds: (E): that each edge is an inlier, from its cycles.
        vote_weight: (E).
        noise: The model from the cycles.
        informative: (G): where that model means something. Elsewhere the tree's residuals give one.
    """
    support = torch.minimum(log_odds, problem.prior_log_odds.clamp(min=0) + tuning.MOST_SUPPORT)
    support = support * ~take(problem.correlated, problem.graph.edge_batch)  # There cycles support wrong edges too.
    preference = support + tuning.VOTES_IN_TREE * vote_weight.log() - problem.relative_variance.log() / 2
    rotations, noise = problem.graph.chain(preference), problem.constrain(noise)
    if not informative.all():
        drift = residual_noise(problem, rotations)
        noise = noise.where(informative, replace(drift, variance=drift.variance / tuning.TREE_DRIFT))
    return Estimate(problem, rotations, noise)


def from_spectrum(problem: Problem, order: int, log_odds: Tensor) -> Estimate:
    """Rotations from the layer at orders up to `order`, chained along the edges that agree with it best.

    The layer's edge weights follow the cycles' `log_odds` (E).
    """
    graph = problem.graph
    weight = log_odds.clamp(-tuning.SPECTRAL_ODDS, tuning.SPECTRAL_ODDS).sigmoid() * problem.tempered_weight.clamp(
        max=1
    )
    settings = Settings(lmax=order, backend=problem.backend, tolerance=tuning.SPECTRAL_TOLERANCE)
    embedding, _ = denoise(replace(graph, weight=weight, kappa=None), settings, graph.index[:, :0])
    agreement = (embedding.agreement(graph.index, graph.rot) * take(embedding.share, graph.edge_component)).sum(0)
    forest = take(graph.index, spanning_forest(graph.index, agreement, graph.num_nodes))
    return _estimate(problem, chain_forest(graph.group, forest, embedding.maximum(forest).spinor, graph.num_nodes))


def from_relaxation(problem: Problem) -> Tensor:
    """Spinors (C, N) from the spectral relaxation of least squares."""
    return average(problem.graph, Settings(backend=problem.backend, tolerance=1e-3)).rotations


def from_rotations(problem: Problem, rotations: Tensor, known: Tensor) -> Estimate:
    """An estimate that keeps `rotations` (C, N) where they are `known` (N), and chains the other nodes to those."""
    graph = problem.graph
    if not known.all():
        inside = known[graph.index].all(0)
        rot = torch.where(inside, graph.group.between(rotations, graph.index), graph.rot)
        preference = problem.prior_log_odds - problem.relative_variance.log() / 2
        rotations = replace(graph, rot=rot).chain(preference.masked_fill(inside, torch.inf))
    return _estimate(problem, rotations)
