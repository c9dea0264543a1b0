"""Rotations of space, with Wigner matrices in e3nn's real basis."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..linalg.segments import chunks, expand_runs
from .base import Group

_CACHED_BYTES = 1 << 21  # Of Wigner entries at a time, to keep temporaries in cache.


class SO3(Group):
    dim = 3
    dof = 3
    volume = 8 * math.pi**2
    main_axis = 1

    def product_table(self) -> Tensor:
        table = torch.zeros(4, 4, 4, dtype=torch.float64)
        eye = torch.eye(4, dtype=torch.float64)
        table[:, 0], table[:, :, 0] = eye, eye
        table[0, 1:, 1:] = -eye[1:, 1:]
        table[1:, 1:, 1:] = -self.generator_table(1)
        return table.flatten(1)

    def matrix_table(self) -> Tensor:
        product = self.product_table().view(4, 4, 4)
        # Column k of the matrix is q e_k q⁻¹.
        table = torch.einsum("rsb,sak,b->rkab", product, product, self.inverse_table()[:, 0].double())[1:, 1:]
        return ((table + table.mT) / 2).reshape(9, 16)

    def generator_table(self, order: int) -> Tensor:
        """Order ℓ is picked out of the product of orders 1 and ℓ−1 by e3nn's Clebsch-Gordan coefficients."""
        eye = torch.eye(3, dtype=torch.float64)
        first = -torch.linalg.cross(eye[:, None], eye[None])
        if order == 1:
            return first
        from e3nn.o3 import wigner_3j

        coupling = math.sqrt(2 * order + 1) * wigner_3j(order, 1, order - 1, dtype=eye.dtype, device=eye.device)
        lower = self.generators(order - 1, eye)
        moved = torch.einsum("kab,jbp->kjap", first, coupling) + torch.einsum("kpq,jaq->kjap", lower, coupling)
        return coupling.flatten(1) @ moved.flatten(2).mT

    def tilt_table(self, order: int) -> Tensor:
        """(m², m): the irrep of a turn by β about x, from cos(kβ − π/4) for k = −ℓ..ℓ."""
        size = 2 * order + 1
        angles = torch.arange(size, dtype=torch.float64) * (2 * math.pi / size)
        samples = torch.linalg.matrix_exp(angles[:, None, None] * self.generators(order, angles)[0])
        return samples.flatten(1).T @ torch.cos(angles[:, None] * (torch.arange(size) - order) - math.pi / 4) * 2 / size

    def evaluate_irreps(self, spinor: Tensor, lmax: int) -> list[Tensor]:
        """D = D_y(α) D_x(β) D_y(γ), where D_y is cos(kα) on the diagonal and sin(kα) on the antidiagonal.

        At β = 0 or π one of α ± γ is arbitrary, but then D does not depend on it.
        """
        w, x, y, z = spinor
        total, spread = torch.atan2(y, w), torch.atan2(-z, x)
        euler = torch.stack([total + spread, 2 * torch.atan2(x.hypot(z), w.hypot(y)), total - spread])
        frequency = torch.arange(-lmax, lmax + 1, dtype=w.dtype, device=w.device)[:, None]
        blocks = [self.to_matrix(spinor)] + [w.new_empty(len(w), 2 * k + 1, 2 * k + 1) for k in range(2, lmax + 1)]
        for part in chunks(len(w), max(64, _CACHED_BYTES // w.element_size() // (2 * lmax + 1) ** 2)):
            phase = euler[:, None, part] * frequency
            cosines, sines = phase.cos(), phase.sin()
            waves = (cosines[1] + sines[1]) * math.sqrt(0.5)
            for order in range(2, lmax + 1):
                size, band = 2 * order + 1, slice(lmax - order, lmax + order + 1)
                cos, sin = cosines[:, band], sines[:, band]
                block = (self.table("tilt", w.dtype, w.device, order) @ waves[band]).unflatten(0, (size, size))
                block = block.flip(1).mul_(sin[2]).addcmul_(block, cos[2])
                block = block.flip(0).mul_(-sin[0, :, None]).addcmul_(block, cos[0, :, None])
                blocks[order - 1][part].flatten(1).copy_(block.flatten(0, 1).T)
        return blocks

    def irrep_size(self, order: int) -> int:
        return 2 * order + 1

    def e3nn_irreps(self, lmax: int) -> Any:
        from e3nn.o3 import Irreps

        return Irreps([(2 * order + 1, (order, 1)) for order in range(1, lmax + 1)])

    def character(self, order: Tensor, angle: Tensor) -> Tensor:
        return torch.sinc((order + 0.5) * angle / math.pi) / torch.sinc(angle / (2 * math.pi))

    def angle_density(self, angle: Tensor) -> Tensor:
        return 2 * torch.sin(angle / 2).square() / math.pi

    def base_rotations(self, spacing: float) -> tuple[Tensor, Tensor]:
        """The directions lie on rings at the Gauss-Legendre latitudes."""
        height, weight = map(torch.from_numpy, np.polynomial.legendre.leggauss(math.ceil(math.pi / spacing)))
        size = (2 * math.pi / spacing * (1 - height.square()).sqrt()).ceil().long() + 1
        ring, place = expand_runs(size)
        azimuth = 2 * math.pi * place.double() / size[ring]
        axis = torch.stack([azimuth.cos(), torch.zeros_like(azimuth), azimuth.sin()])
        return self.exp(height.acos()[ring] * axis), (weight / size / 2)[ring]
