"""The gradient of a stationary point of any `Cost`, by the implicit function theorem."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..linalg.cg import conjugate_gradients
from ..linalg.derivatives import first_order
from ..linalg.laplacian import MAX_STEPS
from .cost import Cost
from .residuals import Poses


def with_gradient(tracked: Cost, cost: Cost, poses: Poses, tolerance: float) -> Poses:
    """`poses`, unchanged, but with their derivative H⁻¹ ∂force/∂θ in the inputs θ of `tracked`.

    Args:
        tracked: The cost with its autograd history.
        cost: The same detached. The poses are stationary for it.
        tolerance: The gradient's relative error.
    """
    step = _NewtonStep.apply(tracked.at(poses).force, partial(_solve_hessian, cost, poses, tolerance))
    return poses.moved(cost.problem.graph.group, step)


def _solve_hessian(cost: Cost, poses: Poses, tolerance: float, rhs: Tensor) -> Tensor:
    """H⁻¹ `rhs` (U, N) for the true Hessian, with each component's first node held still."""
    with torch.enable_grad():
        step = torch.zeros_like(rhs, requires_grad=True)
        force = cost.at(poses.moved(cost.problem.graph.group, step)).force
    here = cost.at(poses)
    matrix = here.normal_matrix()
    free = matrix.free

    def hessian(x: Tensor) -> Tensor:
        (change,) = torch.autograd.grad(force, step, x.T, retain_graph=True)
        return (here.restraint(x.T, matrix.active) - change).T * free

    solved = conjugate_gradients(
        hessian,
        lambda x: matrix.precondition(x) * free,
        rhs.T * free,
        lambda a, b: matrix.dot(a, b).sum(-1, keepdim=True),
        tolerance,
        MAX_STEPS,
    )
    return solved.or_warn("the gradient of the solution").T


class _NewtonStep(torch.autograd.Function):
    """Zeros like the force at a stationary point, with the derivative of H⁻¹ times that force."""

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
