"""Moves that reweighting cannot make: nodes and whole clusters jump to where their ties fit better."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.segments import (
    arange,
    chunks,
    scramble,
    segment_max,
    segment_sum,
    starts,
    take,
    where,
)
from ..linalg.sparse import degrees
from ..linalg.topology import crossing, merge_heaviest, merge_parallel
from .problem import Estimate

_RIVAL = 0.7  # A place with this share of the present one's support is a rival.
_BUNDLE = 0.15  # For a large cluster, ties that agree with each other cast doubt from this share on.
_PROPOSALS = 48  # Rejected ties that a cluster tries, at most.


def _kernel(misfit: Tensor, reach: Tensor) -> Tensor:
    """1 for a tie that fits, falling off at `reach`.

    Two faint skirts favour crowded places: one serves heavy tails, the other puts a node
    whose ties all disagree on the most central of them.
    """
    scaled = misfit / reach
    core = scaled.square().add_(1).reciprocal_().mul_(0.64)
    return core.add_(scaled.add_(16).reciprocal_(), alpha=0.3 * 16).add_((misfit + 0.3).reciprocal_(), alpha=0.06 * 0.3)


def _reach(estimate: Estimate) -> Tensor:
    """The misfit at the edge of each tie's noise."""
    return (estimate.edge_noise.variance * (estimate.noise.group.dof + 6)).expand_as(estimate.misfit)


def approval(estimate: Estimate) -> Tensor:
    """How far each edge is satisfied, in [0, 1]. Moves raise the sum of this, weighted by each edge's say."""
    return _kernel(estimate.misfit, _reach(estimate))


def _best_proposals(ties: Tensor, owner: Tensor, count: int) -> Tensor:
    """For each cluster, the turn that most of its ties agree with, among those that they want.

    A column of `ties` is the spinor wanted, the reach and the say. They are sorted by `owner`.
    """
    size = torch.bincount(owner, minlength=count)
    width = int(size.max().clamp(1, _PROPOSALS))
    clusters, slots = where(size > 0), arange(width, owner)
    best, table = ties.new_zeros(len(ties) - 2, count), ties.T.float().contiguous()
    first = starts(size)
    for part in chunks(len(clusters), (1 << 18) // width**2):
        chosen = clusters[part]
        real = slots < size[chosen, None]
        rows = table.index_select(0, (first[chosen, None] + slots * real).view(-1)).unflatten(0, (-1, width))
        turns = rows[..., :-2]
        agrees = _kernel((turns @ turns.mT).square_().mul_(-4).add_(4), (2 * rows[:, None, :, -2]).clamp(min=1e-5))
        winner = (agrees @ (rows[..., -1] * real)[..., None])[..., 0].argmax(1)
        best[:, chosen] = turns[arange(len(chosen), owner), winner].T.to(best.dtype)
    return best


class Vote(NamedTuple):
    """Per cluster."""

    move: Tensor  # The turn to the best other place.
    close: Tensor  # Whether that place has nearly as much support as the present one,
    bundle: Tensor  # whether a bundle of ties agrees on it,
    goes: Tensor  # and whether it has more, even if the neighbours move too.


def vote(estimate: Estimate, index: Tensor, ties: Tensor, large: Tensor, say: Tensor, fit: Tensor) -> Vote:
    """The rejected ties of each cluster propose the turns that would fit them, and all its ties vote.

    `index` holds the clusters at the ends of the edges `ties`; `say` and `fit` are per tie, `large` per cluster.
    """
    group, ends, count = estimate.noise.group, index.reshape(-1), len(large)
    held, total = degrees(index, torch.stack([say * fit, say]), count)
    arcs = where(
        take(total - held > torch.where(large, _BUNDLE, _RIVAL) * held, ends)
    )  # No other cluster can have a rival.
    if not len(arcs):
        nobody = torch.zeros_like(large)
        return Vote(group.identity(count, say), nobody, nobody, nobody)
    owner, tie = take(ends, arcs), arcs % len(ties)
    edge = take(ties, tie)
    wanted = group.inv_where(arcs < len(ties), take(estimate.residual, edge))
    reach, say, fit = take(_reach(estimate), edge), take(say, tie), take(fit, tie)

    rejected = where(fit < 0.4)
    rejected = take(rejected, (take(owner, rejected) << 31 | scramble(take(edge, rejected))).argsort())
    move = _best_proposals(
        take(torch.cat([wanted, reach[None], (say * (1 - fit))[None]]), rejected), take(owner, rejected), count
    )
    # Centre the proposal among its voters, and count again just as `held` was counted.
    cosine = (wanted * take(move, owner)).sum(0)
    pull = (say * _kernel(4 - 4 * cosine.square(), 2 * reach)).square() * cosine.sign()
    proposed = move.any(0)
    move = torch.where(proposed, group.normalize(segment_sum(wanted * pull, owner, count)), group.identity(1, move))
    votes = say * _kernel(4 - 4 * (wanted * take(move, owner)).sum(0).square(), reach)
    rival = segment_sum(votes, owner, count) * proposed

    # A cluster cannot count on the votes of neighbours that are keener to move.
    lead = rival - 1.01 * held
    other = take(ends, (arcs + len(ties)) % len(ends))
    mine, theirs = take(lead, owner), take(lead, other)
    keener = (theirs > mine) | ((theirs == mine) & (other < owner))

    agrees = (votes > 0.3 * say).to(votes.dtype)
    luck = (fit < 0.4) * (5 * reach) ** (group.dof / 2) / group.volume  # The chance that a uniform rotation agrees.
    number, weight, expected = segment_sum(torch.stack([agrees, agrees * votes, luck]), owner, count)
    bundle = large & (number > 1.5 + expected + 5 * expected.sqrt()) & (weight > _BUNDLE * held)
    return Vote(move, rival > _RIVAL * held, bundle, lead > segment_sum(votes * keener, owner, count))


def shift_clusters(estimate: Estimate, say: Tensor) -> tuple[Estimate, Tensor, Tensor]:
    """Move single nodes, then ever larger clusters grown along the strongest ties, to their best-supported place.

    Also gives the angle from each node to its furthest rival: a place nearly as good for a cluster that it is in.
    And the nodes whose cluster a bundle of rejected ties wants far away: wrong edges that agree may have won there.
    """
    graph, group = estimate.problem.graph, estimate.noise.group
    label, count = arange(graph.num_nodes, graph.index), graph.num_nodes
    index, ties, fit = graph.index, arange(graph.num_edges, graph.index), approval(estimate)
    rival = torch.zeros_like(estimate.rotations[0])
    disputed = torch.zeros_like(label, dtype=torch.bool)
    whole = take(torch.bincount(graph.component), graph.component)
    while len(ties):
        size = torch.bincount(label)
        share = size / segment_max(whole, label, count)
        move, close, bundle, goes = vote(estimate, index, ties, (share > 0.05) & (size > 2), say, fit)
        angle = group.angle(move) * (share <= 0.5)
        rival = torch.maximum(rival, take(close * angle, label))
        disputed |= take(bundle & (angle > 0.5), label)
        if goes.any():
            move = torch.where(goes, move, group.identity(1, move))
            estimate = replace(estimate, rotations=group.mul(take(move, label), estimate.rotations))
            fit = take(approval(estimate), ties)
        strong = where(fit > 0.2)
        if not len(strong):
            break
        pairs, pair = merge_parallel(take(index, strong), count)
        strength = segment_sum(take(say * fit, strong), pair, pairs.shape[1])
        merged, count, _ = merge_heaviest(pairs, strength, count)
        label, (index, kept) = take(merged, label), crossing(index, merged)
        ties, say, fit = take(ties, kept), take(say, kept), take(fit, kept)
    return estimate, rival, disputed
