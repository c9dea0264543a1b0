"""Rotations of the plane."""

import math

import torch
from torch import Tensor

from .base import Group


class SO2(Group):
    dim = 2
    dof = 1
    volume = 2 * math.pi
    main_axis = 0

    def product_table(self) -> Tensor:
        return torch.tensor([[1, 0, 0, -1], [0, 1, 1, 0]], dtype=torch.float64)

    def matrix_table(self) -> Tensor:
        cos, sin = self.product_table()
        return torch.stack([cos, -sin, sin, cos])

    def generator_table(self, order: int) -> Tensor:
        return torch.tensor([[[0, -order], [order, 0]]], dtype=torch.float64)

    def evaluate_irreps(self, spinor: Tensor, lmax: int) -> list[Tensor]:
        """Order ℓ is e^{iℓθ}, as a real 2 × 2 matrix."""
        powers = [spinor]
        for _ in range(lmax - 1):
            powers.append(self.mul(powers[-1], spinor))
        return [self.to_matrix(power) for power in powers]

    def effective(self, block: Tensor) -> Tensor:
        """A multiple of a rotation."""
        (a, b), (c, d) = (row.unbind(-1) for row in block.unbind(-2))
        return torch.stack([a + d, b - c, c - b, a + d], -1).unflatten(-1, (2, 2)) / 2

    def irrep_size(self, order: int) -> int:
        return 2

    def e3nn_irreps(self, lmax: int) -> None:
        return None

    def character(self, order: Tensor, angle: Tensor) -> Tensor:
        return torch.cos(order * angle)

    def angle_density(self, angle: Tensor) -> Tensor:
        return torch.full_like(angle, 1 / math.pi)

    def base_rotations(self, spacing: float) -> tuple[Tensor, Tensor]:
        return torch.tensor([[1], [0]], dtype=torch.float64), torch.ones(1, dtype=torch.float64)
