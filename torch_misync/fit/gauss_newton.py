"""The optimiser: reweighted Gauss-Newton steps, made conjugate, on any `Cost`."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.segments import per_item, segment_any, segment_max, segment_sum, take
from ..model import Problem
from .cost import Cost, Point, Term, rotation_residual
from .residuals import Poses

STEP_ACCURACY = 0.05  # Of an iterative solve for one step. The next step corrects the rest.
_MAX_STEPS = 200
_COARSE_AFTER_WORK = 5e4  # The edges × steps after which a coarse tolerance is enough.
_SAFE_STEP, _HALVINGS = 0.05, 10  # A longer step, in radians or typical lengths, is halved until it lowers the cost.


class Tolerance(NamedTuple):
    """Lengths of steps are in radians, or in typical edges."""

    step: float  # The fit stops when no node moves further.
    gradient: float  # The relative error of the implicit gradient.
    exact: bool  # Otherwise a large graph may stop far below its noise.


ROUGH = Tolerance(1e-6, 1e-4, False)  # Far below any real noise, and enough to train on.
EXACT = Tolerance(1e-12, 4e-10, True)  # Enough to agree with finite differences.


def minimize(
    cost: Cost,
    poses: Poses,
    tolerance: float,
    enough: Tensor | None = None,
    least_fall: float = 0,
    steps: int = _MAX_STEPS,
) -> tuple[Poses, Tensor]:
    """`poses` at a stationary point of the `cost`, and (G) which graphs got there.

    The method is Polak-Ribière conjugate gradients, with the reweighted Gauss-Newton step as the preconditioner.

    Args:
        tolerance: Stop when no node moves further than this.
        enough: (G): a coarser tolerance, at which a large component may stop.
        least_fall: It may also stop once a step would lower the cost by less than this for each node. That suits
            nodes that are loosely held, and still swing when all residuals have settled.
        steps: Stop after so many, at the latest.
    """
    graph, here = cost.problem.graph, cost.at(poses)
    label, count = graph.component, graph.num_components
    direction = last_step = torch.zeros_like(here.force)
    last_energy = direction.new_full((count,), math.inf)
    loose = torch.zeros_like(last_energy) if enough is None else take(enough, graph.component_batch)
    patient_until = _COARSE_AFTER_WORK / torch.bincount(graph.edge_component, minlength=count)
    flat_below, went_far = least_fall * torch.bincount(label, minlength=count), True
    for taken in range(steps):
        if went_far or taken.bit_count() == 1:  # Short steps hardly change it, so it is renewed ever more rarely.
            matrix = here.normal_matrix()
        step = matrix.solve(here.force.T, STEP_ACCURACY).T
        stride = segment_max(step.abs().amax(0), label, count)
        energy, overlap = segment_sum((here.force * torch.stack([step, last_step])).sum(1), label, count)
        nearly = (stride <= loose) | (energy < flat_below)
        moving = (stride > tolerance) & ~(nearly & (patient_until <= taken))
        if not moving.any():
            break
        memory = ((energy - overlap) / last_energy).nan_to_num(0, 0).clamp(0, 2)
        direction = step.addcmul(per_item(memory, label), direction) * per_item(moving, label)
        last_step, last_energy = step, energy
        here, went_far = _descend(cost, here, direction * per_item(_line_search(cost, here, direction), label))
    short = ~(nearly | (stride <= max(tolerance, ROUGH.step)))  # Rounding may keep it from a finer tolerance.
    return here.poses, ~segment_any(short, graph.component_batch, graph.num_graphs)


def least_squares(problem: Problem, rotations: Tensor, tolerance: float) -> Tensor:
    """Spinors (C, N) on the way from `rotations` to a stationary point of plain weighted least squares.

    The caller tests them, or goes on from them.
    """
    term = Term(rotation_residual(problem), lambda _: problem.relative_weight / problem.relative_variance)
    return minimize(Cost(problem, [term]), Poses(rotations), tolerance)[0].rotations


def _per_component(cost: Cost, terms: list[Tensor]) -> Tensor:
    """The sums of one value (E) for each term."""
    graph = cost.problem.graph
    return segment_sum(sum(terms[1:], terms[0]), graph.edge_component, graph.num_components)


def _line_search(cost: Cost, here: Point, direction: Tensor) -> Tensor:
    """Each component's step length along `direction` (U, N).

    Along the line each misfit is nearly a parabola. This goes to the minimum under the present weights, then corrects
    by one secant step under the weights there.
    """
    graph = cost.problem.graph
    changes = [error.change(graph.index, direction) for error in here.errors]
    slopes = [(error.gradient * change).sum(0) for error, change in zip(here.errors, changes)]
    bends = [error.curvature(change) for error, change in zip(here.errors, changes)]
    rise, curve = (_per_component(cost, list(map(torch.mul, here.weights, x))) for x in (slopes, bends))
    length = (-rise / curve).nan_to_num(0, 0, 0)
    along, left = per_item(length, graph.edge_component), []
    for term, error, slope, bend in zip(cost.terms, here.errors, slopes, bends):
        slope_there = slope.addcmul(along, bend)
        left.append(term.weigh(error.misfit.addcmul(along, slope + slope_there).clamp(min=0)) * slope_there)
    return length / (1 - (_per_component(cost, left) / rise).nan_to_num(0, 0, 0)).clamp(0.2, 2)


def _descend(cost: Cost, here: Point, step: Tensor) -> tuple[Point, bool]:
    """The point after the `step` (U, N), and whether that was long. Then it is shortened where it raises the cost."""
    graph = cost.problem.graph
    if not (step.abs() > _SAFE_STEP).any():
        return cost.at(here.poses.moved(graph.group, step)), False
    for _ in range(_HALVINGS):
        there = cost.at(here.poses.moved(graph.group, step))
        risky = segment_max(step.abs().amax(0), graph.component, graph.num_components) > _SAFE_STEP
        if not (risky := risky & (_rise(cost, here, there) > 0)).any():
            break
        step = torch.where(per_item(risky, graph.component), step / 2, step)
    return there, True


def _rise(cost: Cost, here: Point, there: Point) -> Tensor:
    """About twice the change of each component's cost. The weights' geometric mean is exact for Geman-McClure."""
    terms = zip(here.errors, there.errors, here.weights, there.weights)
    return _per_component(cost, [(new.misfit - old.misfit) * (a * b).sqrt() for old, new, a, b in terms])
