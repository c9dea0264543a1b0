"""The options of `solve`, with their defaults. The docstring of `torch_misync.solve` explains them."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from ..errors import check_choice, check_count, check_positive
from ..linalg.laplacian import BACKENDS
from ..losses import LossLike, resolve_loss
from .solution import Solution

EFFORTS = ("fast", "auto", "thorough")
STAGES = (
    "cycles",
    "correlation",
    "reliability",
    "odometry",
    "failure rates",
    "spectral",
    "contraction",
    "cluster moves",
    "readmission",
)


@dataclass(frozen=True, kw_only=True)
class SolveOptions:
    """As the user gave them. Those that are tensors are checked against the graph, in inputs/."""

    loss: LossLike = "auto"
    effort: str = "auto"
    lmax: int = 8
    noise_scale: float | Tensor | None = None
    trusted: Tensor | None = None
    fixed: tuple[Tensor, Tensor] | None = None
    initial: Solution | Tensor | None = None
    backend: str = "auto"
    tolerance: float | None = None
    skip: ClassVar[Collection[str]] = ()  # Of the `STAGES`. Only ablations set it.

    def __post_init__(self) -> None:
        if self.loss != "auto":
            resolve_loss(self.loss)
        check_choice("effort", self.effort, EFFORTS)
        check_count("lmax", self.lmax)
        check_choice("backend", self.backend, BACKENDS)
        if self.tolerance is not None:
            check_positive("tolerance", self.tolerance)

    @property
    def final_loss(self) -> LossLike:
        """`loss`, with a name in lower case."""
        return self.loss.lower() if isinstance(self.loss, str) else self.loss
