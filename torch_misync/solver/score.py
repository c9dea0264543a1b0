"""The score by which candidates are compared: Σ vote_weight · inlier_score, a weighted soft count of inliers."""

from functools import partial

import torch
from torch import Tensor

from ..linalg import kernels
from ..linalg.compiled import with_twin
from ..linalg.segments import arange, chunks, starts, where
from . import tuning
from .problem import Estimate

_TAILS = torch.tensor(
    [tuning.NEAR_TAIL_SHARE, tuning.NEAR_TAIL_WIDTH, tuning.FAR_TAIL_SHARE, tuning.FAR_TAIL_MISFIT],
    dtype=torch.float64,
    device="cpu",
)


@with_twin(partial(kernels.soft_inlier, _TAILS))
def soft_inlier(misfit: Tensor, threshold: Tensor) -> Tensor:
    """A soft inlier indicator of each `misfit`: 1 at zero, and about a half at `threshold`.

    With s = misfit / threshold it is 0.64 / (1 + s²) + 0.3 / (1 + s / 16) + 0.06 / (1 + misfit / 0.3). The two faint
    tails favour places with many edges nearby.
    """
    scaled = misfit / threshold
    core = scaled.square().add_(1).reciprocal_().mul_(1 - tuning.NEAR_TAIL_SHARE - tuning.FAR_TAIL_SHARE)
    core.add_(scaled.add_(tuning.NEAR_TAIL_WIDTH).reciprocal_(), alpha=tuning.NEAR_TAIL_SHARE * tuning.NEAR_TAIL_WIDTH)
    return core.add_(
        (misfit + tuning.FAR_TAIL_MISFIT).reciprocal_(), alpha=tuning.FAR_TAIL_SHARE * tuning.FAR_TAIL_MISFIT
    )


@with_twin(partial(kernels.most_agreed, _TAILS))
def most_agreed(wanted: Tensor, weight: Tensor, threshold: Tensor, sizes: Tensor, width: int) -> Tensor:
    """For consecutive runs of spinors `wanted` (C, K), of these `sizes` (R): the one that most others agree with.

    Only the first `width` of each run are tried, and vote by `weight`. The result is (C, R), and zero for an empty run.
    """
    width, rows_wanted = int(sizes.max().clamp(1, width)), wanted.T
    best = wanted.new_zeros(len(wanted), len(sizes))
    first, slots, filled = starts(sizes), arange(width, sizes), where(sizes > 0)
    for part in chunks(len(filled), (1 << 20) // width**2):
        chosen = filled[part]
        real = slots < sizes[chosen, None]
        rows = first[chosen, None] + slots * real
        turns = rows_wanted[rows]
        agrees = soft_inlier((turns @ turns.mT).square_().mul_(-4).add_(4), threshold[rows][:, None])
        winner = (agrees @ (weight[rows] * real)[..., None])[..., 0].argmax(1)
        best[:, chosen] = turns[arange(len(chosen), sizes), winner].T
    return best


def inlier_threshold(estimate: Estimate) -> Tensor:
    """(E): the misfit up to which each edge of `estimate` counts as an inlier, (dof + 6) σ²."""
    return (estimate.edge_noise.variance * (estimate.group.dof + tuning.NOISE_REACH)).expand_as(estimate.misfit)


def inlier_score(estimate: Estimate) -> Tensor:
    """(E), in [0, 1]: the `soft_inlier` value of each edge of `estimate`."""
    if "score" not in estimate.memo:
        estimate.memo["score"] = soft_inlier(estimate.misfit, inlier_threshold(estimate))
    return estimate.memo["score"]


def score_change(new: Estimate, old: Estimate) -> Tensor:
    """(E): each edge's gain in `inlier_score` from `old` to `new`, or 0 where the change is slight.

    Vote weights span many decades, so the jitter of the heaviest edges would otherwise drown a real change in light
    ones.
    """
    change = inlier_score(new) - inlier_score(old)
    return change * (change.abs() > tuning.REAL_CHANGE)
