"""Edges as distributions: ways to `edge_fourier`.

Its rows hold the blocks F^ℓ for ℓ = 1, 2, ..., each flattened by rows. An edge's log-likelihood of g = R_iᵀ R_j is
Σ_ℓ ⟨F^ℓ, D^ℓ(g)⟩ plus a constant. All functions here are differentiable, and keep any leading axes.
"""

import math

import torch
from torch import Tensor

from .errors import InputError, check_count
from .groups import Group, group_of
from .groups.base import flatten
from .inputs.tensors import check_rotations, check_tensor, group_of_series

__all__ = ["from_e3nn", "from_logits", "from_samples", "log_likelihood"]


def _irreps(rot: Tensor, lmax: int, name: str) -> tuple[Group, Tensor]:
    """The group, and the flattened irreps (..., K, Σ m²) of rotations (..., K, d, d)."""
    check_tensor(rot, name)
    if rot.dim() < 3:
        raise InputError(f"{name} has shape {tuple(rot.shape)}; give rotations of shape (..., K, d, d)")
    with torch.autocast(rot.device.type, enabled=False):
        group, spinor = check_rotations(rot.flatten(0, -3), name)
        return group, flatten(group.irreps(spinor, lmax)).unflatten(0, rot.shape[:-2])


def _times(rows: Tensor, matrices: Tensor) -> Tensor:
    """`rows` (..., A) times `matrices` (..., A, B), in their own precision also under autocast."""
    with torch.autocast(rows.device.type, enabled=False):
        return (rows[..., None, :] @ matrices)[..., 0, :]


def from_samples(rot: Tensor, weight: Tensor | None = None, *, lmax: int = 5) -> Tensor:
    """Coefficients (..., Σ m²) of a mixture with a peak at each of K rotations: Σ_k weight_k c_ℓ D^ℓ(rot_k).

    The taper c_ℓ = m (1 − ℓ / (lmax + 1)) lowers the ripples around each peak.

    Args:
        rot: (..., K, d, d), or (K, d, d) for the same rotations on every edge. Those of weight 0 may hold anything,
            unless they are shared.
        weight: (..., K), not negative; 1/K by default. Their sum says how much the edge counts.
        lmax: The highest order. Peaks closer than about 180° / `lmax` merge.

    Returns:
        (..., Σ m²), for `edge_fourier`.
    """
    check_count("lmax", lmax)
    check_tensor(rot, "rot")
    if weight is not None:
        check_tensor(weight, "weight", rot)
        if rot.dim() < 3 or rot.shape[:-2] not in (weight.shape, weight.shape[-1:]):
            raise InputError(f"weight has shape {tuple(weight.shape)}, for rot of {tuple(rot.shape)}; give (..., K)")
        if not ((weight >= 0) & weight.isfinite()).all():
            raise InputError("weight must be finite and not negative; for logits use from_logits")
        if weight.shape == rot.shape[:-2]:
            padding = (weight == 0)[..., None, None]
            rot = torch.where(padding, torch.eye(rot.shape[-1], dtype=rot.dtype, device=rot.device), rot)
    group, irreps = _irreps(rot, lmax, "rot")
    if not rot.shape[-3]:
        raise InputError(f"rot has shape {tuple(rot.shape)}; give at least one rotation for each edge")
    if group_of_series(irreps)[0] is not group:
        raise InputError(f"lmax={lmax} gives the width {irreps.shape[-1]}, which is read as SO(3); take another lmax")
    mixture = irreps.mean(-2) if weight is None else _times(weight.to(irreps), irreps)
    blocks = enumerate(group.unflatten_irreps(mixture, lmax), 1)
    return flatten([x * (x.shape[-1] * (1 - order / (lmax + 1))) for order, x in blocks]).to(rot.dtype)


def from_logits(logits: Tensor, grid: Tensor, *, lmax: int = 5) -> Tensor:
    """Coefficients (..., Σ m²) of the distribution softmax(`logits`) (..., K) on the rotations `grid` (K, d, d).

    It is `from_samples` with those weights, so a peak that is sharper than `lmax` resolves keeps its place and mass.
    The grid should cover the group evenly.

    Args:
        logits: (..., K).
        grid: (K, d, d).
        lmax: The highest order.

    Returns:
        (..., Σ m²), for `edge_fourier`.
    """
    check_tensor(logits, "logits")
    if not logits.is_floating_point():
        raise InputError(f"logits has dtype {logits.dtype}; convert it with .float() or .double()")
    if (weight := logits.softmax(-1)).isnan().any():
        raise InputError("logits contains NaN or +inf, or a row that is -inf throughout")
    return from_samples(grid, weight, lmax=lmax)


def from_e3nn(signal: Tensor, *, as_grid: bool = False) -> Tensor:
    """Coefficients (..., Σ m²) from a `signal` on SO(3) in the flat layout of e3nn and of Image2Sphere.

    There the blocks start at order 0, and meet √(2ℓ + 1) D^ℓ(g). The sum of those products is the log-likelihood.

    Args:
        signal: (..., width).
        as_grid: Take the values of e3nn's `SO3Grid.to_grid` instead, which divides that sum by √width.

    Returns:
        (..., Σ m²), for `edge_fourier`.
    """
    check_tensor(signal, "signal")
    group, width = group_of(3), signal.shape[-1] if signal.dim() else 0
    if not (orders := group.orders_in(width - 1)):
        raise InputError(f"signal has the width {width}; e3nn's are 10, 35, 84, 165, 286, ... up to the orders from 1")
    divisor = width if as_grid else 1
    return flatten([x * math.sqrt(x.shape[-1] / divisor) for x in group.unflatten_irreps(signal[..., 1:], orders)])


def log_likelihood(edge_fourier: Tensor, rot: Tensor) -> Tensor:
    """The values Σ_ℓ ⟨F^ℓ, D^ℓ(g)⟩ of distributions, not normalised.

    Args:
        edge_fourier: (..., Σ m²).
        rot: The rotations g: (..., K, d, d), or (K, d, d) for all edges.

    Returns:
        (..., K).
    """
    group, orders = group_of_series(edge_fourier)
    check_tensor(rot, "rot", edge_fourier)
    if rot.shape[-2:] != (group.dim, group.dim) or rot.shape[:-3] not in ((), edge_fourier.shape[:-1]):
        raise InputError(f"rot has shape {tuple(rot.shape)}; give (..., K, {group.dim}, {group.dim}) for these edges")
    return _times(edge_fourier, _irreps(rot, orders, "rot")[1].to(edge_fourier).mT)
