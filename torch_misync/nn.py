"""The layer."""

import math
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from .errors import InputError
from .functional import _synchronize
from .losses import LossLike, _resolve
from .pyg import tensors_of
from .spectral import Consensus, Settings

if TYPE_CHECKING:
    from torch_geometric.data import Data

__all__ = ["MultiIrrepSync"]


class MultiIrrepSync(torch.nn.Module):
    """Multi-irreducible spectral synchronization (Howell, Huang and Rosen) as a differentiable layer.

    It takes a PyG `Data` or `Batch` with `edge_index` and `edge_rot` ≈ R_iᵀ R_j, and optionally
    `edge_weight` and `edge_kappa`, and returns the denoised `edge_rot`.

    Args:
        lmax: The highest order ℓ.
        loss: "cauchy", "geman_mcclure", "huber", "quadratic", or a function of a tensor of chordal
            distances. With equal κ and one iteration it only decides which orders take part.
        eigensolver: "eigh" is dense, "iterative" is block LOBPCG, and "auto" chooses by size.
        iterations: The number of passes. Between passes the edges are reweighted by the loss.
        scale: The loss's λ on an edge of typical κ: 0.5 by default, 1 for a callable. "kappa" takes
            `edge_kappa` at its word and sets λ from it alone.
        taper: "fejer" damps the higher orders in the consensus.
        learn_orders: Learn each order's weight in the consensus (the parameter `log_order_weight`).
        learn_scale: Learn `scale` (the parameter `log_scale`).
        backend: "torch" avoids the CPU-only sparse factorisation, as tensors on a GPU do.
        tolerance: The iterative eigensolver's residual over the spectral gap. The default suits the dtype.
    """

    _version: ClassVar[int] = 1  # type: ignore[misc]  # Of the state dict; PyTorch stores it there.

    def __init__(
        self,
        lmax: int = 5,
        loss: LossLike = "cauchy",
        eigensolver: str = "auto",
        *,
        iterations: int = 1,
        scale: float | str | None = None,
        taper: str | None = None,
        learn_orders: bool = False,
        learn_scale: bool = False,
        backend: str = "auto",
        tolerance: float | None = None,
    ) -> None:
        super().__init__()
        Settings(lmax, loss, eigensolver, iterations, scale, taper, None, backend, tolerance)
        if learn_scale and isinstance(scale, str):
            raise InputError("learn_scale needs a number as scale, or none")
        self.lmax, self.loss, self.eigensolver, self.iterations = lmax, loss, eigensolver, iterations
        self.scale, self.taper, self.backend, self.tolerance = scale, taper, backend, tolerance
        self.log_order_weight = torch.nn.Parameter(torch.empty(lmax)) if learn_orders else None
        self.log_scale = torch.nn.Parameter(torch.empty(())) if learn_scale else None
        self.reset_parameters()

    def reset_parameters(self) -> None:
        if self.log_order_weight is not None:
            torch.nn.init.zeros_(self.log_order_weight)
        if self.log_scale is not None:
            torch.nn.init.constant_(self.log_scale, math.log(float(self.scale or _resolve(self.loss).unit)))

    def _options(self) -> dict[str, Any]:
        names = "lmax", "loss", "eigensolver", "iterations", "scale", "taper", "backend", "tolerance"
        return {name: getattr(self, name) for name in names}

    @torch.compiler.disable
    def _run(self, data: "Data", exact_gap: bool) -> Consensus:
        options = self._options()
        if self.log_order_weight is not None:
            options["order_weight"] = self.log_order_weight.exp()
        if self.log_scale is not None:
            options["scale"] = self.log_scale.exp()
        return _synchronize(tensors_of(data), options, exact_gap)

    def forward(self, data: "Data") -> Tensor:
        """The denoised rotations (E, d, d), in the order, dtype and device of `data.edge_rot`."""
        return self._run(data, exact_gap=False).edge_rot

    def consensus(self, data: "Data") -> Consensus:
        """The denoised rotations with their confidence, features and spectral gaps."""
        return self._run(data, exact_gap=True)

    def extra_repr(self) -> str:
        learned = {"learn_orders": self.log_order_weight is not None, "learn_scale": self.log_scale is not None}
        return ", ".join(f"{name}={value!r}" for name, value in (self._options() | learned).items())
