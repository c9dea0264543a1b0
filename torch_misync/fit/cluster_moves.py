"""The cluster move, which reweighting cannot make: a node or a cluster jumps to where its cut edges fit better.

Each rejected cut edge proposes the rotation that would make it fit. The best-supported proposal is taken if it raises
the score. Clusters then merge along their strongest edges, as in Borůvka's algorithm, and the move repeats. A proposal
that nearly wins shows that the cluster's place is ambiguous.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..groups import Group
from ..linalg.segments import arange, scramble, segment_max, segment_sum, stable_order, take, where
from ..linalg.sparse import degrees
from ..linalg.topology import crossing, merge_strongest
from .estimate import Estimate
from .score import SATISFIED, Ballot, count_votes, most_agreed

_PROPOSALS = 48  # Rejected cut edges that a cluster tries, at most.
INERTIA = 1.01  # A cluster moves for this many times its present votes.
FAR = math.radians(30)  # From here a place is an alternative. Edges that agree on a nearer one may only show drift.
_HOLDS_CLUSTER = 0.2  # Clusters grow along edges of this score.
# A proposal is worked out, though it cannot win, if it may reach this share of the present place's support: for any
# cluster, and for a large one. The flags take such a place as a serious alternative.
CLOSE_SHARE, DISPUTE_SHARE = 0.7, 0.3
_CHANCE_COUNT, _CHANCE_SIGMAS = 1.5, 5  # By which agreeing edges must outnumber chance. One always agrees with itself.
_LARGE_CLUSTER = 0.05  # Of its component, and over two nodes.


@dataclass(frozen=True)
class _Cut:
    """A partition of the nodes into clusters, and the edges between them."""

    label: Tensor  # (N) each node's cluster.
    clusters: int
    index: Tensor  # (2, K) the clusters at the ends of the cut edges.
    edges: Tensor  # (K) their places in the graph.
    vote_weight: Tensor  # (K)
    score: Tensor  # (K) their `Estimate.score`.


class _CutEnds(NamedTuple):
    """One entry for each end of a cut edge."""

    owner: Tensor  # The cluster at this end.
    other: Tensor  # The cluster at the other end.
    wanted: Tensor  # The turn of `owner` that would fit the edge, as a spinor.
    threshold: Tensor
    vote_weight: Tensor
    score: Tensor


class Proposal(NamedTuple):
    """Each cluster's best proposal."""

    turn: Tensor  # Spinors.
    share: Tensor  # Its support, the score of the cut edges there, over that of the present place.
    rejected_share: Tensor  # The same, counting only the edges that are now rejected and agree on it.
    best_share: Tensor  # The same for the single heaviest edge on either side.
    beats_chance: Tensor  # Those edges are more than uniform outliers would give.
    wins: Tensor  # It has more support, even if the neighbours move too.


def _cut_ends(estimate: Estimate, cut: _Cut, asked: Tensor) -> _CutEnds:
    """The ends of the edges of `cut` that lie in the clusters in the mask `asked`."""
    ends, count = cut.index.reshape(-1), len(cut.edges)
    arcs = where(take(asked, ends))
    at_head = arcs >= count
    place = arcs.add(at_head, alpha=-count)
    edges = take(cut.edges, place)
    return _CutEnds(
        owner=take(ends, arcs),
        other=take(ends, place.add(~at_head, alpha=count)),
        wanted=estimate.group.along_arcs(estimate.residual, edges.add(~at_head, alpha=len(estimate.misfit))),
        threshold=take(estimate.threshold, edges),
        vote_weight=take(cut.vote_weight, place),
        score=take(cut.score, place),
    )


def _propose(group: Group, cut_ends: _CutEnds, clusters: int) -> Tensor:
    """Spinors (C, clusters): the rotation that most of a cluster's rejected edges agree on; zero if it has none."""
    rejected = where(cut_ends.score < SATISFIED)
    weight = cut_ends.vote_weight * (1 - cut_ends.score)
    # Each cluster's edges are ordered by their weights' binary exponent, heaviest first, and at random within that.
    lightness = 512 - torch.frexp(take(cut_ends.vote_weight, rejected)).exponent.long()
    order = stable_order(take(cut_ends.owner, rejected) << 31 | lightness << 20 | scramble(rejected) >> 11)
    rejected = take(rejected, order)
    sizes = torch.bincount(take(cut_ends.owner, rejected), minlength=clusters)
    threshold = 2 * take(cut_ends.threshold, rejected)  # Both edges of a pair are noisy.
    return most_agreed(
        group.along_arcs(cut_ends.wanted, rejected), take(weight, rejected), threshold, sizes, _PROPOSALS
    )


def _best_proposals(group: Group, cut_ends: _CutEnds, support: Tensor) -> Proposal:
    """Each cluster's best proposal, compared with `support` (clusters), the score of its cut edges as they are."""
    clusters, owner, rejected = len(support), cut_ends.owner, cut_ends.score < SATISFIED
    ballot = Ballot(cut_ends.wanted, owner, cut_ends.vote_weight, cut_ends.threshold, rejected)
    turn, votes, sums = count_votes(group, ballot, _propose(group, cut_ends, clusters))
    total, agreeing, number, best = sums.unbind()
    by_chance = segment_sum(rejected * group.ball_share(2 * cut_ends.threshold), owner, clusters)
    beats_chance = number > _CHANCE_COUNT + by_chance + _CHANCE_SIGMAS * by_chance.sqrt()

    # A cluster cannot count on the support of neighbours that would gain more by moving themselves.
    margin = total - INERTIA * support
    place = margin.argsort(descending=True, stable=True).argsort()
    wins = margin > segment_sum(votes * (take(place, cut_ends.other) < take(place, owner)), owner, clusters)
    support = support.clamp(min=torch.finfo(support.dtype).tiny)
    best_support = segment_max(cut_ends.vote_weight * cut_ends.score, owner, clusters, empty=1)
    return Proposal(turn, total / support, agreeing / support, best / best_support, beats_chance, wins)


def _coarsen(cut: _Cut, trusted: Tensor | None) -> _Cut | None:
    """`cut` with each cluster merged with the one that its inliers tie it to most; None if no inlier is cut.

    `trusted` edges (E) merge last, so that one of them holds a whole cluster in place, and not just its own end.
    """
    strong = where(cut.score > _HOLDS_CLUSTER)
    if not len(strong):
        return None
    tie = cut.vote_weight * cut.score
    if trusted is not None:
        tie = tie.masked_fill(take(trusted, cut.edges), torch.finfo(tie.dtype).tiny)
    merged, clusters = merge_strongest(take(cut.index, strong), take(tie, strong), cut.clusters)
    index, kept = crossing(cut.index, merged)
    return _Cut(
        take(merged, cut.label), clusters, index, *(take(x, kept) for x in (cut.edges, cut.vote_weight, cut.score))
    )


class Scale(NamedTuple):
    """What the move saw at one scale of clusters."""

    label: Tensor  # (N): each node's cluster.
    rotations: Tensor  # Spinors (C, N), to which the proposed turns apply.
    proposal: Proposal
    large: Tensor  # For each cluster.
    minor: Tensor  # Whether it holds at most half of its component.
    wary: Tensor


def move_clusters(estimate: Estimate, vote_weight: Tensor, wary: Tensor | None = None) -> tuple[Estimate, list[Scale]]:
    """`estimate` after the cluster move under `vote_weight` (E), and the scales with proposals, from fine to coarse.

    In the `wary` graphs (G), a large cluster gets a proposal however little speaks for it.
    """
    graph, group = estimate.problem.graph, estimate.group
    nodes, edges = arange(graph.num_nodes, graph.index), arange(graph.num_edges, graph.index)
    cut: _Cut | None = _Cut(nodes, len(nodes), graph.index, edges, vote_weight, estimate.score)
    scales, ones = [], torch.ones_like(estimate.rotations[0])
    whole = take(segment_sum(ones, graph.component, graph.num_components), graph.component)
    per_node = torch.stack([ones, whole, 0 * ones if wary is None else take(wary, graph.batch)])
    while cut is not None and len(cut.edges):
        size, summed, doubting = segment_sum(per_node, cut.label, cut.clusters)
        part = size.square() / summed  # Of its component.
        large = (part > _LARGE_CLUSTER) & (size > 2)
        support, total = degrees(cut.index, torch.stack([cut.vote_weight * cut.score, cut.vote_weight]), cut.clusters)
        # Only a cluster with enough rejected weight can have a proposal that wins or casts doubt.
        least_share = torch.where(large, DISPUTE_SHARE * (doubting == 0), CLOSE_SHARE)
        asked = total - support > least_share * support
        if asked.any():
            proposal = _best_proposals(group, _cut_ends(estimate, cut, asked), support)
            scales.append(Scale(cut.label, estimate.rotations, proposal, large, part <= 0.5, doubting > 0))
            if proposal.wins.any():
                turn = torch.where(proposal.wins, proposal.turn, group.identity(1, proposal.turn))
                estimate = estimate.moved(group.mul(take(turn, cut.label), estimate.rotations))
                cut = replace(cut, score=take(estimate.score, cut.edges))
        cut = _coarsen(cut, estimate.problem.trusted)
    return estimate, scales
