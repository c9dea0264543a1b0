"""The options of `solve`, with their defaults. The docstring of `torch_misync.solve` explains them."""

from dataclasses import dataclass

from torch import Tensor

from ..errors import check_choice, check_count, check_positive
from ..linalg.laplacian import BACKENDS
from ..losses import LossLike, resolve_loss
from .effort import EFFORTS
from .solution import Solution


@dataclass(frozen=True, kw_only=True)
class SolveOptions:
    """As the user gave them. Those that are tensors are checked against the graph, in arguments.py."""

    loss: LossLike = "auto"
    effort: str = "auto"
    lmax: int = 8
    noise_scale: float | Tensor | None = None
    trusted: Tensor | None = None
    fixed: tuple[Tensor, Tensor] | None = None
    initial: Solution | Tensor | None = None
    backend: str = "auto"
    tolerance: float | None = None

    def __post_init__(self) -> None:
        if self.loss != "auto":
            resolve_loss(self.loss)
        check_choice("effort", self.effort, EFFORTS)
        check_count("lmax", self.lmax)
        check_choice("backend", self.backend, BACKENDS)
        if self.tolerance is not None:
            check_positive("tolerance", self.tolerance)
