"""Checks on the arguments that only `solve` has. They give one value per measurement, and spinors for rotations."""

import torch
from torch import Tensor

from ..checks import Listing, check_node_rotations, check_tensor, check_vector
from ..errors import InputError, check_choice, check_count, check_positive
from ..graph import name_edge
from ..linalg.laplacian import BACKENDS
from ..linalg.segments import segment_any, segment_mean, segment_sum, take, where
from ..losses import LossLike, _resolve
from .solution import Solution


def check_solver_options(loss: LossLike, lmax: int, backend: str, tolerance: float | None = None) -> None:
    if loss != "auto":
        _resolve(loss)
    check_count("lmax", lmax)
    check_choice("backend", backend, BACKENDS)
    if tolerance is not None:
        check_positive("tolerance", tolerance)


def check_noise_scale(listing: Listing, noise_scale: float | Tensor) -> Tensor:
    graph = listing.graph
    if not isinstance(noise_scale, Tensor):
        check_positive("noise_scale", noise_scale)
    scale = torch.as_tensor(noise_scale, dtype=graph.rot.dtype, device=graph.rot.device).detach().reshape(-1)
    if len(scale) not in (1, graph.num_graphs) or not ((scale > 0) & (scale < 1)).all():
        raise InputError(
            f"noise_scale must be one angle, or one per graph, in radians between 0 and 1, not {noise_scale}"
        )
    return scale.expand(graph.num_graphs).contiguous()


def check_trusted(listing: Listing, trusted: Tensor) -> Tensor:
    trusted = check_vector(trusted, "trusted", len(listing.source), listing.rot, mask=True)
    return segment_any(trusted & (listing.source >= 0), listing.source, listing.graph.num_edges)


def check_fixed(listing: Listing, fixed: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    if not isinstance(fixed, tuple | list) or len(fixed) != 2:
        raise InputError("fixed must be a pair: K node numbers, and their rotations of shape (K, d, d)")
    nodes, count = torch.as_tensor(fixed[0], device=listing.rot.device).reshape(-1), listing.graph.num_nodes
    integers = not len(nodes) or not (nodes.is_floating_point() or nodes.dtype == torch.bool)
    if not integers or ((nodes < 0) | (nodes >= count)).any() or len(nodes.unique()) < len(nodes):
        raise InputError(f"the fixed nodes must be distinct integers from 0 to {count - 1}")
    return nodes.long(), check_node_rotations(listing, fixed[1], "the fixed rotations", len(nodes))


def check_initial(listing: Listing, initial: Solution | Tensor) -> tuple[Tensor, Tensor]:
    """Rows of NaN, and rows missing at the end, are nodes that the earlier solution did not have."""
    matrix, graph = initial.rotations if isinstance(initial, Solution) else initial, listing.graph
    known = torch.zeros_like(graph.batch, dtype=torch.bool)
    if isinstance(matrix, Tensor) and matrix.shape[1:] == (graph.group.dim,) * 2 and len(matrix) <= len(known):
        given = matrix.detach().to(listing.rot)
        known[: len(given)] = ~given.isnan().flatten(1).any(1)
        matrix = graph.group.to_matrix(graph.group.identity(len(known), given))
        matrix[known] = given[known[: len(given)]]
    return check_node_rotations(listing, matrix, "initial", len(known)), known


def check_time(listing: Listing, node_time: Tensor) -> Tensor:
    """How many captures apart each edge's ends are. An end of unknown time, NaN, gives the graph's typical gap."""
    graph = listing.graph
    time = check_vector(node_time, "node_time", graph.num_nodes, listing.rot).detach()
    if time.dtype == torch.bool or time.is_complex():
        raise InputError(f"node_time has dtype {time.dtype}; give integers or real numbers")
    unknown, moments = time.isnan(), time.nan_to_num(torch.inf).unique(return_inverse=True)[1]
    rank = (graph.batch * graph.num_nodes + moments).unique(return_inverse=True)[1]
    gap = (take(rank, graph.index[0]) - take(rank, graph.index[1])).abs().clamp(min=1).to(graph.rot.dtype)
    known = ~unknown[graph.index].any(0)
    typical = segment_mean(gap[known], graph.edge_batch[known], graph.num_graphs).clamp(min=1)
    return torch.where(known, gap, take(typical, graph.edge_batch))


def check_translation(listing: Listing, translation: Tensor) -> Tensor:
    """Each measurement's translation, as the mean over its listings that have one; else NaN."""
    graph, shape = listing.graph, (len(listing.source), listing.graph.group.dim)
    check_tensor(translation, "edge_translation", listing.rot)
    if translation.shape != shape:
        raise InputError(f"edge_translation has shape {tuple(translation.shape)}; it needs shape {shape}")
    used = where(listing.source >= 0)
    for k in used[translation[used].isinf().any(1)][:1].tolist():
        raise InputError(f"edge_translation of {name_edge(listing.index, k)} is infinite; use NaN where it is unknown")
    used = used[~translation[used].isnan().any(1)]
    known, edges = translation.detach().to(listing.rot)[used], listing.source[used]
    inverse = -(graph.group.to_matrix(take(listing.rot.detach(), used)).mT @ known[..., None])[..., 0]
    known = torch.where((listing.index[0, used] == graph.index[0, edges])[:, None], known, inverse)
    mean = segment_sum(known.T, edges, graph.num_edges) / torch.bincount(edges, minlength=graph.num_edges)
    return mean.T.contiguous()
