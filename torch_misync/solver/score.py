"""The score by which candidates are compared: Σ vote_weight · inlier_score over the edges, a weighted soft inlier
count.
"""

from functools import partial

import torch
from torch import Tensor

from ..linalg import kernels
from ..linalg.compiled import with_twin
from ..linalg.segments import arange, chunks, starts, where
from . import tuning
from .problem import Estimate

_SKIRTS = torch.tensor(
    [tuning.TAIL_SKIRT, tuning.TAIL_SKIRT_WIDTH, tuning.FAR_SKIRT, tuning.FAR_SKIRT_MISFIT],
    dtype=torch.float64,
    device="cpu",
)


@with_twin(partial(kernels.agreement, _SKIRTS))
def agreement(misfit: Tensor, threshold: Tensor) -> Tensor:
    """A soft inlier indicator of each `misfit`: 1 at zero, and about a half at `threshold`.

    With s = misfit / threshold it is 0.64 / (1 + s²) + 0.3 / (1 + s / 16) + 0.06 / (1 + misfit / 0.3). The two faint
    tails favour places with many edges nearby.
    """
    scaled = misfit / threshold
    core = scaled.square().add_(1).reciprocal_().mul_(1 - tuning.TAIL_SKIRT - tuning.FAR_SKIRT)
    core.add_(scaled.add_(tuning.TAIL_SKIRT_WIDTH).reciprocal_(), alpha=tuning.TAIL_SKIRT * tuning.TAIL_SKIRT_WIDTH)
    return core.add_((misfit + tuning.FAR_SKIRT_MISFIT).reciprocal_(), alpha=tuning.FAR_SKIRT * tuning.FAR_SKIRT_MISFIT)


@with_twin(partial(kernels.most_agreed, _SKIRTS))
def most_agreed(wanted: Tensor, weight: Tensor, threshold: Tensor, sizes: Tensor, width: int) -> Tensor:
    """For consecutive runs of spinors `wanted` (C, K), of these `sizes` (R): the one with the most `agreement`.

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
        agrees = agreement((turns @ turns.mT).square_().mul_(-4).add_(4), threshold[rows][:, None])
        winner = (agrees @ (weight[rows] * real)[..., None])[..., 0].argmax(1)
        best[:, chosen] = turns[arange(len(chosen), sizes), winner].T
    return best


def inlier_threshold(estimate: Estimate) -> Tensor:
    """(E): the misfit up to which each edge of `estimate` counts as an inlier, (dof + 6) σ²."""
    return (estimate.edge_noise.variance * (estimate.group.dof + tuning.NOISE_REACH)).expand_as(estimate.misfit)


def inlier_score(estimate: Estimate) -> Tensor:
    """(E), in [0, 1]: the `agreement` of each edge of `estimate`."""
    if "score" not in estimate.memo:
        estimate.memo["score"] = agreement(estimate.misfit, inlier_threshold(estimate))
    return estimate.memo["score"]


def score_change(new: Estimate, old: Estimate) -> Tensor:
    """(E): each edge's gain in `inlier_score` from `old` to `new`, or 0 where the change is slight.

    Vote weights span many decades, so the jitter of the heaviest edges would otherwise drown a real change in light
    ones.
    """
    change = inlier_score(new) - inlier_score(old)
    return change * (change.abs() > tuning.REAL_CHANGE)
