"""Nonlinear conjugate gradients under a fixed loss."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..linalg.segments import per_item, segment_max, segment_sum, take
from ..linalg.sparse import difference
from ..model import Problem
from .normal import Linearization, descent, linearize, normal_matrix

_COARSE_AFTER_WORK = 5e4  # The edges × steps after which a coarse tolerance is enough.

Weigh = Callable[[Tensor], Tensor]
"""Each edge's least-squares weight as a function of its misfit."""

_MAX_STEPS = 200


def _line_search(problem: Problem, at: Linearization, weight: Tensor, weigh: Weigh, direction: Tensor) -> Tensor:
    """Each component's step length along `direction` (dof, N), from the point `at` with the weights `weight` (E).

    Along the line each misfit is nearly a parabola. This goes to the minimum under the present weights, then corrects
    by one secant step under those that `weigh` gives there.
    """
    label, count = problem.graph.edge_component, problem.graph.num_components
    change = difference(problem.graph.index, direction)
    slope, bend = (at.gradient * change).sum(0), at.curvature(change)
    rise, curve = (segment_sum(weight * x, label, count) for x in (slope, bend))
    length = (-rise / curve).nan_to_num(0, 0, 0)
    slope_there = slope.addcmul(along := per_item(length, label), bend)
    there = weigh(at.misfit.addcmul(along, slope + slope_there).clamp(min=0))
    left = segment_sum(there * slope_there, label, count)
    return length / (1 - (left / rise).nan_to_num(0, 0, 0)).clamp(0.2, 2)


def polish(
    problem: Problem, rotations: Tensor, weigh: Weigh, tolerance: float, enough: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Spinors (C, N) at a stationary point of the loss, and which components got there.

    The method is Polak-Ribière conjugate gradients, with the reweighted least-squares step as the preconditioner.

    Args:
        rotations: (C, N): the start.
        weigh: The loss, as weights.
        tolerance: Stop when no node turns by more radians than this.
        enough: (G): a coarser tolerance, at which a large component may stop.
    """
    graph = problem.graph
    count = graph.num_components
    direction = last_step = torch.zeros_like(rotations[1:])
    last_energy = direction.new_full((count,), math.inf)
    edges = torch.bincount(graph.edge_component, minlength=count)
    loose = torch.zeros_like(last_energy) if enough is None else take(enough, graph.component_batch)
    patient_until, loose_limit = _COARSE_AFTER_WORK / edges, loose.clamp(min=tolerance)
    for taken in range(_MAX_STEPS):
        at = linearize(problem, rotations)
        weight = weigh(at.misfit)
        force = descent(problem, at.gradient, weight)
        step = normal_matrix(problem, at, weight).solve(force.T, 0.05).T
        stride = segment_max(step.abs().amax(0), graph.component, count)
        moving = stride > loose_limit.masked_fill(patient_until > taken, tolerance)
        if not moving.any():
            break
        energy, overlap = (segment_sum((force * x).sum(0), graph.component, count) for x in (step, last_step))
        memory = ((energy - overlap) / last_energy).nan_to_num(0, 0).clamp(0, 2)
        direction = step.addcmul(per_item(memory, graph.component), direction) * per_item(moving, graph.component)
        last_step, last_energy = step, energy
        length = _line_search(problem, at, weight, weigh, direction)
        rotations = graph.group.turn(direction * per_item(length, graph.component), rotations)
    return rotations, ~moving | (stride <= loose.clamp(min=1e-6))


def least_squares(problem: Problem, rotations: Tensor, tolerance: float) -> Tensor:
    """Spinors (C, N) at the stationary point of plain weighted least squares that `rotations` lead to."""
    return polish(problem, rotations, lambda _: problem.relative_weight / problem.relative_variance, tolerance)[0]
