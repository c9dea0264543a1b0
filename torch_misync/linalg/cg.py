"""Preconditioned conjugate gradients on many independent systems at once."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


class Solved(NamedTuple):
    solution: Tensor
    converged: Tensor  # For each system, in the shape that `dot` gives.

    def or_warn(self, what: str) -> Tensor:
        """The solution, with a warning that `what` is approximate unless every system converged."""
        if not self.converged.all():
            message = f"torch_misync: conjugate gradients did not converge, so {what} is approximate"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return self.solution


def conjugate_gradients(
    apply: Operator,
    precondition: Operator,
    rhs: Tensor,
    dot: Callable[[Tensor, Tensor], Tensor],
    tolerance: float,
    max_steps: int,
) -> Solved:
    """Solve `apply(x) = rhs`. `dot` gives one inner product per system, in a shape that broadcasts against x.

    A system stops when its preconditioned residual has fallen by `tolerance`, or on meeting
    curvature that is not positive, so a singular or indefinite one does not spoil the others. Only the first
    counts as having converged.
    """
    solution, residual = torch.zeros_like(rhs), rhs.clone()
    direction = precondition(residual).clone()
    energy = dot(residual, direction)
    target = (energy * tolerance**2).clamp(min=torch.finfo(rhs.dtype).tiny)
    running = energy > target
    for _ in range(max_steps):
        if not running.any():
            break
        image = apply(direction)
        curvature = dot(direction, image)
        running = running & (curvature > 0)
        length = torch.where(running, energy / curvature, 0)
        solution.addcmul_(length, direction)
        residual.addcmul_(length, image, value=-1)
        preconditioned = precondition(residual)
        energy, previous = dot(residual, preconditioned), energy
        running = running & (energy > target)
        direction = torch.addcmul(preconditioned, torch.where(running, energy / previous, 0), direction)
    return Solved(solution, energy <= target)
