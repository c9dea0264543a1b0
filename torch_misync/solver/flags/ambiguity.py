"""Ambiguity: the other places that a node could have. They come from the proposals of the cluster move."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...fit import Estimate
from ...fit.cluster_moves import CLOSE_SHARE, DISPUTE_SHARE, FAR, Scale
from ...linalg.segments import segment_max, take
from ...model.noise import ELSEWHERE


class Ambiguity(NamedTuple):
    """For each node."""

    angle: Tensor  # To the furthest place with nearly as much support, or 0.
    disputed: Tensor  # Whether something else speaks against its place.
    turn: Tensor  # Spinors (C, N), in the node's own frame: to its place in a rival answer. Zero if none is known.

    @staticmethod
    def none(estimate: Estimate) -> "Ambiguity":
        zero = torch.zeros_like(estimate.rotations)
        return Ambiguity(zero[0], zero[0].bool(), zero)

    def where(self, keep: Tensor, other: "Ambiguity") -> "Ambiguity":
        """This on the nodes in the mask `keep`, and `other` on the rest."""
        return Ambiguity(*(torch.where(keep, mine, theirs) for mine, theirs in zip(self, other)))

    def joined(self, other: "Ambiguity") -> "Ambiguity":
        """The doubts of both. Where both know a rival, that of `other` is kept."""
        turn = torch.where(other.turn.any(0), other.turn, self.turn)
        return Ambiguity(torch.maximum(self.angle, other.angle), self.disputed | other.disputed, turn)


Verdict = Callable[[Scale, Tensor], tuple[Tensor, Tensor]]
"""From a scale and the angles of its proposals: each cluster's `Ambiguity.angle`, and whether it is disputed."""


def _gather(estimate: Estimate, scales: list[Scale], verdict: Verdict) -> Ambiguity:
    """A cluster's rival replaces those of the smaller clusters in it. Only the smaller side of a cut is doubted."""
    group, found = estimate.group, Ambiguity.none(estimate)
    for scale in scales:
        angle, disputed = verdict(scale, group.angle(scale.proposal.turn) * scale.minor)
        if (has_rival := disputed | (angle > ELSEWHERE)).any():
            rival = group.mul(take(scale.proposal.turn * has_rival, scale.label), scale.rotations)
            turn = group.mul(group.inv(estimate.rotations), rival)
            found = found.joined(Ambiguity(take(angle, scale.label), take(disputed, scale.label), turn))
    return found


def _wanted_far(scale: Scale, angle: Tensor) -> Tensor:
    """Whether more rejected edges than by chance agree on a far place for a cluster."""
    return (angle > FAR) & scale.proposal.beats_chance


def close_proposals(estimate: Estimate, scales: list[Scale]) -> Ambiguity:
    """From the `scales` of a move that began at `estimate`, under the votes by which that was found."""

    def verdict(scale: Scale, angle: Tensor) -> tuple[Tensor, Tensor]:
        proposal = scale.proposal
        # Where wrong edges agree, their number is no reason to be sure against one edge that is as reliable.
        strong = (proposal.rejected_share > DISPUTE_SHARE) | (scale.wary & (proposal.best_share > 1))
        return angle * (proposal.share > CLOSE_SHARE), scale.large & _wanted_far(scale, angle) & strong

    return _gather(estimate, scales, verdict)


def leading_proposals(estimate: Estimate, scales: list[Scale], lead: Tensor) -> Ambiguity:
    """The same under other votes: the far places that have over `lead` (N) times the support of the present one.

    A cluster needs the highest lead among its nodes.
    """

    def verdict(scale: Scale, angle: Tensor) -> tuple[Tensor, Tensor]:
        needed = segment_max(lead, scale.label, len(angle))
        return 0 * angle, _wanted_far(scale, angle) & (scale.proposal.rejected_share > needed)

    return _gather(estimate, scales, verdict)
