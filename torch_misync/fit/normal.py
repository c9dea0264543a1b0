"""Least squares on the scalar graph Laplacian, which serves every axis of a turn or a shift in the world frame."""

import torch
from torch import Tensor

from ..linalg.laplacian import Laplacian
from ..linalg.segments import per_item, segment_max
from ..model import MEASURED, Problem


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
