"""The score by which answers are compared: a soft count of the inliers, each with its vote weight."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..groups import Group
from ..linalg import kernels
from ..linalg.compiled import with_twin
from ..linalg.segments import arange, chunks, segment_max, segment_sum, starts, take, where

# Beside the core, two faint tails favour crowded places. One serves heavy tails. The other, of a fixed width,
# puts a node whose edges all disagree on the most central of them.
_NEAR_TAIL_SHARE, _NEAR_TAIL_WIDTH = 0.3, 16
_FAR_TAIL_SHARE, _FAR_TAIL_MISFIT = 0.06, 0.3
SATISFIED = 0.4  # The score from which an edge proposes no move.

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


class Ballot(NamedTuple):
    """K ends of edges, each of which wants a turn of the cluster that owns it."""

    wanted: Tensor  # Spinors (C, K).
    owner: Tensor
    vote_weight: Tensor
    threshold: Tensor
    rejected: Tensor  # Whether its score is now under `SATISFIED`.


@with_twin(partial(kernels.count_votes, _TAILS, _TAILS.new_tensor(SATISFIED)))
def count_votes(group: Group, ballot: Ballot, proposal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The vote on a `proposal` (C, clusters), which is zero for a cluster that has none.

    Returns each proposal moved to the mean of the ends that agree with it, or else the identity; each end's vote (K)
    for that; and (4, clusters) the sum of all votes, and the sum, number and largest of those of newly satisfied ends.
    """
    (wanted, owner, weight, threshold, rejected), clusters, proposed = ballot, proposal.shape[1], proposal.any(0)
    overlap = (wanted * take(proposal, owner)).sum(0)
    pull = (weight * soft_inlier(4 - 4 * overlap.square(), 2 * threshold)).square() * overlap.sign()
    turn = torch.where(
        proposed, group.normalize(segment_sum(wanted * pull, owner, clusters)), group.identity(1, wanted)
    )
    score = soft_inlier(4 - 4 * (wanted * take(turn, owner)).sum(0).square(), threshold) * take(proposed, owner)
    votes, agrees = weight * score, (score > SATISFIED) & rejected
    sums = segment_sum(torch.stack([votes, votes * agrees, agrees]), owner, clusters)
    return turn, votes, torch.cat([sums, segment_max(votes * agrees, owner, clusters)[None]])
