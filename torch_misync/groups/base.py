"""What a rotation group offers.

Inside the package a rotation is a unit *spinor* (cos θ/2, sin θ/2 · axis): a quaternion for SO(3), a
complex number for SO(2). K of them are a tensor (1 + dof, K), so that each component is contiguous
and a product costs a few vector operations. Tangent vectors are (dof, K).
"""

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from ..linalg import kernels
from ..linalg.compiled import with_twin
from ..linalg.derivatives import first_order
from ..linalg.segments import chunks, constant, join, take
from .space import Space

CHUNK = 1 << 15  # Spinors, walks or cycles at a time, to keep temporaries in cache.


def flatten(blocks: list[Tensor]) -> Tensor:
    """Rows (..., Σ m²) from blocks (..., m, m) of several orders."""
    return torch.cat([block.flatten(-2) for block in blocks], -1)


class Group(Space):
    dim: int  # Size of the rotation matrices.
    main_axis: int  # Turns about it only mix pairs of columns in each irrep.

    def __reduce__(self) -> tuple[Any, ...]:
        from . import group_of

        return group_of, (self.dim,)

    # What each group defines. Tables are float64 on the CPU; `table` moves them.

    @abstractmethod
    def product_table(self) -> Tensor:
        """(C, C²): the product of two spinors from their outer product."""

    @abstractmethod
    def matrix_table(self) -> Tensor:
        """(d², C²): a spinor's matrix from its outer product with itself, symmetric in the two factors."""

    @abstractmethod
    def generator_table(self, order: int) -> Tensor:
        """(dof, m, m): the derivatives of the irrep at the identity."""

    @abstractmethod
    def evaluate_irreps(self, spinor: Tensor, lmax: int) -> list[Tensor]:
        """`irreps`, without regard for gradients."""

    @abstractmethod
    def irrep_size(self, order: int) -> int: ...

    @abstractmethod
    def e3nn_irreps(self, lmax: int) -> Any:
        """How the flattened blocks of orders 1 to `lmax` transform, if e3nn has a name for it."""

    @abstractmethod
    def character(self, order: Tensor, angle: Tensor) -> Tensor:
        """The trace of the irrep at a rotation by `angle`, over the irrep's size."""

    @abstractmethod
    def base_rotations(self, spacing: float) -> tuple[Tensor, Tensor]:
        """Spinors that take the `main_axis` to directions about `spacing` radians apart, and quadrature weights."""

    # Algebra

    @constant
    def table(self, name: str, dtype: torch.dtype, device: torch.device, *args: int) -> Tensor:
        return getattr(self, f"{name}_table")(*args).to(device, dtype).contiguous()

    def generators(self, order: int, like: Tensor) -> Tensor:
        return self.table("generator", like.dtype, like.device, order)

    @constant
    def stiffness(self, order: int) -> float:
        """The curvature of the order's `character` at the identity."""
        return float(self.generator_table(order)[0].square().sum()) / self.irrep_size(order)

    def width(self, lmax: int) -> int:
        """Σ m²: the entries of the irreps of orders 1 to `lmax`."""
        return sum(self.irrep_size(order) ** 2 for order in range(1, lmax + 1))

    def orders_in(self, width: int) -> int:
        """The inverse of `width`; 0 if no order has it."""
        orders = total = 0
        while total < width:
            orders += 1
            total += self.irrep_size(orders) ** 2
        return orders if total == width else 0

    def effective(self, block: Tensor) -> Tensor:
        """The part of Fourier coefficients (..., m, m) that the irrep can meet."""
        return block

    def identity(self, count: int, like: Tensor) -> Tensor:
        spinor = like.new_zeros(1 + self.dof, count)
        spinor[0] = 1
        return spinor

    def _bilinear(self, name: str, a: Tensor, b: Tensor) -> Tensor:
        table = self.table(name, a.dtype, a.device)
        if a.shape[1] <= CHUNK:
            return table @ (a[:, None] * b).flatten(0, 1)
        return join([self._bilinear(name, a[:, part], b[:, part]) for part in chunks(a.shape[1], CHUNK)])

    @with_twin(kernels.mul)
    def mul(self, a: Tensor, b: Tensor) -> Tensor:
        return self._bilinear("product", a, b)

    @with_twin(kernels.turn)
    def turn(self, step: Tensor, spinor: Tensor) -> Tensor:
        """Each rotation after a `step` (dof, K) in the world frame."""
        return self.mul(self.exp(step), spinor)

    def inverse_table(self) -> Tensor:
        return torch.tensor([[1.0]] + [[-1.0]] * self.dof)

    def inv(self, spinor: Tensor) -> Tensor:
        return spinor * self.table("inverse", spinor.dtype, spinor.device)

    def inv_where(self, flip: Tensor, spinor: Tensor) -> Tensor:
        """Invert the spinors where `flip` is true. A spinor and its negative are the same rotation."""
        return torch.cat([torch.where(flip, -spinor[:1], spinor[:1]), spinor[1:]])

    def rotate(self, spinor: Tensor, vector: Tensor) -> Tensor:
        """Each rotation applied to its vector, a column of `vector` (d, K)."""
        return (self._bilinear("matrix", spinor, spinor).view(self.dim, self.dim, -1) * vector).sum(1)

    def adjoint(self, spinor: Tensor) -> Tensor:
        """(K, dof, dof): how each rotation acts on tangent vectors."""
        return self.to_matrix(spinor) if self.dof > 1 else spinor.new_ones(spinor.shape[1], 1, 1)

    def between(self, rotations: Tensor, index: Tensor) -> Tensor:
        """R_iᵀ R_j for each edge."""
        return self.mul(take(self.inv(rotations), index[0]), take(rotations, index[1]))

    @with_twin(kernels.residual)
    def residual(self, rotations: Tensor, index: Tensor, measured: Tensor) -> Tensor:
        """R_i Z R_jᵀ for each edge: its error, seen from the world frame."""
        if index.shape[1] > CHUNK:
            return join([self.residual(rotations, index[:, p], measured[:, p]) for p in chunks(index.shape[1], CHUNK)])
        i, j = index
        return self.mul(self.mul(take(rotations, i), measured), take(self.inv(rotations), j))

    @with_twin(kernels.along_arcs)
    def along_arcs(self, spinor: Tensor, arcs: Tensor) -> Tensor:
        """From E edges' spinors, those of `arcs` (K): arc e runs along edge e, and arc E + e against it."""
        return take(torch.cat([spinor, self.inv(spinor)], 1), arcs)

    def gradient(self, residual: Tensor) -> Tensor:
        """The gradient of half the `misfit`, for turns of the residual: sin θ · axis."""
        return residual[1:] * (2 * residual[0])

    def weighted_misfit(self, residual: Tensor, metric: Tensor) -> tuple[Tensor, Tensor]:
        """`misfit` and `gradient` under a symmetric `metric` (K, dof, dof) on the axes, in place of the identity."""
        pulled = (metric.permute(1, 2, 0) * residual[1:]).sum(1)
        gradient = 2 * self.mul(torch.cat([torch.zeros_like(residual[:1]), pulled]), self.inv(residual))[1:]
        return (4 * (pulled * residual[1:]).sum(0)).clamp(min=0), gradient

    def exp(self, vector: Tensor) -> Tensor:
        half = (vector.square().sum(0, keepdim=True) / 4 + torch.finfo(vector.dtype).eps ** 2).sqrt()
        return torch.cat([half.cos(), vector * (half.sin() / (2 * half))])

    def log(self, spinor: Tensor) -> Tensor:
        sine = (self.misfit(spinor) / 4 + torch.finfo(spinor.dtype).eps ** 2).sqrt()
        return spinor[1:] * torch.copysign(2 * torch.atan2(sine, spinor[0].abs()) / sine, spinor[0])

    @with_twin(kernels.misfit)
    def misfit(self, spinor: Tensor) -> Tensor:
        """2 − 2 cos θ: half the squared chordal distance from the identity, and θ² for small θ."""
        return 4 * spinor[1:].square().sum(0)

    def angle(self, spinor: Tensor) -> Tensor:
        """In radians. The gradient is finite everywhere, and zero at the identity."""
        sine = (self.misfit(spinor) / 4).clamp(min=torch.finfo(spinor.dtype).tiny).sqrt()
        return 2 * torch.atan2(sine, spinor[0].abs())

    def ball_share(self, misfit: Tensor) -> Tensor:
        """The share of all rotations that have less than this `misfit`, for small ones."""
        unit_ball = math.pi ** (self.dof / 2) / math.gamma(self.dof / 2 + 1)
        return (unit_ball / self.volume * misfit.sqrt() ** self.dof).clamp(max=1)

    def normalize(self, spinor: Tensor) -> Tensor:
        return spinor * spinor.square().sum(0).rsqrt()

    # Matrices

    def to_matrix(self, spinor: Tensor) -> Tensor:
        """(K, d, d)."""
        parts = (spinor[:, part] for part in chunks(spinor.shape[1], CHUNK))
        return join([self._bilinear("matrix", x, x).T for x in parts], 0).contiguous().view(-1, self.dim, self.dim)

    def from_matrix(self, matrix: Tensor) -> Tensor:
        """The nearest rotations to matrices (K, d, d) that are close to rotations; smooth at every angle."""
        size = 1 + self.dof
        table = self.table("matrix", matrix.dtype, matrix.device)
        eye = torch.eye(size, dtype=matrix.dtype, device=matrix.device)[..., None]
        parts = []
        for part in chunks(len(matrix), CHUNK):
            # For a rotation this is 4 q qᵀ, so powers of it find q from its largest column.
            form = (table.T @ matrix[part].flatten(1).T).view(size, size, -1) + (4 - self.dim) * eye
            largest = form.diagonal().max(1).indices  # On the CPU `argmax` takes twenty times as long.
            spinor = form.gather(0, largest.expand(1, size, -1))[0]
            for _ in range(3):
                spinor = (form * spinor[:, None]).sum(0)
            parts.append(self.normalize(spinor))
        return join(parts)

    def irreps(self, spinor: Tensor, lmax: int) -> list[Tensor]:
        """The real irreps (K, m, m) of orders 1 to `lmax`; order 1 is the rotation matrix."""
        return list(_Irreps.apply(spinor, self, lmax))

    def unflatten_irreps(self, flat: Tensor, lmax: int) -> list[Tensor]:
        """Views (..., m, m) of the blocks of orders 1 to `lmax` in rows (..., Σ m²)."""
        sizes = [self.irrep_size(order) for order in range(1, lmax + 1)]
        return [part.unflatten(-1, (m, m)) for m, part in zip(sizes, flat.split([m * m for m in sizes], -1))]

    # Noise

    def uniform(self, count: int, generator: torch.Generator) -> Tensor:
        shape = (1 + self.dof, count)
        return self.normalize(torch.randn(shape, generator=generator, dtype=torch.float64, device=generator.device))

    def langevin(self, kappa: Tensor, generator: torch.Generator) -> Tensor:
        """Exact samples of the density ∝ exp(κ tr R), one for each entry of `kappa`.

        Their spinors have the Bingham density exp(−4κ |vector part|²), which is sampled by rejection
        from an angular Gaussian (Kent, Ganeiber and Mardia, 2018, with the envelope's b fixed at 1).
        """
        size = 1 + self.dof
        log_bound = (size * math.log(size) - size + 1) / 2
        samples = self.identity(len(kappa), kappa)
        pending = torch.arange(len(kappa), device=kappa.device)
        while len(pending):
            trial = self.uniform(len(pending), generator)
            trial = self.normalize(torch.cat([trial[:1], trial[1:] * (1 + 8 * kappa[pending]).rsqrt()]))
            energy = kappa[pending] * self.misfit(trial)
            chance = (size / 2 * torch.log1p(2 * energy) - energy - log_bound).exp()
            accepted = torch.rand(len(pending), generator=generator, dtype=chance.dtype, device=chance.device) < chance
            samples[:, pending[accepted]] = trial[:, accepted]
            pending = pending[~accepted]
        return samples


class _Irreps(torch.autograd.Function):
    """The backward pass uses dD = D · Σ ω_k X_k, so it stores nothing but the result."""

    @staticmethod
    def forward(ctx: Any, spinor: Tensor, group: Group, lmax: int) -> tuple[Tensor, ...]:
        blocks = group.evaluate_irreps(spinor, lmax)
        ctx.group = group
        ctx.save_for_backward(spinor, *blocks)
        return tuple(blocks)

    @staticmethod
    @first_order
    def backward(ctx: Any, saved: tuple[Tensor, ...], *grads: Tensor) -> tuple[Tensor, None, None]:
        spinor, *blocks = saved
        turn = torch.zeros_like(spinor)
        for order, (block, grad) in enumerate(zip(blocks, grads), 1):
            turn[1:] += ctx.group.generators(order, spinor).flatten(1) @ (block.mT @ grad).flatten(1).T
        return 2 * ctx.group.mul(spinor, turn), None, None
