"""The gradient of the solver's answer, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..linalg.cg import conjugate_gradients
from ..linalg.derivatives import first_order
from ..linalg.laplacian import MAX_STEPS
from ..linalg.sparse import difference, divergence
from ..model import Problem
from .normal import descent, linearize, normal_matrix, weight_floor
from .polish import Weigh


def attach_gradient(
    tracked: Problem, weigh_tracked: Weigh, problem: Problem, weigh: Weigh, rotations: Tensor, tolerance: float
) -> Tensor:
    """Spinors `rotations` (C, N), unchanged, but with their derivative in the inputs of `tracked`.

    Args:
        tracked: The problem with its autograd history, and `weigh_tracked` its loss.
        problem: The same detached, and `weigh` its loss. The rotations are stationary for these.
        tolerance: The gradient's relative error.
    """
    group = problem.graph.group

    def solve_hessian(rhs: Tensor) -> Tensor:
        """H⁻¹ `rhs` (dof, N), with each component's first node held still."""
        with torch.enable_grad():
            step = torch.zeros_like(rhs, requires_grad=True)
            force, weight = _negative_gradient(problem, weigh, group.mul(group.retract(step), rotations))
        laplacian = normal_matrix(problem, linearize(problem, rotations), weight.detach())
        floor, free = weight_floor(problem, weight.detach()) * laplacian.active, laplacian.free

        def hessian(x: Tensor) -> Tensor:
            (change,) = torch.autograd.grad(force, step, x.T, retain_graph=True)
            held = divergence(problem.graph.index, floor * difference(problem.graph.index, x.T), len(free))
            return (held - change).T * free

        solved = conjugate_gradients(
            hessian,
            lambda x: laplacian.precondition(x) * free,
            rhs.T * free,
            lambda a, b: laplacian.dot(a, b).sum(-1, keepdim=True),
            tolerance,
            MAX_STEPS,
        )
        return solved.or_warn("the gradient of the solution").T

    return group.mul(
        group.retract(newton_step(_negative_gradient(tracked, weigh_tracked, rotations)[0], solve_hessian)), rotations
    )


def _negative_gradient(problem: Problem, weigh: Weigh, rotations: Tensor) -> tuple[Tensor, Tensor]:
    """The loss's negative gradient (dof, N) at `rotations` (C, N), and the edges' weights (E) there."""
    at = linearize(problem, rotations)
    weight = weigh(at.misfit)
    return descent(problem, at.gradient, weight), weight


def newton_step(force: Tensor, solve_hessian: Callable[[Tensor], Tensor]) -> Tensor:
    """Zeros like `force`, the negative gradient at a stationary point, with the derivative of H⁻¹ `force`.

    That is the derivative of the stationary point. `solve_hessian` applies H⁻¹.
    """
    return _Step.apply(force, solve_hessian)


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, force: Tensor, solve_hessian: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve_hessian = solve_hessian
        step = torch.zeros_like(force)
        ctx.save_for_backward(step)
        return step

    @staticmethod
    @first_order
    def backward(ctx: Any, saved: tuple[Tensor, ...], grad: Tensor) -> tuple[Tensor, None]:
        return ctx.solve_hessian(grad), None
