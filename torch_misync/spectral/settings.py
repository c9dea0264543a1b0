"""The layer's options, checked once."""

from dataclasses import dataclass
from typing import TypedDict

import torch
from torch import Tensor

from ..errors import InputError, check_choice, check_count, check_positive, warn_ignored
from ..linalg.derivatives import refuse_transforms
from ..linalg.laplacian import BACKENDS
from ..losses import LossLike, resolve_loss

LAYER_OPTIONS = ("lmax", "loss", "eigensolver", "iterations", "scale", "taper", "backend", "tolerance")
"""The fields of `Settings` that the layer keeps as attributes, in the order of its repr."""


class LayerOptions(TypedDict, total=False):
    """The options of `MultiIrrepSync` that only go by keyword, for the calls that hand them on."""

    iterations: int
    scale: float | Tensor | str | None
    taper: str | None
    backend: str
    tolerance: float | None
    project: bool
    refine: bool


@dataclass(frozen=True)
class Settings:
    """See `MultiIrrepSync`."""

    lmax: int = 5
    loss: LossLike = "cauchy"
    eigensolver: str = "auto"
    iterations: int = 1
    scale: float | Tensor | str | None = None
    taper: str | None = None
    order_weight: Tensor | None = None
    backend: str = "auto"
    tolerance: float | None = None
    project: bool = False
    refine: bool = False
    dtype: torch.dtype = torch.float64  # Of the input, which sets the default tolerance.
    max_steps: int | None = None  # Of LOBPCG at each order, where a rough answer in bounded time is wanted.

    def __post_init__(self) -> None:
        refuse_transforms([self.scale, self.order_weight])
        check_count("lmax", self.lmax)
        check_count("iterations", self.iterations)
        check_choice("eigensolver", self.eigensolver, ("auto", "eigh", "iterative"))
        check_choice("backend", self.backend, BACKENDS)
        resolve_loss(self.loss)
        if self.taper is not None:
            check_choice("taper", self.taper, ("fejer",))
        if self.tolerance is not None:
            check_positive("tolerance", self.tolerance)
        if isinstance(self.scale, str):
            check_choice("scale", self.scale, ("kappa",))
        elif self.scale is not None:
            check_positive("scale", self.scale.item() if isinstance(self.scale, Tensor) else self.scale)
        weight = self.order_weight
        if weight is not None and (weight.shape != (self.lmax,) or not (weight >= 0).all() or not weight.any()):
            raise InputError(f"order_weight must be {self.lmax} numbers, none negative and not all zero")

    def warn_of_idle_options(self) -> None:
        """Once, where the user has given them."""
        if self.eigensolver == "eigh" and self.tolerance is not None:
            warn_ignored(["tolerance"], "eigensolver='eigh' does not iterate")
        if self.loss == "quadratic":
            given = {"iterations": self.iterations != 1, "scale": self.scale is not None, "taper": self.taper}
            warn_ignored(
                (name for name, x in given.items() if x), "loss='quadratic' has one order, and rejects nothing"
            )
