"""Reweighted least squares, and the fit of the noise to its residuals."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..linalg.laplacian import Laplacian
from ..linalg.segments import segment_max, take
from ..linalg.sparse import divergence
from .noise import Noise, fit_noise
from .problem import Estimate, Problem


def factor(problem: Problem, weight: Tensor) -> Laplacian:
    """The Laplacian under `weight`. A floor holds still whatever hangs on rejected edges alone."""
    graph = problem.graph
    level = take(segment_max(weight * problem.spread, graph.edge_batch, graph.num_graphs), graph.edge_batch)
    floor = torch.finfo(weight.dtype).eps ** 0.5
    return problem.laplacian.factor(weight + floor * (level + 1e-20) / problem.spread)


def descent(problem: Problem, residual: Tensor, weight: Tensor) -> Tensor:
    """The negated gradient of ½ Σ weight · misfit, for turns of the nodes in the world frame."""
    return divergence(problem.graph.index, problem.graph.group.torque(residual) * -weight, problem.graph.num_nodes)


def turn(problem: Problem, rotations: Tensor, step: Tensor) -> Tensor:
    group = problem.graph.group
    return group.mul(group.exp(step), rotations)


def _step(estimate: Estimate, weight: Tensor) -> tuple[Estimate, Laplacian]:
    """One step of weighted least squares. The scalar Laplacian stands in for the Hessian on every axis."""
    problem = estimate.problem
    laplacian = factor(problem, weight)
    step = laplacian.solve(descent(problem, estimate.residual, weight).T, 0.05)
    return replace(estimate, rotations=turn(problem, estimate.rotations, step.T)), laplacian


def refine(estimate: Estimate, steps: int) -> Estimate:
    """Steps of reweighted least squares under the estimate's noise."""
    for _ in range(steps):
        estimate = _step(estimate, estimate.problem.trust * estimate.edge_noise.weight(estimate.misfit))[0]
    return estimate


def graduate(problem: Problem, rotations: Tensor, noise: Noise) -> Tensor:
    """Reweigh under a heavy-tailed loss that starts wide and narrows to the noise."""
    for degrees in (16, 8, 4, 2):
        variance = noise.variance.clamp(min=math.radians(degrees) ** 2)
        model = Noise(noise.group, variance, noise.tail.clamp(max=2), torch.zeros_like(variance))
        rotations = refine(Estimate(problem, rotations, model), 1).rotations
    return rotations


def refit(estimate: Estimate, robust: bool = True) -> tuple[Estimate, Tensor]:
    """Fit the noise to the residuals, each scaled up by as much as the fit has shrunk it. Also gives `redundancy`."""
    problem, graph = estimate.problem, estimate.problem.graph
    # Under the robust weights, edges that happen to fit would pull the fit closer still, and the noise
    # would seem ever smaller and its tails heavier. So the residuals are those of a step with flat-topped weights.
    reach = 4 * (graph.group.dof + 1) * estimate.edge_noise.variance
    weight = problem.trust / problem.spread
    if robust:
        weight = weight * estimate.belief * (reach / estimate.misfit).clamp(max=1)
    fitted, laplacian = _step(estimate, weight)
    redundancy = laplacian.redundancy(4 if graph.num_edges > 4 * graph.num_nodes else 12)
    spread, count = problem.spread * redundancy.clamp(min=1e-6), redundancy * problem.trust.clamp(max=1)
    noise, _ = fit_noise(graph.group, fitted.misfit, spread, count, graph.edge_batch, graph.num_graphs)
    return replace(estimate, noise=problem.constrain(noise)), redundancy
