"""The one score by which answers are compared: Σ vote_weight · inlier_score over the edges."""

from torch import Tensor

from . import tuning
from .problem import Estimate


def agreement(misfit: Tensor, reach: Tensor) -> Tensor:
    """1 for no misfit, falling to about a half at `reach`, with faint skirts beyond."""
    scaled = misfit / reach
    core = scaled.square().add_(1).reciprocal_().mul_(1 - tuning.TAIL_SKIRT - tuning.FAR_SKIRT)
    core.add_(scaled.add_(tuning.TAIL_SKIRT_WIDTH).reciprocal_(), alpha=tuning.TAIL_SKIRT * tuning.TAIL_SKIRT_WIDTH)
    return core.add_((misfit + tuning.FAR_SKIRT_MISFIT).reciprocal_(), alpha=tuning.FAR_SKIRT * tuning.FAR_SKIRT_MISFIT)


def noise_reach(estimate: Estimate) -> Tensor:
    """(E): the misfit at the rim of each edge's noise."""
    return (estimate.edge_noise.variance * (estimate.group.dof + tuning.NOISE_REACH)).expand_as(estimate.misfit)


def inlier_score(estimate: Estimate) -> Tensor:
    """(E), in [0, 1]: how far each edge is satisfied."""
    return agreement(estimate.misfit, noise_reach(estimate))


def score_change(new: Estimate, old: Estimate) -> Tensor:
    """(E): each edge's gain in `inlier_score`, or 0 where it merely fits a little better or worse.

    Votes span many decades, so the jitter of the heaviest edges would otherwise drown a real change in light ones.
    """
    change = inlier_score(new) - inlier_score(old)
    return change * (change.abs() > tuning.REAL_CHANGE)
