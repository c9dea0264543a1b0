"""The normal equations of weighted least squares, for turns of the nodes in the world frame."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..groups.series import majorant
from ..linalg.blocks import BlockLaplacian
from ..linalg.laplacian import Laplacian
from ..linalg.segments import per_item, segment_max, take
from ..linalg.sparse import divergence
from ..model import MEASURED, Problem
from .series import expand


class Linearization(NamedTuple):
    """The edges' errors, for turns of the nodes in the world frame."""

    misfit: Tensor  # (E)
    gradient: Tensor  # (dof, E): the gradient of half the misfit, for turns of node i. That for node j is its negative.
    metric: Tensor | None  # (E, dof, dof): its curvature; None for the identity.

    def curvature(self, change: Tensor) -> Tensor:
        """(E): the second derivative of half the misfit along `change` (dof, E), an update of i against j."""
        pulled = change if self.metric is None else (self.metric.permute(1, 2, 0) * change).sum(1)
        return (change * pulled).sum(0)


def linearize(problem: Problem, rotations: Tensor) -> Linearization:
    """The edges' errors and their derivatives at the spinors `rotations` (C, N)."""
    graph, group = problem.graph, problem.graph.group
    if graph.series is not None:  # The misfit is 2 (1 − f), with f scaled to a curvature of 1 at most.
        value, slope, curvature = expand(graph, rotations)
        bound = problem.curvature_bound
        return Linearization(2 - 2 * value / bound, slope / bound, majorant(curvature / bound[:, None, None]))
    residual = graph.residual(rotations)
    if problem.anisotropy is None:
        return Linearization(group.misfit(residual), group.gradient(residual), None)
    frame = group.adjoint(take(rotations, graph.index[1]))
    metric = frame @ problem.anisotropy @ frame.mT
    return Linearization(*group.weighted_misfit(residual, metric), metric)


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
    if problem.anisotropy is None or at.metric is None:
        return factor(problem, weight)
    return problem.block_laplacian.factor(weight[:, None, None] * at.metric, weight_floor(problem, weight))


def descent(problem: Problem, gradient: Tensor, weight: Tensor) -> Tensor:
    """(dof, N): the negative gradient of ½ Σ `weight` · misfit, from each edge's `gradient` (dof, E)."""
    return divergence(problem.graph.index, gradient * -weight, problem.graph.num_nodes)
