"""The last stage: converging under a fixed loss."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..linalg.segments import segment_max, segment_sum, take
from ..linalg.sparse import difference
from . import tuning
from .problem import Problem
from .refine import descent, normal_matrix, turn

Weigh = Callable[[Tensor], Tensor]
"""Each edge's least-squares weight as a function of its misfit."""

_MAX_STEPS = 200


def polish(
    problem: Problem, rotations: Tensor, weigh: Weigh, tolerance: float, enough: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Nonlinear conjugate gradients, with the reweighted step as preconditioner, until no node turns by `tolerance`.

    A large component may stop at `enough` (one per graph) instead. Also gives the components that settled.
    """
    graph = problem.graph
    count = graph.num_components
    direction = last_step = torch.zeros_like(rotations[1:])
    last_energy = direction.new_full((count,), math.inf)
    edges = torch.bincount(graph.edge_component, minlength=count)
    loose = torch.zeros_like(last_energy) if enough is None else take(enough, graph.component_batch)
    for taken in range(_MAX_STEPS):
        at = problem.linearize(rotations)
        weight = problem.fit_weight * weigh(at.misfit)
        force = descent(problem, at.torque, weight)
        step = normal_matrix(problem, at, weight).solve(force.T, 0.05).T
        stride = segment_max(step.abs().amax(0), graph.component, count)
        moving = stride > (loose * (taken * edges >= tuning.PATIENCE)).clamp(min=tolerance)
        if not moving.any():
            break
        energy, overlap = (segment_sum((force * x).sum(0), graph.component, count) for x in (step, last_step))
        memory = ((energy - overlap) / last_energy).nan_to_num(0, 0).clamp(0, 2)
        direction = (step + take(memory, graph.component) * direction) * take(moving, graph.component)
        last_step, last_energy = step, energy

        # Along the line each misfit is nearly a parabola. Go to the reweighted minimum, then stretch by a secant.
        change = difference(graph.index, direction)
        slope, bend = (at.torque * change).sum(0), at.curvature(change)
        fall, curve = (segment_sum(weight * x, graph.edge_component, count) for x in (-slope, bend))
        length = (fall / curve).nan_to_num(0, 0, 0)
        along = take(length, graph.edge_component)
        there = problem.fit_weight * weigh((at.misfit + along * (2 * slope + along * bend)).clamp(min=0))
        left = segment_sum(there * (-slope - along * bend), graph.edge_component, count)
        stretch = 1 / (1 - (left / fall).nan_to_num(0, 0, 0)).clamp(0.2, 2)
        rotations = turn(problem, rotations, direction * take(length * stretch, graph.component))
    return rotations, ~moving | (stride <= loose.clamp(min=1e-6))
