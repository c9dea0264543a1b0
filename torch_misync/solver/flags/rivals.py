"""The rivals as the user gets them: which nodes move together, by what rotation, and which edges decide it."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...fit import Estimate
from ...fit.score import soft_inlier
from ...graph import Listing
from ...linalg.segments import arange, segment_any, segment_argmax, segment_max, take, where
from ...linalg.topology import components, first_nodes
from ...model import MEASURED, Merged
from ...model.noise import ELSEWHERE
from ..solution import Solution

_DECIDES = 0.3  # An edge speaks for a rival, or against it, if its score would change by this much.


class _Groups(NamedTuple):
    """A partition of the searched nodes into K groups. Most are single nodes that have no rival."""

    label: Tensor  # (N)
    turn: Tensor  # Spinors (C, K), in the world frame; zero without a rival.


def _groups(estimate: Estimate, own_turn: Tensor) -> _Groups:
    """Neighbours move together if their `own_turn` (C, N) is about the same rotation of the world."""
    graph, group = estimate.problem.graph, estimate.group
    turn = group.mul(group.mul(estimate.rotations, own_turn), group.inv(estimate.rotations))
    pairs = take(graph.index, where(take(own_turn.any(0), graph.index.flatten()).view(2, -1).all(0)))
    label, count = components(take(pairs, where(group.angle(group.between(turn, pairs)) < ELSEWHERE)), graph.num_nodes)
    return _Groups(label, take(turn, first_nodes(label, count)))


def _deciding_edges(estimate: Estimate, groups: _Groups, votes: Tensor) -> Tensor:
    """(2, K): of the edges that leave a group, the best that its turn would mend and the best that it would break.

    They are ranked by `votes` (E). It is −1 where there is none.
    """
    graph, group, count = estimate.problem.graph, estimate.group, groups.turn.shape[1]
    ends = groups.label[graph.index]
    arcs = where(groups.turn.any(0)[ends].flatten() & (ends[0] != ends[1]).repeat(2))
    edges, owner, at_head = arcs % graph.num_edges, take(ends.flatten(), arcs), arcs >= graph.num_edges
    wanted = group.inv_where(~at_head, take(estimate.residual, edges))
    misfit = group.misfit(group.mul(group.inv(take(groups.turn, owner)), wanted))
    gain = soft_inlier(misfit, 2 * take(estimate.threshold, edges)) - take(estimate.score, edges)

    def best(change: Tensor) -> Tensor:
        among = where(change > _DECIDES)
        place = segment_argmax((take(votes, edges) * change)[among], owner[among], count)
        return torch.cat([edges[among], edges.new_full((1,), -1)])[place]

    return torch.stack([best(gain), best(-gain)])


def _directed(estimate: Estimate, groups: _Groups, votes: Tensor) -> tuple[_Groups, Tensor]:
    """`groups` and their `_deciding_edges`. Where the search's last move took a turn, the rival is the way back."""
    back = groups._replace(turn=estimate.group.inv(groups.turn))
    forwards, backwards = (_deciding_edges(estimate, x, votes) for x in (groups, back))
    ahead = forwards[0] >= 0
    return groups._replace(turn=torch.where(ahead, groups.turn, back.turn)), torch.where(ahead, forwards, backwards)


def _as_listed(listing: Listing, merged: Merged, edges: Tensor) -> Tensor:
    """The user's numbers for `edges` of the searched problem; −1 for that, and for a prior."""
    first = listing.first_rows() // max(listing.hypotheses, 1)
    measured = where(merged.problem.is_kind(MEASURED))
    listed = edges.new_full((merged.problem.graph.num_edges + 1,), -1)
    return listed.index_copy_(0, measured, first[merged.origin[measured]])[edges]


@torch.no_grad()
def rival_fields(
    listing: Listing, merged: Merged, estimate: Estimate, own_turn: Tensor, votes: Tensor, rotations: Tensor
) -> dict[str, Tensor]:
    """The fields of `Solution` on rivals; none if there is none.

    Args:
        estimate: That of the search.
        own_turn: `Ambiguity.turn`.
        votes: For the edges of `estimate`.
        rotations: Spinors (C, N) of the original nodes, in the final gauge.
    """
    if not own_turn.any():
        return {}
    groups, edges = _directed(estimate, _groups(estimate, own_turn), votes)
    group, count = estimate.group, groups.turn.shape[1]
    label = take(groups.label, merged.representative)
    size = torch.bincount(label, minlength=count)
    # A rival needs an edge that speaks for it, and the world does not move. Of an edge's two sides, the smaller does.
    real = where((edges[0] >= 0).index_fill_(0, groups.label[: merged.worlds], False))
    if not len(real):
        return {}
    deciding, same = edges[0, real].unique(return_inverse=True)
    real = real[segment_argmax(-size[real], same, len(deciding))]
    real = real[size[real].argsort(descending=True, stable=True)]
    member = segment_max(arange(len(label), label), label, count)[real]
    gauge = group.mul(take(rotations, member), group.inv(take(merged.expand(estimate.rotations), member)))
    return {
        "node_rival": label.new_full((count,), -1).index_copy_(0, real, arange(len(real), real))[label],
        "rival_turn": group.to_matrix(group.mul(group.mul(gauge, take(groups.turn, real)), group.inv(gauge))),
        "rival_edges": _as_listed(listing, merged, edges[:, real].T),
    }


def without_rivals(solution: Solution, nodes: Tensor) -> Solution:
    """Without the rivals of the nodes in the mask `nodes`."""
    label, turn, edges = solution.node_rival, solution.rival_turn, solution.rival_edges
    if label is None or turn is None or edges is None:
        return solution
    kept = segment_any(~nodes, label + 1, len(turn) + 1)[1:]
    if not kept.any():
        return replace(solution, node_rival=None, rival_turn=None, rival_edges=None)
    label = torch.where(nodes | (label < 0), -1, (kept.cumsum(0) - 1)[label])
    return replace(solution, node_rival=label, rival_turn=turn[kept], rival_edges=edges[kept])
