"""Reweighted least squares, and the fit of the noise to its residuals."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..linalg.laplacian import Laplacian
from ..linalg.segments import segment_max, segment_sum, take
from ..linalg.sparse import difference, divergence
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


def reweigh(problem: Problem, rotations: Tensor, weigh: Callable[[Tensor], Tensor], steps: int = 1) -> Tensor:
    """Steps of reweighted least squares. The scalar Laplacian stands in for the Hessian on every axis."""
    for _ in range(steps):
        residual = problem.graph.residual(rotations)
        weight = problem.trust * weigh(problem.graph.group.misfit(residual))
        step = factor(problem, weight).solve(descent(problem, residual, weight).T, 0.05)
        rotations = turn(problem, rotations, step.T)
    return rotations


def refine(estimate: Estimate, steps: int) -> Estimate:
    return replace(estimate, rotations=reweigh(estimate.problem, estimate.rotations, estimate.edge_noise.weight, steps))


def graduate(problem: Problem, rotations: Tensor, noise: Noise) -> Tensor:
    """Reweigh under a heavy-tailed loss that starts wide and narrows to the noise."""
    for degrees in (16, 8, 4, 2):
        variance = noise.variance.clamp(min=math.radians(degrees) ** 2)
        model = Noise(noise.group, variance, noise.tail.clamp(max=2), torch.zeros_like(variance))
        rotations = reweigh(problem, rotations, problem.edge_noise(model).weight)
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
    laplacian = factor(problem, weight)
    step = laplacian.solve(descent(problem, estimate.residual, weight).T, 0.05)
    misfit = graph.group.misfit(graph.residual(turn(problem, estimate.rotations, step.T)))
    redundancy = laplacian.redundancy(4 if graph.num_edges > 4 * graph.num_nodes else 12)
    spread, count = problem.spread * redundancy.clamp(min=1e-6), redundancy * problem.trust.clamp(max=1)
    noise, _ = fit_noise(graph.group, misfit, spread, count, graph.edge_batch, graph.num_graphs)
    return replace(estimate, noise=problem.constrain(noise)), redundancy


def polish(
    problem: Problem, rotations: Tensor, weigh: Callable[[Tensor], Tensor], tolerance: float, max_steps: int
) -> tuple[Tensor, Tensor]:
    """Converge, by nonlinear conjugate gradients with the reweighted step as preconditioner.

    Also gives the length of each component's last step.
    """
    graph = problem.graph
    count = graph.num_components
    direction = last_step = torch.zeros_like(rotations[1:])
    last_energy = direction.new_full((count,), math.inf)
    for _ in range(max_steps):
        residual = graph.residual(rotations)
        misfit = graph.group.misfit(residual)
        weight = problem.trust * weigh(misfit)
        force = descent(problem, residual, weight)
        step = factor(problem, weight).solve(force.T, 0.05).T
        stride = segment_max(step.abs().amax(0), graph.component, count)
        moving = stride > tolerance
        if not moving.any():
            break
        energy, overlap = (segment_sum((force * x).sum(0), graph.component, count) for x in (step, last_step))
        memory = ((energy - overlap) / last_energy).nan_to_num(0, 0).clamp(0, 2)
        direction = (step + take(memory, graph.component) * direction) * take(moving, graph.component)
        last_step, last_energy = step, energy

        # Along the line each misfit is nearly a parabola. Go to the reweighted minimum, then stretch by a secant.
        change = difference(graph.index, direction)
        slope, bend = (graph.group.torque(residual) * change).sum(0), change.square().sum(0)
        fall, curve = (segment_sum(weight * x, graph.edge_component, count) for x in (-slope, bend))
        length = (fall / curve).nan_to_num(0, 0, 0)
        along = take(length, graph.edge_component)
        there = problem.trust * weigh((misfit + along * (2 * slope + along * bend)).clamp(min=0))
        left = segment_sum(there * (-slope - along * bend), graph.edge_component, count)
        stretch = 1 / (1 - (left / fall).nan_to_num(0, 0, 0)).clamp(0.2, 2)
        rotations = turn(problem, rotations, direction * take(length * stretch, graph.component))
    return rotations, stride
