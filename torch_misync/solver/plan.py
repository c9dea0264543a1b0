"""What the driver is to do: for `solve`, or for the refined layer."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import ClassVar

import torch

from ..errors import check_choice, check_count, check_positive, warn_ignored
from ..fit import EXACT, ROUGH, Tolerance
from ..losses import LossLike, resolve_loss
from ..model import Problem
from ..spectral import Settings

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


@dataclass(frozen=True)
class Plan:
    """The first fields are options of `torch_misync.solve`, whose docstring explains them."""

    loss: LossLike = "auto"
    effort: str = "auto"
    lmax: int = 8
    tolerance: float | None = None
    layer: Settings | None = None
    """The refined layer starts from the paper's method under these. It has no restarts, and reports no flags."""
    skip: ClassVar[Collection[str]] = ()  # Of the `STAGES`. Only ablations set it.

    @staticmethod
    def to_solve(loss: LossLike, effort: str, lmax: int, tolerance: float | None) -> "Plan":
        """From the options as the user gave them."""
        if loss != "auto":
            resolve_loss(loss)
        check_choice("effort", effort, EFFORTS)
        check_count("lmax", lmax)
        if tolerance is not None:
            check_positive("tolerance", tolerance)
        plan = Plan(loss.lower() if isinstance(loss, str) else loss, effort, lmax, tolerance)
        changed = [name for name in ("effort", "lmax") if getattr(plan, name) != getattr(Plan, name)]
        if plan.loss == "quadratic":
            warn_ignored(changed, "loss='quadratic' makes no search")
        elif effort == "fast" and lmax not in (1, Plan.lmax):
            warn_ignored(["lmax"], "effort='fast' tries order 1 alone")
        return plan

    def tolerance_for(self, problem: Problem) -> Tolerance:
        """The implicit gradient needs a true stationary point, but none that is finer than the layer's input."""
        if self.tolerance is not None:
            return EXACT._replace(step=max(self.tolerance, 100 * torch.finfo(torch.float64).eps))
        if problem.needs_gradient and (self.layer is None or self.layer.dtype == torch.float64):
            return EXACT
        return ROUGH._replace(exact=problem.needs_gradient or self.loss == "quadratic")
