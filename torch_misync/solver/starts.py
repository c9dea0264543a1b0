"""First guesses, none of which needs one itself."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..graph import chain_forest
from ..linalg.segments import take
from ..linalg.topology import spanning_forest
from ..spectral import Settings, average, denoise
from .cycles import BUDGET, cycle_noise, cycle_support, find_cycles
from .noise import Noise, fit_noise
from .problem import Problem
from .reliability import kinship


class Start(NamedTuple):
    rotations: Tensor
    noise: Noise
    odds: Tensor  # Log-odds that each edge is right.
    kinship: Tensor | None = None


def residual_noise(problem: Problem, rotations: Tensor) -> Noise:
    """The noise as the residuals show it. Edges that fit exactly were used to find `rotations`, and show nothing."""
    graph = problem.graph
    misfit = graph.group.misfit(graph.residual(rotations))
    used = problem.per_graph((misfit < 1e-20).to(misfit.dtype))
    nodes = torch.bincount(graph.batch, minlength=graph.num_graphs)
    count = torch.where(misfit < 1e-20, take((1 - nodes / used.clamp(min=1)).clamp(min=0), graph.edge_batch), 1)
    noise, _ = fit_noise(graph.group, misfit, problem.spread, count, graph.edge_batch, graph.num_graphs)
    return problem.constrain(noise)


def from_cycles(problem: Problem, effort: int) -> Start:
    """Chain the edges that short cycles support best. `effort` 1 samples the cycles, 2 takes many more, 0 none."""
    graph = problem.graph
    nodes = torch.bincount(graph.batch, minlength=graph.num_graphs)
    cycles = find_cycles(graph, (100 * nodes).clamp(min=2_000_000) if effort == 2 else torch.full_like(nodes, BUDGET))
    if not effort:
        cycles = cycles.select(nodes[:0])
    noise, telling = cycle_noise(graph, cycles, problem.spread)
    noise = problem.constrain(noise)
    prior = problem.prior + take(noise.odds.clamp(max=2), graph.edge_batch)
    odds = cycle_support(graph, cycles, replace(noise, tail=noise.tail.clamp(max=8)), problem.spread, prior)
    odds = torch.where(take(telling, graph.edge_batch), odds, problem.prior)
    kin = kinship(problem, cycles, noise)
    # Support beyond a point only counts the size of a bundle, right or wrong; kinship decides among such edges.
    capped = torch.minimum(odds, problem.prior.clamp(min=0) + 4)
    rotations = graph.chain(problem.preference(capped + 2 * kin.log()))
    if not telling.all():
        drift = residual_noise(problem, rotations)
        noise = noise.where(telling, replace(drift, variance=drift.variance / 4))
    return Start(rotations, noise, odds, kin)


def from_spectrum(problem: Problem, order: int, odds: Tensor) -> Start:
    """Chain the layer's consensus at orders up to `order`, along the edges whose measurements agree with it best."""
    graph, group = problem.graph, problem.graph.group
    weight = odds.clamp(-3, 3).sigmoid() * problem.credit.clamp(max=1)
    settings = Settings(lmax=order, backend=problem.backend, tolerance=0.02)
    spectrum, _ = denoise(replace(graph, weight=weight, kappa=None), settings, graph.index[:, :0])
    score = (spectrum.agreement(graph.index, graph.rot) * take(spectrum.share, graph.edge_component)).sum(0)
    forest = take(graph.index, spanning_forest(graph.index, score, graph.num_nodes))
    rotations = chain_forest(group, forest, spectrum.maximum(forest).spinor, graph.num_nodes)
    return Start(rotations, residual_noise(problem, rotations), problem.prior)


def from_relaxation(problem: Problem) -> Tensor:
    """Plain spectral averaging."""
    return average(problem.graph, Settings(backend=problem.backend, tolerance=1e-3)).rotations


def from_rotations(problem: Problem, rotations: Tensor, known: Tensor) -> Start:
    """Keep the `known` rotations, and chain the other nodes to them."""
    graph = problem.graph
    if not known.all():
        inside = known[graph.index].all(0)
        rot = torch.where(inside, graph.group.between(rotations, graph.index), graph.rot)
        rotations = replace(graph, rot=rot).chain(problem.preference(problem.prior) + 1e6 * inside)
    return Start(rotations, residual_noise(problem, rotations), problem.prior)
