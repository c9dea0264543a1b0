"""Reweighted least squares, and the fit of the noise to its residuals."""

from dataclasses import replace

import torch
from torch import Tensor

from ..linalg.blocks import BlockLaplacian
from ..linalg.laplacian import Laplacian
from ..linalg.segments import per_item, segment_max
from ..linalg.sparse import divergence
from . import tuning
from .noise import Noise, fit_noise
from .problem import MEASURED, Estimate, Linearization, Problem


def weight_floor(problem: Problem, weight: Tensor) -> Tensor:
    """(E): a trace of weight, which holds still whatever hangs on rejected edges alone."""
    graph, typical = problem.graph, weight * problem.relative_variance
    if problem.kind is not None:  # Priors may be far more precise than the edges, which must not drown in it.
        typical = torch.where(problem.is_kind(MEASURED), typical, typical.clamp(max=1))
    level = (segment_max(typical, graph.edge_batch, graph.num_graphs) + 1e-20) * torch.finfo(weight.dtype).eps ** 0.5
    return per_item(level, graph.edge_batch) / problem.relative_variance


def factor(problem: Problem, weight: Tensor) -> Laplacian:
    """The Laplacian under `weight`."""
    return problem.laplacian.factor(weight + weight_floor(problem, weight))


def normal_matrix(problem: Problem, at: Linearization, weight: Tensor) -> Laplacian | BlockLaplacian:
    """That of least squares under `weight` and the problem's anisotropy."""
    if at.metric is None:
        return factor(problem, weight)
    return problem.block_laplacian.factor(weight[:, None, None] * at.metric, weight_floor(problem, weight))


def descent(problem: Problem, torque: Tensor, weight: Tensor) -> Tensor:
    """The negated gradient of ½ Σ weight · misfit, for turns of the nodes in the world frame."""
    return divergence(problem.graph.index, torque * -weight, problem.graph.num_nodes)


def least_squares_step(estimate: Estimate, weight: Tensor) -> tuple[Estimate, Laplacian]:
    """One step of weighted least squares. The scalar Laplacian stands in for the Hessian on every axis."""
    problem = estimate.problem
    laplacian = factor(problem, weight)
    step = laplacian.solve(descent(problem, estimate.group.torque(estimate.residual), weight).T, 0.05)
    return estimate.moved(estimate.group.turn(step.T, estimate.rotations)), laplacian


def refine(estimate: Estimate, steps: int) -> Estimate:
    """Steps of reweighted least squares under the estimate's noise."""
    for _ in range(steps):
        estimate = least_squares_step(
            estimate, estimate.problem.fit_weight * estimate.edge_noise.weight(estimate.misfit)
        )[0]
    return estimate


def flat_top(model: Noise, misfit: Tensor) -> Tensor:
    """(E): a weight that is 1 within the noise, for the step whose residuals the noise is fitted to.

    Under the robust weights, edges that happen to fit would pull the fit closer still, and the noise
    would seem ever smaller and its tails heavier.
    """
    return (tuning.FLAT_TOP * (model.space.dof + 1) * model.variance / misfit).clamp(max=1)


def refit(estimate: Estimate, robust: bool = True) -> tuple[Estimate, Tensor]:
    """Fit the noise to the residuals, each scaled up by as much as the fit has shrunk it. Also gives `redundancy`."""
    problem, graph = estimate.problem, estimate.problem.graph
    weight = problem.fit_weight / problem.relative_variance
    if robust:
        weight = weight * estimate.belief * flat_top(estimate.edge_noise, estimate.misfit)
    fitted, laplacian = least_squares_step(estimate, weight)
    redundancy = laplacian.redundancy(4 if graph.num_edges > 4 * graph.num_nodes else 12)
    shrunk, count = problem.relative_variance * redundancy.clamp(min=1e-6), redundancy * problem.sample_weight
    noise, _ = fit_noise(graph.group, fitted.misfit, shrunk, count, graph.edge_batch, graph.num_graphs)
    return replace(estimate, noise=problem.constrain(noise)), redundancy
