"""First guesses, none of which needs one itself."""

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
    """The noise as the residuals show it. Edges that fit exactly were used to find `rotations`, and show nothing."""
    graph = problem.graph
    misfit = graph.group.misfit(graph.residual(rotations))
    exact = problem.per_graph((misfit < _EXACT).to(misfit.dtype))
    nodes, _ = problem.sizes
    count = torch.where(misfit < _EXACT, take((1 - nodes / exact.clamp(min=1)).clamp(min=0), graph.edge_batch), 1)
    noise, _ = fit_noise(graph.group, misfit, problem.relative_variance, count, graph.edge_batch, graph.num_graphs)
    return problem.constrain(noise)


def _estimate(problem: Problem, rotations: Tensor) -> Estimate:
    return Estimate(problem, rotations, residual_noise(problem, rotations))


def from_tree(problem: Problem, odds: Tensor, vote_weight: Tensor, noise: Noise, informative: Tensor) -> Estimate:
    """Chain the spanning forest of the edges with the best log-`odds` from cycles and the most votes.

    `noise` is that of the cycles, which serves the graphs where they are `informative`.
    """
    support = torch.minimum(odds, problem.prior_odds.clamp(min=0) + tuning.MOST_SUPPORT)
    support = support * ~take(problem.correlated, problem.graph.edge_batch)  # There cycles support wrong edges too.
    preference = support + tuning.VOTES_IN_TREE * vote_weight.log() - problem.relative_variance.log() / 2
    rotations, noise = problem.graph.chain(preference), problem.constrain(noise)
    if not informative.all():
        drift = residual_noise(problem, rotations)
        noise = noise.where(informative, replace(drift, variance=drift.variance / tuning.TREE_DRIFT))
    return Estimate(problem, rotations, noise)


def from_spectrum(problem: Problem, order: int, odds: Tensor) -> Estimate:
    """Chain the layer's consensus at orders up to `order`, along the edges whose measurements agree with it best."""
    graph = problem.graph
    weight = odds.clamp(-tuning.SPECTRAL_ODDS, tuning.SPECTRAL_ODDS).sigmoid() * problem.tempered_weight.clamp(max=1)
    settings = Settings(lmax=order, backend=problem.backend, tolerance=tuning.SPECTRAL_TOLERANCE)
    spectrum, _ = denoise(replace(graph, weight=weight, kappa=None), settings, graph.index[:, :0])
    score = (spectrum.agreement(graph.index, graph.rot) * take(spectrum.share, graph.edge_component)).sum(0)
    forest = take(graph.index, spanning_forest(graph.index, score, graph.num_nodes))
    return _estimate(problem, chain_forest(graph.group, forest, spectrum.maximum(forest).spinor, graph.num_nodes))


def from_relaxation(problem: Problem) -> Tensor:
    """Plain spectral averaging."""
    return average(problem.graph, Settings(backend=problem.backend, tolerance=1e-3)).rotations


def from_rotations(problem: Problem, rotations: Tensor, known: Tensor) -> Estimate:
    """Keep the `known` rotations, and chain the other nodes to them."""
    graph = problem.graph
    if not known.all():
        inside = known[graph.index].all(0)
        rot = torch.where(inside, graph.group.between(rotations, graph.index), graph.rot)
        preference = problem.prior_odds - problem.relative_variance.log() / 2
        rotations = replace(graph, rot=rot).chain(preference.masked_fill(inside, torch.inf))
    return _estimate(problem, rotations)
