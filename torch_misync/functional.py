"""The layer and the solver on bare tensors. The options are those of `MultiIrrepSync` and `solve`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .checks import Listing, check_graph, check_node_rotations, check_vector
from .errors import InputError, check_choice, check_count, check_positive
from .linalg.derivatives import refuse_transforms
from .linalg.laplacian import BACKENDS
from .linalg.segments import segment_any
from .losses import LossLike, _resolve
from .solver import Options, Solution, solve_listing
from .solver.cycles import count_cycles
from .spectral import Consensus
from .spectral.run import Measurements, run_layer

__all__ = ["consensus", "cycle_features", "multi_irrep_sync", "solve"]


def multi_irrep_sync(
    edge_index: Tensor,
    edge_rot: Tensor,
    *,
    edge_weight: Tensor | None = None,
    edge_kappa: Tensor | None = None,
    num_nodes: int | None = None,
    batch: Tensor | None = None,
    **options: Any,
) -> Tensor:
    """Denoised rotations (E, d, d) from measurements `edge_rot` (E, d, d) of R_iᵀ R_j on `edge_index` (2, E).

    `options` are `lmax`, `loss`, `eigensolver`, `iterations`, `scale`, `taper`, `backend`, `tolerance`, `project`,
    and `order_weight`: a tensor (lmax) of factors on the orders in the consensus.
    """
    problem = Measurements(edge_index, edge_rot, edge_weight, edge_kappa, num_nodes, batch)
    return run_layer(problem, options, details=False).edge_rot


def consensus(
    edge_index: Tensor,
    edge_rot: Tensor,
    *,
    edge_weight: Tensor | None = None,
    edge_kappa: Tensor | None = None,
    num_nodes: int | None = None,
    batch: Tensor | None = None,
    num_graphs: int | None = None,
    **options: Any,
) -> Consensus:
    """Like `multi_irrep_sync`, with node rotations, confidence, features and gaps."""
    problem = Measurements(edge_index, edge_rot, edge_weight, edge_kappa, num_nodes, batch, num_graphs)
    return run_layer(problem, options, details=True)


@torch.no_grad()
def cycle_features(
    edge_index: Tensor,
    edge_rot: Tensor,
    angles: Sequence[float],
    *,
    num_nodes: int | None = None,
    batch: Tensor | None = None,
) -> Tensor:
    """(E, 2, A): how many triangles, and how many squares, through each edge close to within each of `angles`.

    Angles are in radians; π counts all cycles. Dense graphs are sampled. Frame-invariant, without gradient.
    """
    listing = check_graph(edge_index, edge_rot, num_nodes=num_nodes, batch=batch)
    with torch.autocast(edge_rot.device.type, enabled=False):
        counts = count_cycles(listing.graph, listing.rot.new_tensor(angles))
        return listing.spread(counts, 0).to(edge_rot.dtype)


@torch.compiler.disable
def solve(
    edge_index: Tensor,
    edge_rot: Tensor,
    *,
    edge_weight: Tensor | None = None,
    edge_kappa: Tensor | None = None,
    num_nodes: int | None = None,
    batch: Tensor | None = None,
    num_graphs: int | None = None,
    loss: LossLike = "auto",
    lmax: int = 8,
    noise_scale: float | Tensor | None = None,
    trusted: Tensor | None = None,
    fixed: tuple[Tensor, Tensor] | None = None,
    initial: Solution | Tensor | None = None,
    backend: str = "auto",
    tolerance: float | None = None,
) -> Solution:
    """Absolute rotations from measurements `edge_rot` (E, d, d) of R_iᵀ R_j on `edge_index` (2, E)."""
    _check_solver_options(loss, lmax, backend, tolerance)
    refuse_transforms(
        [edge_index, edge_rot, edge_weight, edge_kappa, *(fixed if isinstance(fixed, tuple | list) else ())]
    )
    listing = check_graph(edge_index, edge_rot, edge_weight, edge_kappa, num_nodes, batch, num_graphs, torch.float64)
    with torch.autocast(edge_rot.device.type, enabled=False):
        options = Options(
            loss=loss.lower() if isinstance(loss, str) else loss,
            lmax=lmax,
            backend=backend,
            tolerance=tolerance,
            noise_scale=None if noise_scale is None else _check_noise_scale(listing, noise_scale),
            trusted=None if trusted is None else _check_trusted(listing, trusted),
            fixed=None if fixed is None else _check_fixed(listing, fixed),
            initial=None if initial is None else _check_initial(listing, initial),
        )
        return solve_listing(listing, options, edge_rot.dtype)


def _check_solver_options(loss: LossLike, lmax: int, backend: str, tolerance: float | None = None) -> None:
    if loss != "auto":
        _resolve(loss)
    check_count("lmax", lmax)
    check_choice("backend", backend, BACKENDS)
    if tolerance is not None:
        check_positive("tolerance", tolerance)


def _check_noise_scale(listing: Listing, noise_scale: float | Tensor) -> Tensor:
    graph = listing.graph
    if not isinstance(noise_scale, Tensor):
        check_positive("noise_scale", noise_scale)
    scale = torch.as_tensor(noise_scale, dtype=graph.rot.dtype, device=graph.rot.device).detach().reshape(-1)
    if len(scale) not in (1, graph.num_graphs) or not ((scale > 0) & (scale < 1)).all():
        raise InputError(
            f"noise_scale must be one angle, or one per graph, in radians between 0 and 1, not {noise_scale}"
        )
    return scale.expand(graph.num_graphs).contiguous()


def _check_trusted(listing: Listing, trusted: Tensor) -> Tensor:
    trusted = check_vector(trusted, "trusted", len(listing.source), listing.rot, mask=True)
    return segment_any(trusted & (listing.source >= 0), listing.source, listing.graph.num_edges)


def _check_fixed(listing: Listing, fixed: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    if not isinstance(fixed, tuple | list) or len(fixed) != 2:
        raise InputError("fixed must be a pair: K node numbers, and their rotations of shape (K, d, d)")
    nodes, count = torch.as_tensor(fixed[0], device=listing.rot.device).reshape(-1), listing.graph.num_nodes
    integers = not len(nodes) or not (nodes.is_floating_point() or nodes.dtype == torch.bool)
    if not integers or ((nodes < 0) | (nodes >= count)).any() or len(nodes.unique()) < len(nodes):
        raise InputError(f"the fixed nodes must be distinct integers from 0 to {count - 1}")
    return nodes.long(), check_node_rotations(listing, fixed[1], "the fixed rotations", len(nodes))


def _check_initial(listing: Listing, initial: Solution | Tensor) -> tuple[Tensor, Tensor]:
    """Rows of NaN, and rows missing at the end, are nodes that the earlier solution did not have."""
    matrix, graph = initial.rotations if isinstance(initial, Solution) else initial, listing.graph
    known = torch.zeros_like(graph.batch, dtype=torch.bool)
    if isinstance(matrix, Tensor) and matrix.shape[1:] == (graph.group.dim,) * 2 and len(matrix) <= len(known):
        given = matrix.detach().to(listing.rot)
        known[: len(given)] = ~given.isnan().flatten(1).any(1)
        matrix = graph.group.to_matrix(graph.group.identity(len(known), given))
        matrix[known] = given[known[: len(given)]]
    return check_node_rotations(listing, matrix, "initial", len(known)), known
