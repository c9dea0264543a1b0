"""Iteratively reweighted least squares (IRLS), and the fit of the noise to its residuals."""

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
    """(E): a tiny weight to add to `weight` (E), so that nodes with only rejected edges stay where they are."""
    graph, typical = problem.graph, weight * problem.relative_variance
    if problem.kind is not None:  # Priors may be far more precise than the edges, which must not drown in it.
        typical = torch.where(problem.is_kind(MEASURED), typical, typical.clamp(max=1))
    level = (segment_max(typical, graph.edge_batch, graph.num_graphs) + 1e-20) * torch.finfo(weight.dtype).eps ** 0.5
    return per_item(level, graph.edge_batch) / problem.relative_variance


def factor(problem: Problem, weight: Tensor) -> Laplacian:
    """The problem's graph Laplacian under `weight` (E), ready to solve with."""
    return problem.laplacian.factor(weight + weight_floor(problem, weight))


def normal_matrix(problem: Problem, at: Linearization, weight: Tensor) -> Laplacian | BlockLaplacian:
    """The Gauss-Newton matrix `at` the present rotations, under `weight` (E) and the edges' information matrices."""
    if at.metric is None:
        return factor(problem, weight)
    return problem.block_laplacian.factor(weight[:, None, None] * at.metric, weight_floor(problem, weight))


def descent(problem: Problem, gradient: Tensor, weight: Tensor) -> Tensor:
    """(dof, N): the negative gradient of ½ Σ `weight` · misfit, from each edge's `gradient` (dof, E)."""
    return divergence(problem.graph.index, gradient * -weight, problem.graph.num_nodes)


def least_squares_step(estimate: Estimate, weight: Tensor) -> tuple[Estimate, Laplacian]:
    """`estimate` after one Gauss-Newton step under `weight` (E), and the Laplacian of that step.

    For rotation updates in the world frame, the Hessian is close to the scalar Laplacian on each axis.
    """
    problem = estimate.problem
    laplacian = factor(problem, weight)
    step = laplacian.solve(descent(problem, estimate.group.gradient(estimate.residual), weight).T, 0.05)
    return estimate.moved(estimate.group.turn(step.T, estimate.rotations)), laplacian


def refine(estimate: Estimate, steps: int) -> Estimate:
    """`estimate` after so many `steps` of reweighted least squares under its own noise model."""
    for _ in range(steps):
        estimate = least_squares_step(
            estimate, estimate.problem.fit_weight * estimate.edge_noise.weight(estimate.misfit)
        )[0]
    return estimate


def capped_weight(model: Noise, misfit: Tensor) -> Tensor:
    """(E): a Huber-like weight that is 1 for a `misfit` within the noise of `model`, and falls as 1 / misfit beyond.

    It serves the step whose residuals the noise is fitted to. Under the robust weights, edges that happen to fit would
    pull the fit closer still, and the noise would seem ever smaller.
    """
    return (tuning.FLAT_TOP * (model.space.dof + 1) * model.variance / misfit).clamp(max=1)


def refit_noise(estimate: Estimate, robust: bool = True) -> tuple[Estimate, Tensor]:
    """`estimate` with its noise fitted to its residuals, and each edge's redundancy (E), one less its leverage.

    Each squared residual is divided by its redundancy, which undoes the shrinkage of the fit. Unless `robust`, all
    edges count.
    """
    problem, graph = estimate.problem, estimate.problem.graph
    weight = problem.fit_weight / problem.relative_variance
    if robust:
        weight = weight * estimate.inlier_probability * capped_weight(estimate.edge_noise, estimate.misfit)
    fitted, laplacian = least_squares_step(estimate, weight)
    redundancy = laplacian.redundancy(4 if graph.num_edges > 4 * graph.num_nodes else 12)
    shrunk, count = problem.relative_variance * redundancy.clamp(min=1e-6), redundancy * problem.sample_weight
    noise, _ = fit_noise(graph.group, fitted.misfit, shrunk, count, graph.edge_batch, graph.num_graphs)
    return replace(estimate, noise=problem.constrain(noise)), redundancy
