"""The move among symmetric nodes: each cluster tries every copy that its edges propose, as a rigid motion."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..fit.cluster_moves import FAR, INERTIA
from ..groups.symmetry import best_overlap, multiply
from ..linalg.segments import arange, chunks, scramble, starts, take, where
from .poses import Arrangement, Scene

_PROPOSERS, _VOTERS = 12, 64  # Of a cluster's edges, the heaviest first.


def support(turned: Tensor, placed: Tensor) -> Tensor:
    """An edge's vote, from how well its rotation and its translation fit. Either may be right alone."""
    return turned + placed + turned * placed


class _Arcs(NamedTuple):
    """For K clusters, V of the edges that leave each. The others repeat the first, with no weight."""

    edge: Tensor  # (K, V)
    mine: Tensor  # (K, V): the node inside,
    other: Tensor  # (K, V): and the one outside.
    at_head: Tensor  # (K, V): whether `mine` is the edge's j.
    weight: Tensor  # (K, V)


class Trial(NamedTuple):
    """For each cluster, the best rigid motion x ↦ `turn` x + `shift`, and how it compares."""

    turn: Tensor  # Spinors.
    shift: Tensor  # (d, clusters)
    rival: Tensor  # The support of the best far place, over that of the present one.


def _arcs(scene: Scene, label: Tensor, heard: Tensor, asked: Tensor) -> tuple[Tensor, _Arcs]:
    """The clusters in the mask `asked` that have edges to nodes in the mask `heard` (N), and those edges."""
    graph = scene.graph
    mine, other = graph.index.flatten(), graph.index.flip(0).flatten()
    arcs = where(asked[label[mine]] & heard[other] & (label[mine] != label[other]))
    arcs = arcs[scramble(other[arcs] - mine[arcs] + graph.num_nodes).argsort(stable=True)]
    arcs = arcs[graph.weight.repeat(2)[arcs].argsort(descending=True, stable=True)]
    arcs = arcs[label[mine[arcs]].argsort(stable=True)]
    clusters, sizes = label[mine[arcs]].unique_consecutive(return_counts=True)
    slot = arange(min(int(sizes.max()), _VOTERS) if len(sizes) else 1, arcs)
    real = slot < sizes[:, None]
    arcs = arcs[starts(sizes)[:, None] + slot * real]
    edge = arcs % max(graph.num_edges, 1)
    return clusters, _Arcs(edge, mine[arcs], other[arcs], arcs >= graph.num_edges, graph.weight[edge] * real)


def _points(scene: Scene, poses: Arrangement, arcs: _Arcs) -> tuple[Tensor, Tensor, Tensor]:
    """(K, d, V) each: where j is as the cluster has it, where as the other end has it, and the ray to it."""
    i, j = scene.graph.index
    ray = scene.graph.group.rotate(take(poses.rotations, i), scene.translation)
    seen, own = (take(poses.positions, i) + ray)[:, arcs.edge], poses.positions[:, j[arcs.edge]]
    mine, theirs = torch.where(arcs.at_head, own, seen), torch.where(arcs.at_head, seen, own)
    return mine.movedim(0, 1), theirs.movedim(0, 1), ray[:, arcs.edge].movedim(0, 1)


def _proposals(scene: Scene, poses: Arrangement, arcs: _Arcs) -> tuple[Tensor, Tensor]:
    """Spinors (C, K, P) of turns, from the identity on; and (P) the arc that proposes each."""
    group, (edge, mine, other, at_head, _) = scene.graph.group, (x[:, :_PROPOSERS].flatten() for x in arcs)
    towards = group.inv_where(~at_head, take(scene.graph.rot, edge))
    rest = group.mul(towards, group.inv(take(poses.rotations, mine)))[..., None]
    turns = multiply(
        group, multiply(group, take(poses.rotations, other)[..., None], scene.symmetry.samples(other)), rest
    )
    count, copies = len(arcs.edge), turns.shape[2]
    turns = torch.cat([group.identity(count, turns)[..., None], turns.view(len(turns), count, -1)], 2)
    return turns, (arange(turns.shape[2], edge) - 1).clamp(min=0) // copies


def _try(scene: Scene, poses: Arrangement, arcs: _Arcs, basis: Tensor, staying: Tensor) -> Trial:
    """For the clusters of `arcs`, of which the `staying` ones (K) have a place. `basis` is in the world frame."""
    group, (turns, proposer) = scene.graph.group, _proposals(scene, poses, arcs)
    rows, basis = turns.permute(1, 2, 0), basis[:, :, arcs.edge]
    basis = torch.cat([basis[:1] * (2 * arcs.at_head[..., None] - 1), basis[1:]])
    overlaps = (rows @ basis.flatten(3).permute(1, 2, 0, 3)).unflatten(3, basis.shape[3:])
    turn_miss = 4 - 4 * best_overlap(overlaps).amax(3).square()  # (K, P, V)

    (mine, theirs, ray), located = _points(scene, poses, arcs), scene.located[arcs.edge]
    matrix = group.to_matrix(turns.flatten(1)).unflatten(0, turns.shape[1:])
    moved, turned_ray = (matrix @ x[:, None] for x in (mine, ray))  # (K, P, d, V)
    gap = (theirs[:, None] - moved).gather(3, proposer[:, None, None].expand(*moved.shape[:3], 1))
    shift = gap * (arange(len(proposer), proposer) > 0)[:, None, None]
    miss, square = moved + shift - theirs[:, None], ray.square().sum(1, keepdim=True)
    along = ((miss * torch.where(arcs.at_head[:, None, None], ray[:, None], turned_ray)).sum(2) / square).square()
    misses = torch.stack([turn_miss, miss.square().sum(2) / square - along, along]).clamp(min=0)

    widths = poses.widths[:, scene.graph.component[arcs.mine[:, 0]], None, None]
    votes = (support(*scene.kernels(misses, widths, located[:, None])) * arcs.weight[:, None]).sum(2)
    present, nodes = votes[:, 0] * staying, arcs.mine[:, 0]
    best = torch.cat([INERTIA * present[:, None], votes[:, 1:]], 1).argmax(1)
    far = _distance(scene, poses, nodes, turns) > FAR
    clusters = arange(len(best), best)
    return Trial(turns[:, clusters, best], shift[clusters, best, :, 0].T, (votes * far).amax(1) / present)


def _distance(scene: Scene, poses: Arrangement, nodes: Tensor, turns: Tensor) -> Tensor:
    """(K, P): the angle by which `turns` (C, K, P) move each of the `nodes` (K), beyond its own symmetry."""
    group, symmetry, rotations = scene.graph.group, scene.symmetry, take(poses.rotations, nodes)[..., None]
    own = multiply(group, multiply(group, rotations, symmetry.samples(nodes)), group.inv(rotations[..., 0])[..., None])
    return 2 * (turns.permute(1, 2, 0) @ own.movedim(0, 1)).abs().amax(2).clamp(max=1).acos()


def try_moves(scene: Scene, poses: Arrangement, label: Tensor, placed: Tensor, asked: Tensor) -> Trial:
    """For each cluster that `label` (N) names and the mask `asked` has, against the nodes that are `placed` (N).

    A symmetric node must be a cluster of its own.
    """
    graph, group, count = scene.graph, scene.graph.group, len(asked)
    first, second = (take(poses.rotations, nodes) for nodes in graph.index)
    basis = multiply(group, first[:, None, :, None], scene.basis)
    basis = multiply(group, basis, group.inv(second)[:, None, :, None])
    found = Trial(group.identity(count, first), first.new_zeros(group.dim, count), first.new_zeros(count))
    clusters, arcs = _arcs(scene, label, placed, asked)
    cost = (
        arcs.edge.shape[1]
        * basis.shape[3]
        * _PROPOSERS
        * scene.symmetry.samples(arcs.other[:, :_PROPOSERS].unique()).shape[2]
    )
    for part in chunks(len(clusters), (1 << 20) // cost) if len(clusters) else ():
        some = _Arcs(*(x[part] for x in arcs))
        for whole, values in zip(found, _try(scene, poses, some, basis, placed[some.mine[:, 0]])):
            whole[..., clusters[part]] = values
    return found


def apply(scene: Scene, poses: Arrangement, label: Tensor, trial: Trial) -> Arrangement:
    group, turn = scene.graph.group, take(trial.turn, label)
    positions = group.rotate(turn, poses.positions) + take(trial.shift, label)
    return Arrangement(group.normalize(group.mul(turn, poses.rotations)), positions, poses.widths)
