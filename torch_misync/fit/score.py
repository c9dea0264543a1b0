"""The score by which answers are compared: a soft count of the inliers, each with its vote weight."""

from functools import partial

import torch
from torch import Tensor

from ..linalg import kernels
from ..linalg.compiled import with_twin
from ..linalg.segments import arange, chunks, starts, where

# Beside the core, two faint tails favour crowded places. One serves heavy tails. The other, of a fixed width,
# puts a node whose edges all disagree on the most central of them.
_NEAR_TAIL_SHARE, _NEAR_TAIL_WIDTH = 0.3, 16
_FAR_TAIL_SHARE, _FAR_TAIL_MISFIT = 0.06, 0.3

_TAILS = torch.tensor(
    [_NEAR_TAIL_SHARE, _NEAR_TAIL_WIDTH, _FAR_TAIL_SHARE, _FAR_TAIL_MISFIT],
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
    core = scaled.square().add_(1).reciprocal_().mul_(1 - _NEAR_TAIL_SHARE - _FAR_TAIL_SHARE)
    core.add_(scaled.add_(_NEAR_TAIL_WIDTH).reciprocal_(), alpha=_NEAR_TAIL_SHARE * _NEAR_TAIL_WIDTH)
    return core.add_((misfit + _FAR_TAIL_MISFIT).reciprocal_(), alpha=_FAR_TAIL_SHARE * _FAR_TAIL_MISFIT)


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
