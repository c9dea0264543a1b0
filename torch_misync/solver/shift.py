"""A move that reweighting cannot make: single nodes and whole clusters jump to where their cut edges fit better."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..groups import Group
from ..linalg.segments import arange, per_item, scramble, segment_max, segment_sum, stable_order, take, where
from ..linalg.sparse import degrees
from ..linalg.topology import crossing, merge_strongest
from . import tuning
from .problem import Estimate
from .score import agreement, inlier_score, most_agreed, noise_reach


@dataclass(frozen=True)
class _Cut:
    """A partition of the nodes into clusters, and the edges between them."""

    label: Tensor  # (N) each node's cluster.
    clusters: int
    index: Tensor  # (2, K) the clusters at the ends of the cut edges.
    edges: Tensor  # (K) their places in the graph,
    vote_weight: Tensor  # their votes,
    score: Tensor  # and their `inlier_score`.


class _Ballots(NamedTuple):
    """One per end of a cut edge."""

    owner: Tensor  # The cluster at this end,
    other: Tensor  # and at the other.
    wanted: Tensor  # The turn of `owner` that would fit the edge, as a spinor.
    reach: Tensor
    vote_weight: Tensor
    score: Tensor


class _Rival(NamedTuple):
    """Each cluster's best other place."""

    turn: Tensor
    share: Tensor  # Its votes over those of the present place.
    rejected_share: Tensor  # The same for the votes of the rejected edges that agree on it.
    best_share: Tensor  # The same for the heaviest vote on either side.
    beats_chance: Tensor  # Those edges are more than uniform ones would be.
    wins: Tensor  # It has more votes, even if the neighbours move too.


def _ballots(estimate: Estimate, cut: _Cut, asked: Tensor) -> _Ballots:
    """Those of the clusters in the mask `asked`."""
    ends, count = cut.index.reshape(-1), len(cut.edges)
    arcs = where(take(asked, ends))
    at_head = arcs >= count
    place = arcs.add(at_head, alpha=-count)
    edges = take(cut.edges, place)
    return _Ballots(
        owner=take(ends, arcs),
        other=take(ends, place.add(~at_head, alpha=count)),
        wanted=estimate.group.along_arcs(estimate.residual, edges.add(~at_head, alpha=len(estimate.misfit))),
        reach=take(noise_reach(estimate), edges),
        vote_weight=take(cut.vote_weight, place),
        score=take(cut.score, place),
    )


def _propose(group: Group, ballots: _Ballots, clusters: int) -> Tensor:
    """For each cluster, the turn that most of its rejected edges agree with, among those they want; else zero."""
    rejected = where(ballots.score < tuning.SATISFIED)
    weight = ballots.vote_weight * (1 - ballots.score)
    # Each cluster's edges are ordered by their weights' binary exponent, heaviest first, and at random within that.
    lightness = 512 - torch.frexp(take(ballots.vote_weight, rejected)).exponent.long()
    order = stable_order(take(ballots.owner, rejected) << 31 | lightness << 20 | scramble(rejected) >> 11)
    rejected = take(rejected, order)
    sizes = torch.bincount(take(ballots.owner, rejected), minlength=clusters)
    reach = 2 * take(ballots.reach, rejected)  # Both edges of a pair are noisy.
    return most_agreed(
        group.along_arcs(ballots.wanted, rejected), take(weight, rejected), reach, sizes, tuning.PROPOSALS
    )


def _misfit(overlap: Tensor) -> Tensor:
    """Between two spinors with this inner product."""
    return overlap.square().mul_(-4).add_(4)


def _centre(group: Group, ballots: _Ballots, turn: Tensor) -> Tensor:
    """Move each proposed turn to the mean of the ballots that agree with it. Without a proposal, the identity."""
    overlap = group.overlap(ballots.wanted, turn, ballots.owner)
    pull = (ballots.vote_weight * agreement(_misfit(overlap), 2 * ballots.reach)).square_().mul_(overlap.sign())
    mean = group.normalize(group.weighted_sum(ballots.wanted, pull, ballots.owner, turn.shape[1]))
    return torch.where(turn.any(0), mean, group.identity(1, turn))


def _beats_chance(group: Group, ballots: _Ballots, agrees: Tensor, clusters: int) -> Tensor:
    """Whether more of a cluster's ballots are in the mask `agrees` than uniform wrong edges would be."""
    chance = (ballots.score < tuning.SATISFIED) * group.ball_share(2 * ballots.reach)
    number, expected = (segment_sum(x, ballots.owner, clusters) for x in (agrees.to(chance.dtype), chance))
    return number > tuning.BUNDLE_COUNT + expected + tuning.BUNDLE_SIGMAS * expected.sqrt()


def _count(group: Group, ballots: _Ballots, held: Tensor) -> _Rival:
    """The rejected edges of each cluster propose turns, and all its cut edges vote. `held` are its present votes."""
    clusters, owner = len(held), ballots.owner
    proposal = _propose(group, ballots, clusters)
    turn = _centre(group, ballots, proposal)
    score = agreement(_misfit(group.overlap(ballots.wanted, turn, owner)), ballots.reach) * take(proposal.any(0), owner)
    votes, agrees = ballots.vote_weight * score, (score > tuning.SATISFIED) & (ballots.score < tuning.SATISFIED)
    new_votes = votes * agrees
    total, agreeing = segment_sum(votes, owner, clusters), segment_sum(new_votes, owner, clusters)

    # A cluster cannot count on the votes of neighbours that are keener to move.
    lead = total - tuning.INERTIA * held
    place = lead.argsort(descending=True, stable=True).argsort()
    wins = lead > segment_sum(votes * (take(place, ballots.other) < take(place, owner)), owner, clusters)
    held = held.clamp(min=torch.finfo(held.dtype).tiny)
    best_held = segment_max(ballots.vote_weight * ballots.score, owner, clusters, empty=1)
    best = segment_max(new_votes, owner, clusters) / best_held
    return _Rival(turn, total / held, agreeing / held, best, _beats_chance(group, ballots, agrees, clusters), wins)


def _coarsen(cut: _Cut) -> _Cut | None:
    """Merge each cluster with the one that its satisfied edges hold it to most; None if there are no such edges."""
    strong = where(cut.score > tuning.HOLDS_CLUSTER)
    if not len(strong):
        return None
    merged, clusters = merge_strongest(take(cut.index, strong), take(cut.vote_weight * cut.score, strong), cut.clusters)
    index, kept = crossing(cut.index, merged)
    return _Cut(
        take(merged, cut.label), clusters, index, *(take(x, kept) for x in (cut.edges, cut.vote_weight, cut.score))
    )


class Doubt(NamedTuple):
    """Per node, from the clusters that it is in."""

    rival_angle: Tensor  # To the furthest place that has nearly as many votes, or 0.
    disputed: Tensor  # A bundle of rejected edges wants it far away: wrong edges that agree may have won there.
    rival_share: Tensor  # The most votes that such a bundle gives a far place, over those of the present one.

    @staticmethod
    def none(estimate: Estimate) -> "Doubt":
        zero = torch.zeros_like(estimate.rotations[0])
        return Doubt(zero, zero.bool(), zero)

    def joined(self, clusters: "Doubt", label: Tensor) -> "Doubt":
        """With that of the `clusters` that `label` puts the nodes in."""
        return Doubt(*(torch.maximum(mine, take(theirs, label)) for mine, theirs in zip(self, clusters)))


def _doubt(group: Group, rival: _Rival, large: Tensor, minor: Tensor, correlated: Tensor) -> Doubt:
    """Per cluster. Doubt falls on the `minor` side of a cut."""
    angle = group.angle(rival.turn) * minor
    far = angle > tuning.BUNDLE_ANGLE
    share = rival.rejected_share * (far & rival.beats_chance)
    # Where wrong edges agree, the size of a bundle is no reason to be sure against edges that are as reliable.
    as_reliable = correlated & far & (rival.best_share > tuning.BEST_EDGE_SHARE)
    disputed = large & rival.beats_chance & ((share > tuning.BUNDLE_SHARE) | as_reliable)
    return Doubt(angle * (rival.share > tuning.RIVAL_SHARE), disputed, share)


def shift_clusters(estimate: Estimate, vote_weight: Tensor) -> tuple[Estimate, Doubt]:
    """Move single nodes, then ever larger clusters grown along the strongest edges, to their best-voted place."""
    graph, group = estimate.problem.graph, estimate.group
    nodes, edges = arange(graph.num_nodes, graph.index), arange(graph.num_edges, graph.index)
    cut: _Cut | None = _Cut(nodes, len(nodes), graph.index, edges, vote_weight, inlier_score(estimate))
    doubt = Doubt.none(estimate)
    ones = torch.ones_like(estimate.rotations[0])
    component_size = per_item(segment_sum(ones, graph.component, graph.num_components), graph.component)
    node_values = torch.stack([ones, component_size.expand_as(ones), take(estimate.problem.correlated, graph.batch)])
    while cut is not None and len(cut.edges):
        size, whole, correlated = segment_sum(node_values, cut.label, cut.clusters)
        part, correlated = size.square() / whole, correlated > 0
        large = (part > tuning.LARGE_CLUSTER) & (size > 2)
        held, total = degrees(cut.index, torch.stack([cut.vote_weight * cut.score, cut.vote_weight]), cut.clusters)
        least_share = torch.where(large, tuning.BUNDLE_SHARE * ~correlated, tuning.RIVAL_SHARE)
        asked = total - held > least_share * held
        if asked.any():
            rival = _count(group, _ballots(estimate, cut, asked), held)
            doubt = doubt.joined(_doubt(group, rival, large, part <= 0.5, correlated), cut.label)
            if rival.wins.any():
                turn = torch.where(rival.wins, rival.turn, group.identity(1, rival.turn))
                estimate = estimate.moved(group.mul(take(turn, cut.label), estimate.rotations))
                cut = replace(cut, score=take(inlier_score(estimate), cut.edges))
        cut = _coarsen(cut)
    return estimate, doubt
