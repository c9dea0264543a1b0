"""Iteratively reweighted least squares (IRLS), and the fit of the noise to its residuals."""

from dataclasses import replace

import torch
from torch import Tensor

from ..linalg.laplacian import Laplacian
from ..linalg.sparse import divergence
from ..model import Noise, Problem, fit_noise
from .estimate import Estimate
from .gauss_newton import STEP_ACCURACY
from .normal import factor

_FLAT_TOP = 4  # Times (dof + 1) σ²: the misfit up to which weights are equal while the noise is being fitted.
LEAST_FREEDOM = 0.1  # The redundancy from which residuals show a noise at all.


def least_squares_step(estimate: Estimate, weight: Tensor) -> tuple[Estimate, Laplacian]:
    """`estimate` after one Gauss-Newton step under `weight` (E), and the Laplacian of that step.

    It is the step of `minimize` on `rotation_error`, from the residuals that the search has at hand.
    """
    graph, laplacian = estimate.problem.graph, factor(estimate.problem, weight)
    force = divergence(graph.index, graph.group.gradient(estimate.residual) * -weight, graph.num_nodes)
    return estimate.moved(graph.group.turn(laplacian.solve(force.T, STEP_ACCURACY).T, estimate.rotations)), laplacian


def reweight(estimate: Estimate, steps: int) -> Estimate:
    """`estimate` after so many `steps` of reweighted least squares under its own noise model."""
    for _ in range(steps):
        weight = estimate.objective.weight * estimate.edge_noise.weight(estimate.misfit)
        estimate = least_squares_step(estimate, weight)[0]
    return estimate


def capped_weight(model: Noise, misfit: Tensor) -> Tensor:
    """(E): a Huber-like weight that is 1 for a `misfit` within the noise of `model`, and falls as 1 / misfit beyond.

    It serves the step whose residuals the noise is fitted to. Under the robust weights, edges that happen to fit would
    pull the fit closer still, and the noise would seem ever smaller.
    """
    return (_FLAT_TOP * (model.space.dof + 1) * model.variance / misfit).clamp(max=1)


def refit_noise(estimate: Estimate, robust: bool = True) -> tuple[Estimate, Tensor]:
    """`estimate` with its noise fitted to its residuals, and each edge's redundancy (E), one less its leverage.

    Each squared residual is divided by its redundancy, which undoes the shrinkage of the fit. Unless `robust`, all
    edges count.
    """
    problem, graph = estimate.problem, estimate.problem.graph
    weight = estimate.objective.weight / problem.relative_variance
    if robust:
        weight = weight * estimate.inlier_probability * capped_weight(estimate.edge_noise, estimate.misfit)
    fitted, laplacian = least_squares_step(estimate, weight)
    redundancy = laplacian.redundancy(4 if graph.num_edges > 4 * graph.num_nodes else 12)
    shrunk, count = problem.relative_variance * redundancy.clamp(min=1e-6), redundancy * problem.sample_weight
    noise, _ = fit_noise(graph.group, fitted.misfit, shrunk, count, graph.edge_batch, graph.num_graphs)
    return replace(estimate, noise=estimate.objective.constrain(noise)), redundancy


def settle(start: Estimate) -> Estimate:
    """`start` after a few steps of reweighted least squares, with the noise fitted between them."""
    return reweight(refit_noise(reweight(start, 2))[0], 1)


def noise_scale(problem: Problem, accepted: Tensor, misfit: Tensor, redundancy: Tensor, dof: int) -> Tensor:
    """(G): the root mean square error per axis of the `accepted` edges (E); NaN where they close no cycle."""
    totals = accepted * problem.sample_weight * torch.stack([misfit / problem.relative_variance, redundancy])
    squares, freedom = problem.per_graph(totals)
    return torch.where(freedom > LEAST_FREEDOM, squares / (freedom * dof), torch.nan).sqrt()
