"""Reweighted least squares, and the fit of the noise to its residuals."""

from dataclasses import replace

import torch
from torch import Tensor

from ..linalg.laplacian import Laplacian
from ..linalg.segments import segment_max, take
from ..linalg.sparse import divergence
from . import tuning
from .noise import fit_noise
from .problem import Estimate, Problem


def factor(problem: Problem, weight: Tensor) -> Laplacian:
    """The Laplacian under `weight`. A floor holds still whatever hangs on rejected edges alone."""
    graph = problem.graph
    level = take(segment_max(weight * problem.relative_variance, graph.edge_batch, graph.num_graphs), graph.edge_batch)
    floor = torch.finfo(weight.dtype).eps ** 0.5
    return problem.laplacian.factor(weight + floor * (level + 1e-20) / problem.relative_variance)


def descent(problem: Problem, residual: Tensor, weight: Tensor) -> Tensor:
    """The negated gradient of ½ Σ weight · misfit, for turns of the nodes in the world frame."""
    return divergence(problem.graph.index, problem.graph.group.torque(residual) * -weight, problem.graph.num_nodes)


def turn(problem: Problem, rotations: Tensor, step: Tensor) -> Tensor:
    group = problem.graph.group
    return group.mul(group.exp(step), rotations)


def least_squares_step(estimate: Estimate, weight: Tensor) -> tuple[Estimate, Laplacian]:
    """One step of weighted least squares. The scalar Laplacian stands in for the Hessian on every axis."""
    problem = estimate.problem
    laplacian = factor(problem, weight)
    step = laplacian.solve(descent(problem, estimate.residual, weight).T, 0.05)
    return replace(estimate, rotations=turn(problem, estimate.rotations, step.T)), laplacian


def refine(estimate: Estimate, steps: int) -> Estimate:
    """Steps of reweighted least squares under the estimate's noise."""
    for _ in range(steps):
        estimate = least_squares_step(
            estimate, estimate.problem.fit_weight * estimate.edge_noise.weight(estimate.misfit)
        )[0]
    return estimate


def refit(estimate: Estimate, robust: bool = True) -> tuple[Estimate, Tensor]:
    """Fit the noise to the residuals, each scaled up by as much as the fit has shrunk it. Also gives `redundancy`."""
    problem, graph = estimate.problem, estimate.problem.graph
    # Under the robust weights, edges that happen to fit would pull the fit closer still, and the noise
    # would seem ever smaller and its tails heavier. So the residuals are those of a step with flat-topped weights.
    reach = tuning.FLAT_TOP * (graph.group.dof + 1) * estimate.edge_noise.variance
    weight = problem.fit_weight / problem.relative_variance
    if robust:
        weight = weight * estimate.belief * (reach / estimate.misfit).clamp(max=1)
    fitted, laplacian = least_squares_step(estimate, weight)
    redundancy = laplacian.redundancy(4 if graph.num_edges > 4 * graph.num_nodes else 12)
    shrunk, count = problem.relative_variance * redundancy.clamp(min=1e-6), redundancy * problem.sample_weight
    noise, _ = fit_noise(graph.group, fitted.misfit, shrunk, count, graph.edge_batch, graph.num_graphs)
    return replace(estimate, noise=problem.constrain(noise)), redundancy
