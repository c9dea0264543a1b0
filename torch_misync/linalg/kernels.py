"""The compiled twins. Each has the name, arguments and result of the PyTorch function that it stands in for."""

import torch
from torch import Tensor

from .compiled import call


def _reals(values: Tensor) -> Tensor:
    return values.contiguous() if values.dtype is torch.float64 else values.double().contiguous()


def _edges(index: Tensor, *per_edge: Tensor) -> tuple[Tensor, int]:
    """A contiguous edge list and its length, which must be that of the last axis of each tensor `per_edge`."""
    count = index.shape[1]
    assert index.dtype is torch.int64 and all(x.shape[-1] == count for x in per_edge)
    return index.contiguous(), count


# segments.py and model/noise.py


def stable_order(keys: Tensor) -> Tensor:
    order = keys.new_empty(keys.shape, dtype=torch.int64)
    call("stable_order", keys.long().contiguous(), keys.numel(), order, torch.empty_like(order))
    return order


def expand_runs(sizes: Tensor) -> tuple[Tensor, Tensor]:
    sizes = sizes.long().contiguous()
    run, rank = sizes.new_empty(2, int(sizes.sum()))
    call("expand_runs", sizes, sizes.numel(), run, rank)
    return run, rank


def scramble(key: Tensor, salt: int = 0) -> Tensor:
    out = torch.empty_like(key := key.long().contiguous())
    call("scramble", key, key.numel(), salt, out)
    return out


def best_column(weights: Tensor, table: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    weights, table, count = _reals(weights), _reals(table), weights.shape[0]
    value, column = table.new_empty(count), table.new_empty(count, dtype=torch.int64)
    call(
        "best_column",
        weights,
        table,
        _reals(offset),
        count,
        *table.shape,
        value,
        column,
        table.new_empty(table.shape[1]),
    )
    return value, column


# topology.py and graph.py


def components(index: Tensor, num_nodes: int) -> tuple[Tensor, int]:
    label = index.new_empty(num_nodes)
    return label, call("components", *_edges(index), num_nodes, label)


def crossing(index: Tensor, label: Tensor) -> tuple[Tensor, Tensor]:
    ends, kept = index.new_empty(index.numel()), index.new_empty(index.shape[1])
    count = call("crossing", *_edges(index), label.contiguous(), ends, kept)
    return ends.resize_(2, count), kept.resize_(count)


def spanning_forest(index: Tensor, weight: Tensor, num_nodes: int) -> Tensor:
    (index, edges), forest = _edges(index, weight), index.new_empty(num_nodes)
    return forest[
        : call("spanning_forest", index, _reals(weight), edges, num_nodes, forest, index.new_empty(2 * num_nodes))
    ]


def _scratch(index: Tensor, num_nodes: int) -> Tensor:
    """Enough for any kernel that lists a graph's arcs."""
    return index.new_empty(5 * num_nodes + index.numel() + 1)


def bridges(index: Tensor, num_nodes: int) -> Tensor:
    found = index.new_empty(index.shape[1], dtype=torch.bool)
    call("bridges", *_edges(index), num_nodes, found, _scratch(index, num_nodes))
    return found


def hops(index: Tensor, roots: Tensor, num_nodes: int) -> Tensor:
    out = index.new_empty(num_nodes, dtype=torch.float64)
    call("hops", *_edges(index), roots.contiguous(), roots.shape[0], num_nodes, out, _scratch(index, num_nodes))
    return out


def merge_strongest(index: Tensor, weight: Tensor, num_nodes: int) -> tuple[Tensor, int]:
    (index, edges), label = _edges(index, weight), index.new_empty(num_nodes)
    return label, call("merge_strongest", index, _reals(weight), edges, num_nodes, label, _scratch(index, num_nodes))


def chain_forest(group: object, forest: Tensor, rot: Tensor, num_nodes: int) -> Tensor:
    (forest, edges), rot = _edges(forest, rot), _reals(rot)
    out = rot.new_empty(rot.shape[0], num_nodes)
    call("chain_forest", forest, rot, rot.shape[0], edges, num_nodes, out, _scratch(forest, num_nodes))
    return out


# laplacian.py and direct.py


def degrees_and_ties(index: Tensor, weight: Tensor, component: Tensor, anchors: Tensor) -> Tensor:
    (index, edges), out = _edges(index, weight), weight.new_empty(2, component.shape[0])
    labels = component.contiguous(), anchors.contiguous()
    call("degrees_and_ties", index, _reals(weight), edges, *labels, anchors.shape[0], out.shape[1], out)
    return out


def cholesky(upper: Tensor) -> Tensor:
    """It works in place."""
    call("cholesky", upper := _reals(upper), *upper.shape[:2])
    return upper.mT


def cholesky_solve(lower: Tensor, rhs: Tensor) -> Tensor:
    out = rhs.mT.clone(memory_format=torch.contiguous_format)
    assert out.dtype is torch.float64 and lower.shape[:2] == rhs.shape[:2]
    call("cholesky_solve", _reals(lower.mT), *out.shape, out)
    return out.mT


def solve_factored(factors: tuple[Tensor, ...], rhs: Tensor) -> Tensor:
    """The twin of QDLDL's own solve, for many columns at once. `factors` are the kernel's first five arguments."""
    out = torch.empty_like(rhs := _reals(rhs))
    assert rhs.shape[0] == factors[-1].shape[0]
    call("solve_factored", *factors, rhs, *rhs.shape, out, rhs.new_empty(16 * rhs.shape[0]))
    return out


# sparse.py


def _scatter_to_ends(index: Tensor, values: Tensor, num_nodes: int, sign: int) -> Tensor:
    (index, edges), values, rows = _edges(index, values), _reals(values), values.shape[:-1]
    out = values.new_empty(*rows, num_nodes)
    call("scatter_to_ends", index, values, edges, num_nodes, rows.numel(), sign, out)
    return out


def degrees(index: Tensor, weight: Tensor, num_nodes: int) -> Tensor:
    return _scatter_to_ends(index, weight, num_nodes, 1)


def divergence(index: Tensor, flow: Tensor, num_nodes: int) -> Tensor:
    return _scatter_to_ends(index, flow, num_nodes, -1)


def difference(index: Tensor, values: Tensor) -> Tensor:
    (index, edges), values, rows = _edges(index), _reals(values), values.shape[:-1]
    out = values.new_empty(*rows, edges)
    call("difference", index, values, edges, values.shape[-1], rows.numel(), out)
    return out


# groups/base.py


def mul(group: object, a: Tensor, b: Tensor) -> Tensor:
    if a.shape != b.shape:
        a, b = torch.broadcast_tensors(a, b)
    out = torch.empty_like(a := _reals(a))
    call("multiply", a, _reals(b), *a.shape, out)
    return out


def turn(group: object, step: Tensor, spinor: Tensor) -> Tensor:
    assert step.shape[1] == spinor.shape[1]
    out = torch.empty_like(spinor := _reals(spinor))
    call("turn", _reals(step), spinor, *spinor.shape, out)
    return out


def residual(group: object, rotations: Tensor, index: Tensor, measured: Tensor) -> Tensor:
    (index, edges), out = _edges(index, measured), torch.empty_like(measured := _reals(measured))
    call("residual", _reals(rotations), index, measured, *rotations.shape, edges, out)
    return out


def along_arcs(group: object, spinor: Tensor, arcs: Tensor) -> Tensor:
    out = (spinor := _reals(spinor)).new_empty(spinor.shape[0], arcs.shape[0])
    call("along_arcs", spinor, arcs.contiguous(), *spinor.shape, arcs.shape[0], out)
    return out


def misfit(group: object, spinor: Tensor) -> Tensor:
    out = (spinor := _reals(spinor)).new_empty(spinor.shape[1:])
    call("misfit", spinor, spinor.shape[0], out.numel(), out)
    return out


# fit/score.py. These take its constants first.


def soft_inlier(tails: Tensor, misfit: Tensor, reach: Tensor) -> Tensor:
    out = torch.empty_like(misfit := _reals(misfit))
    call(
        "soft_inlier",
        misfit,
        _reals(reach if reach.shape == misfit.shape else reach.expand_as(misfit)),
        tails,
        out.numel(),
        out,
    )
    return out


def most_agreed(tails: Tensor, wanted: Tensor, weight: Tensor, reach: Tensor, sizes: Tensor, width: int) -> Tensor:
    out = (wanted := _reals(wanted)).new_empty(wanted.shape[0], sizes.shape[0])
    inputs = wanted, _reals(weight), _reals(reach), sizes.contiguous(), tails
    call("most_agreed", *inputs, *wanted.shape, sizes.shape[0], width, out, out.new_empty(5 * width))
    return out


def count_votes(
    tails: Tensor, satisfied: Tensor, group: object, ballot: tuple[Tensor, ...], proposal: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    wanted, owner, weight, reach, rejected = ballot
    turn, votes = torch.empty_like(proposal := _reals(proposal)), proposal.new_empty(owner.shape)
    inputs = _reals(wanted), owner.contiguous(), _reals(weight), _reals(reach), rejected.contiguous(), proposal
    sums = proposal.new_empty(4, turn.shape[1])
    call("count_votes", *inputs, tails, satisfied, *wanted.shape, turn.shape[1], turn, votes, sums)
    return turn, votes, sums


# evidence/cycles.py and evidence/triangles.py


def walk_misfit(group: object, rot: Tensor, walks: Tensor, pairs: Tensor) -> Tensor:
    (walks, count), (pairs, cycles), rot = _edges(walks), _edges(pairs), _reals(rot)
    out = rot.new_empty(cycles)
    call("walk_misfit", rot, walks, pairs, *rot.shape, count, cycles, out, rot.new_empty(4 * count))
    return out


def close_all_wedges(arcs: Tensor, tail: Tensor, head: Tensor, partners: Tensor, num_nodes: int) -> Tensor:
    count, room = int(partners.sum()), -1
    while count > room:  # Only repeated edges make more triangles than wedges.
        room, out = count, arcs.new_empty(3, count)
        count = call(
            "close_wedges", arcs, tail, head, arcs.shape[0], num_nodes, room, out, arcs.new_empty(num_nodes + 1)
        )
    return out[:, :count].contiguous()


def rotation_closure(group: object, rot: Tensor, arcs: Tensor) -> Tensor:
    (arcs, count), rot = _edges(arcs), _reals(rot)
    out = rot.new_empty(count)
    call("rotation_closure", rot, arcs, *rot.shape, count, out)
    return out


def corner_misses(matrix: Tensor, offset: Tensor, arcs: Tensor) -> Tensor:
    (arcs, count), dim = _edges(arcs), matrix.shape[1]
    pose = matrix.new_zeros(matrix.shape[0], 3, 4, dtype=torch.float64)
    pose[:, :dim, :dim], pose[:, :dim, 3] = matrix, offset
    out = pose.new_empty(count)
    call("translation_closure", pose, arcs, matrix.shape[0] // 2, count, out)
    return out


def common_neighbours(edges: Tensor, nearness: Tensor, closure: Tensor) -> Tensor:
    (edges, count), nearness = _edges(edges, closure), _reals(nearness)
    out = nearness.new_empty(2, nearness.shape[0])
    call("common_neighbours", edges, nearness, _reals(closure), nearness.shape[0], count, out)
    return out
