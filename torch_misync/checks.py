"""From users' tensors to a `Graph`: every check on them, and the merging of mirrored edges. Private."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .errors import InputError, check_count
from .graph import Graph
from .groups import GROUPS, Group
from .linalg.segments import arange, chunks, join, rank_within, renumber, segment_sum, take, where
from .linalg.topology import merge_parallel

_ROUNDING = 0.03  # Frobenius distance from a rotation that is put down to rounding; bfloat16 stays inside it.
_SAME = 1e-9  # The `misfit` under which two listings are the same rotation.


@dataclass(frozen=True)
class Listing:
    """Edges as the user listed them, and the graph of their distinct measurements."""

    graph: Graph
    index: Tensor  # (2, listed)
    rot: Tensor  # Spinors of the listed edges.
    source: Tensor  # Each one's edge in `graph`; -1 for self-loops and edges of no weight.

    def spread(self, values: Tensor, fill: float) -> Tensor:
        """From a value per measurement to a value per listed edge."""
        return torch.cat([values, values.new_full((1, *values.shape[1:]), fill)])[self.source]

    def joined(self, component: Tensor) -> Tensor:
        """Which listed edges have both ends in one component."""
        return take(component, self.index[0]) == take(component, self.index[1])


def check_rotations(matrix: Tensor, name: str, index: Tensor | None = None) -> tuple[Group, Tensor]:
    """The group and spinors of matrices (K, d, d), in at least single precision. `index` is for messages."""
    _check_tensor(matrix, name)
    if matrix.dim() != 3 or matrix.shape[1] != matrix.shape[2] or matrix.shape[1] not in GROUPS:
        shapes = " or ".join(f"(count, {dim}, {dim})" for dim in GROUPS)
        raise InputError(f"{name} has shape {tuple(matrix.shape)}; give rotation matrices of shape {shapes}")
    if not matrix.is_floating_point():
        raise InputError(f"{name} has dtype {matrix.dtype}; convert it with .float() or .double()")
    group = GROUPS[matrix.shape[1]]
    matrix = matrix.to(torch.promote_types(matrix.dtype, torch.float32))
    spinor = group.from_matrix(matrix)
    for k in non_rotations(matrix, spinor)[:1].tolist():
        place = f"{name}[{k}]" if index is None else f"{name} of {_edge(index, k)}"
        raise InputError(f"{place} {explain_non_rotation(matrix[k].detach(), in_graph=index is not None)}")
    return group, spinor


@torch.no_grad()
def non_rotations(matrix: Tensor, spinor: Tensor | None = None) -> Tensor:
    """The positions of the matrices that are further than rounding from their nearest rotations, `spinor`."""
    group = GROUPS[matrix.shape[1]]
    spinor = group.from_matrix(matrix) if spinor is None else spinor
    squares = [(group.to_matrix(spinor[:, p]) - matrix[p]).square().sum((1, 2)) for p in chunks(len(matrix), 1 << 16)]
    return where(~(join(squares) <= _ROUNDING**2))


def explain_non_rotation(matrix: Tensor, in_graph: bool = False) -> str:
    if not matrix.isfinite().all():
        return "contains NaN or infinity; remove it or give a rotation"
    determinant = float(torch.linalg.det(matrix))
    if abs(determinant + 1) < 0.1:
        return "is a reflection (determinant -1); make all frames right-handed"
    hint = " (PyG's ToUndirected and coalesce add up repeated edges; use MirrorEdges)" if in_graph else ""
    return f"is not a rotation (determinant {determinant:.3g}); project it with roma.special_procrustes{hint}"


def _edge(index: Tensor, k: int) -> str:
    return f"edge {k} ({int(index[0, k])} -> {int(index[1, k])})"


def _check_tensor(value: Any, name: str, like: Tensor | None = None) -> None:
    if not isinstance(value, Tensor):
        raise InputError(f"{name} is {'missing' if value is None else f'a {type(value).__name__}'}; give a tensor")
    if like is not None and value.device != like.device:
        raise InputError(f"{name} is on {value.device}, not on {like.device}; move all tensors to one device")


def check_vector(values: Any, name: str, length: int, like: Tensor, mask: bool = False) -> Tensor:
    _check_tensor(values, name, like)
    if values.shape not in ((length,), (length, 1)):
        raise InputError(f"{name} has shape {tuple(values.shape)}; it needs shape ({length},)")
    if mask and values.dtype != torch.bool:
        raise InputError(f"{name} has dtype {values.dtype}; give a boolean mask")
    return values.reshape(length)


def check_amounts(values: Any, name: str, index: Tensor, like: Tensor) -> Tensor:
    amounts = check_vector(values, name, index.shape[1], like).to(like.dtype)
    for k in where(~((amounts >= 0) & amounts.isfinite()))[:1].tolist():
        raise InputError(
            f"{name} of {_edge(index, k)} is {float(amounts[k].detach()):g}; "
            "it must be finite and not negative (0 removes the edge)"
        )
    return amounts


def check_index(index: Any, num_nodes: int | None, batch: Tensor | None) -> tuple[Tensor, Tensor]:
    """The edges as int64, and the graph of each node."""
    _check_tensor(index, "edge_index")
    if index.dim() != 2 or len(index) != 2 or index.is_floating_point() or index.dtype == torch.bool:
        raise InputError(f"edge_index is {index.dtype} of shape {tuple(index.shape)}; give integers of shape (2, E)")
    index = torch.stack([index[0], index[1]]).long()  # Also sheds PyG's EdgeIndex subclass.
    if num_nodes is None:
        num_nodes = len(batch) if batch is not None else max(int(index.max()) + 1, 0) if index.numel() else 0
    check_count("num_nodes", num_nodes, 0)
    for k in where(((index < 0) | (index >= num_nodes)).any(0))[:1].tolist():
        raise InputError(
            f"edge_index of {_edge(index, k)} is out of range for {num_nodes} nodes; "
            "number the nodes from 0 and set num_nodes"
        )
    if num_nodes > 2**31 - 1:
        raise InputError(f"edge_index implies {num_nodes:,} nodes; number the nodes from 0 without gaps")
    if batch is None:
        return index, index.new_zeros(num_nodes)
    batch = check_vector(batch, "batch", num_nodes, index).long()
    if (batch < 0).any():
        raise InputError("batch has a negative entry; number the graphs from 0")
    for k in where(take(batch, index[0]) != take(batch, index[1]))[:1].tolist():
        raise InputError(f"{_edge(index, k)} joins two graphs of the batch; check each graph's num_nodes")
    return index, batch


def check_graph(
    edge_index: Tensor,
    edge_rot: Tensor,
    edge_weight: Tensor | None = None,
    edge_kappa: Tensor | None = None,
    num_nodes: int | None = None,
    batch: Tensor | None = None,
    num_graphs: int | None = None,
    dtype: torch.dtype | None = None,
) -> Listing:
    """Check a problem and bring it into the package's form, in `dtype` if given."""
    index, batch = check_index(edge_index, num_nodes, batch)
    _check_tensor(edge_rot, "edge_rot", index)
    if edge_rot.shape[:1] != index.shape[1:]:
        raise InputError(f"edge_rot has shape {tuple(edge_rot.shape)} for {index.shape[1]} edges; give one matrix each")
    if dtype is not None and edge_rot.is_floating_point():
        edge_rot = edge_rot.to(dtype)
    group, rot = check_rotations(edge_rot, "edge_rot", index)
    weight = torch.ones_like(rot[0]) if edge_weight is None else check_amounts(edge_weight, "edge_weight", index, rot)
    kappa = None if edge_kappa is None else check_amounts(edge_kappa, "edge_kappa", index, rot)
    num_graphs = max(num_graphs or 1, int(batch.max()) + 1 if len(batch) else 1)
    graph, source = _merge_mirrors(Graph(group, index, rot, weight, kappa, batch, num_graphs))

    usable = (graph.index[0] != graph.index[1]) & (graph.weight >= torch.finfo(rot.dtype).tiny)
    if graph.kappa is not None:
        usable &= graph.kappa > 0
    if not usable.all():
        graph, source = graph.select_edges(where(usable)), torch.where(usable, renumber(usable), -1)[source]
    return Listing(graph, index, rot, source)


def _match(pair: Tensor, backward: Tensor, rot: Tensor, group: Group) -> tuple[Tensor, Tensor]:
    """Pair off forward and backward listings of one node pair that have the same rotation."""
    matrix = group.to_matrix(rot).flatten(1)
    signature = matrix @ (arange(matrix.shape[1], rot).to(rot.dtype) * 2.4 + 1).sin()
    order = signature.argsort()
    order = order[pair[order].argsort(stable=True)]
    fresh = (pair[order].diff() != 0) | (signature[order].diff() > 1e-4)
    run = torch.empty_like(order).scatter_(0, order, torch.cat([fresh.new_zeros(1), fresh]).cumsum(0))
    # Within a run, the k-th forward listing meets the k-th backward one.
    key = run * len(run) + rank_within(2 * run + backward, 2 * len(run))
    key, order = key.sort(stable=True)
    hit = where(key.diff() == 0)
    first, second = order[hit], order[hit + 1]
    same = group.misfit(group.mul(group.inv(rot[:, first]), rot[:, second])) < _SAME
    return first[same], second[same]


def mirrored_pairs(graph: Graph) -> tuple[Tensor, Tensor]:
    """The earlier and the later listing of each measurement that is listed in both directions."""
    group, (i, j) = graph.group, graph.index
    backward = i > j
    if backward.all() or not backward.any():
        return i[:0], i[:0]
    pairs, pair = merge_parallel(graph.index, graph.num_nodes)
    ways = torch.bincount(2 * pair + backward, minlength=2 * pairs.shape[1]).view(-1, 2)
    both = where(take((ways > 0).all(1), pair))
    if not len(both):
        return both, both
    pair, backward, rot = pair[both], backward[both], take(graph.rot.detach(), both)
    first, second = _match(pair, backward, group.inv_where(backward, rot), group)

    if 2 * len(first) < len(both):
        copied = both[_match(pair, backward, rot, group)[0]]
        # Turns by 0 or π are their own transposes, and prove nothing.
        telling = (group.misfit(group.mul(graph.rot, graph.rot)) > 1e-4) & (i != j)
        copied = copied[telling[copied]]
        found = torch.bincount(graph.edge_batch[copied], minlength=graph.num_graphs)
        spoiled = 4 * found > torch.bincount(graph.edge_batch[telling], minlength=graph.num_graphs)
        for k in copied[spoiled[graph.edge_batch[copied]]][:1].tolist():
            raise InputError(
                f"{_edge(graph.index, k)} and its reverse carry the same rotation, not its transpose, as "
                "PyG's ToUndirected leaves them; use torch_misync.transforms.MirrorEdges, or list each edge once"
            )
    return both[first], both[second]


def _merge_mirrors(graph: Graph) -> tuple[Graph, Tensor]:
    """Average the two listings of a measurement, so that gradients reach both."""
    first, second = mirrored_pairs(graph)
    edges = arange(graph.num_edges, first)
    if not len(first):
        return graph, edges
    group, twin = graph.group, edges.index_put((second,), first)
    kept = twin == edges
    source = take(renumber(kept), twin)
    rot = group.inv_where(~kept, graph.rot)
    rot = rot * (rot * take(rot, twin)).sum(0).sign().detach()
    listings = torch.bincount(source)
    merged = replace(
        graph,
        index=graph.index[:, kept],
        rot=group.normalize(segment_sum(rot, source, len(listings))),
        weight=segment_sum(graph.weight, source, len(listings)) / listings,
        kappa=None if graph.kappa is None else segment_sum(graph.kappa, source, len(listings)) / listings,
    )
    return merged, source


def check_node_rotations(listing: Listing, matrix: Tensor, name: str, count: int) -> Tensor:
    group = listing.graph.group
    if not isinstance(matrix, Tensor) or matrix.shape != (count, group.dim, group.dim):
        found = tuple(matrix.shape) if isinstance(matrix, Tensor) else type(matrix).__name__
        raise InputError(f"{name} must be a tensor of shape ({count}, {group.dim}, {group.dim}), not {found}")
    return check_rotations(matrix.to(listing.rot), name)[1]
