"""Rotations of space against the world's down, which is −z. Directions are unit vectors (3, K)."""

import torch
from torch import Tensor

from . import Group, group_of

SO3: Group = group_of(3)
_UPSIDE_DOWN = 0.1  # Below this cos²(tilt / 2), the formulas turn the body over first, to avoid dividing by zero.


def down(count: int, like: Tensor) -> Tensor:
    return like.new_tensor([[0], [0], [-1]]).expand(3, count)


def levelling(direction: Tensor) -> Tensor:
    """Spinors that take each direction to the world's down."""
    x, y, z = direction
    zero = torch.zeros_like(z)
    shortest, overturned = torch.stack([1 - z, -y, x, zero]), torch.stack([-y, 1 + z, zero, -x])
    return SO3.normalize(torch.where(1 - z > 2 * _UPSIDE_DOWN, shortest, overturned))


def heading(spinor: Tensor) -> Tensor:
    """The turn about the vertical that is left of each rotation once its tilt is taken off."""
    w, x, y, z = spinor
    cos, sin = torch.where(w.square() + z.square() > _UPSIDE_DOWN, torch.stack([w, z]), torch.stack([x, y]))
    return SO3.normalize(torch.stack([cos, torch.zeros_like(cos), torch.zeros_like(cos), sin]))


def tilt_metric(like: Tensor) -> Tensor:
    """(3, 3): under it the `weighted_misfit` of a rotation is 2 − 2 cos(tilt), whatever its heading."""
    return torch.diag(like.new_tensor([1, 1, 0]))
