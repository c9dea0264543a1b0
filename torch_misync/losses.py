"""Robust losses of the chordal distance x = ‖R − R̃‖_F, and their Fourier weights.

| name | h(x) at scale λ |
|---|---|
| "quadratic" | x² |
| "cauchy" | (λ²/2) log(1 + x²/λ²) |
| "geman_mcclure" | 2x² / (x² + 4λ²) |
| "huber" | x²/2 up to λ, then λ(x − λ/2) |
| a callable f | f(x/λ) |
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .errors import InputError, check_choice, check_count, check_positive
from .groups import Group, group_of
from .linalg.segments import chunks, constant, join

__all__ = ["fourier_weights"]

LossLike = str | Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class _Loss:
    """h(x) = λ^power · shape(u), with u = (x/λ)²."""

    shape: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor], Tensor]  # Of `shape`, in u: the weight of reweighted least squares.
    power: int = 0
    reach: float = 1.0  # Puts the inflection where Cauchy's is.
    unit: float = 0.5  # λ where none is given.

    def __call__(self, distance: Tensor, scale: float) -> Tensor:
        return scale**self.power * self.shape((distance / scale).square())

    def scale_from_kappa(self, kappa: Tensor, dim: int) -> Tensor:
        """The λ that puts the inflection about three standard deviations out."""
        return self.reach * (dim + math.sqrt(10)) * kappa.rsqrt()

    def fourier_weights(self, group: Group, scale: Tensor, lmax: int) -> Tensor:
        """The Fourier weights (lmax, K) of `shape` at each of K scales, clamped at zero."""
        square, kernel = _quadrature(group, lmax, scale.device)
        parts = [self.shape(square / scale[part].double().square()) for part in chunks(len(scale), 4096)]
        return join([kernel @ part for part in parts]).clamp(min=0).to(scale.dtype)


_NAMED = {
    "quadratic": _Loss(lambda u: u, torch.ones_like, power=2),
    "cauchy": _Loss(lambda u: u.log1p() / 2, lambda u: 0.5 / (1 + u), power=2),
    "geman_mcclure": _Loss(lambda u: 2 * u / (u + 4), lambda u: 8 / (u + 4).square(), reach=math.sqrt(3) / 2),
    "huber": _Loss(
        lambda u: torch.where(u < 1, u / 2, u.clamp(min=1).sqrt() - 0.5), lambda u: u.clamp(min=1).rsqrt() / 2, power=2
    ),
}


def resolve_loss(loss: LossLike) -> _Loss:
    if not callable(loss):
        name = loss.lower().replace("-", "_") if isinstance(loss, str) else loss
        check_choice("loss", name, _NAMED)
        return _NAMED[name]

    def shape(u: Tensor) -> Tensor:
        value = loss((u + 1e-30).sqrt())
        if not isinstance(value, Tensor) or value.shape != u.shape or not value.isfinite().all():
            raise InputError("loss must map a tensor of distances to a finite tensor of the same shape")
        return value

    def slope(u: Tensor) -> Tensor:
        wide = u.double()
        step = 1e-4 * (wide + 1e-2)
        return ((shape(wide + step) - shape(wide)) / step).clamp(min=0).to(u.dtype)

    return _Loss(shape, slope, unit=1.0)


@constant
def _quadrature(group: Group, lmax: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Squared chordal distances (Q, 1) and the kernel (lmax, Q). Nodes crowd near 0, where narrow losses bend."""
    nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(96 + 4 * lmax))
    root = (nodes + 1) / 2
    angle = math.pi * root.square()
    measure = math.pi * root * weights * group.angle_density(angle)
    kernel = -group.character(torch.arange(1, lmax + 1, dtype=angle.dtype)[:, None], angle) * measure
    return (8 * torch.sin(angle / 2).square())[:, None].to(device), kernel.to(device)


def fourier_weights(loss: LossLike, lmax: int, *, scale: float | None = None, dim: int = 3) -> Tensor:
    """The weights w¹..w^lmax of a loss: its negated Fourier coefficients, clamped at zero.

    Args:
        loss: A name, or a function of a tensor of chordal distances.
        lmax: The highest order.
        scale: λ: by default 0.5 for a named loss and 1 for a function.
        dim: 2 or 3.

    Returns:
        (lmax), in float64 on the CPU.

    Examples:
        >>> [round(w, 4) for w in fourier_weights("quadratic", 3).tolist()]
        [0.6667, 0.0, 0.0]
    """
    check_count("lmax", lmax)
    resolved = resolve_loss(loss)
    scale = resolved.unit if scale is None else scale
    check_positive("scale", scale)
    scales = torch.tensor([scale], dtype=torch.float64, device="cpu")
    return scale**resolved.power * resolved.fourier_weights(group_of(dim), scales, lmax)[:, 0]
